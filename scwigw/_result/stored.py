"""The labels of a stored result as they are now, and what follows from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import as_labels
from .._data.objects import find_column
from .._labelling.evidence import NOVEL
from .._utils.arrays import one_hot
from .._utils.tables import FRAGMENTS, IN_PEAKS, column_named
from .record import ALIGN_TOGETHER, StoredRecord
from .scoring import known_labels, label_scores, pair_scores
from .storing import UNKNOWN, Entry, derived_name, in_modality, put, with_values


class StoredResult(StoredRecord):
    def _of_labels(self, slot: str, suffix: str) -> Any:
        if f"{self.key}_{suffix}" not in getattr(self.query, slot):
            if "classes" in self.record:
                raise ValueError(
                    f"The result's .{slot}['{self.key}_{suffix}'] was removed or renamed; put it back, or run "
                    "scwigw.tl.align again."
                )
            raise ValueError("This result has no labels; run scwigw.tl.align with a `label_key`.")
        return getattr(self.query, slot)[f"{self.key}_{suffix}"]

    @cached_property
    def labels(self) -> pd.Series:
        """As categories, whatever the user has made of the column. A missing label is "Unknown"."""
        column = self._of_labels("obs", "label")
        if isinstance(column.dtype, pd.CategoricalDtype) and column.notna().all():
            return column
        labels = as_labels(column)
        if labels.isna().any():
            labels = labels.set_categories(labels.categories.union([UNKNOWN], sort=False)).fillna(UNKNOWN)
        return pd.Series(labels, column.index, name=column.name)

    @property
    def is_marked(self) -> np.ndarray:
        """The cells whose label `tl.relabel` has set."""
        return self.query.obs_names.isin(self.record["first_columns"].index if "first_columns" in self.record else [])

    @cached_property
    def first_columns(self) -> pd.DataFrame:
        """The columns that a correction changes, as they were before any."""
        ends = ["confidence", "novelty", "suggestion", *(["ontology_id"] if "terms" in self.record else [])]
        ends += [f"{level}{end}" for level in self.levels for end in ("", "_confidence")]
        names = [name for end in ends if (name := derived_name(self.key, end)) in self.query.obs]
        table = self.query.obs[names].assign(**{f"{self.key}_label": self.labels})
        marked = self.is_marked
        first = self.record["first_columns"].loc[table.index[marked]] if marked.any() else pd.DataFrame()
        for name in table.columns.intersection(first.columns):
            column = table[name]
            if isinstance(kind := first[name].dtype, pd.CategoricalDtype):
                column = with_values(pd.Series(None, column.index, kind), ~marked, column[~marked].to_numpy(object))
            table[name] = with_values(column, marked, first[name].to_numpy())
        return table

    def replace_columns(self, tables: list[pd.DataFrame], colors: np.ndarray, fields: Mapping[str, Any]) -> None:
        """Of the query, any partner and the MuData's own slots, all or none. A field that is None is removed."""
        mark = f"{self.key}_corrected"
        entries: list[Entry] = []
        for side, columns in zip(self.sides, tables, strict=True):
            values = [("obs", name, column.array) for name, column in columns.items()]
            values += [("uns", f"{self.key}_label_colors", colors)]
            values += [] if mark in columns else [("obs", mark, None)]
            entries += in_modality(self.data, side.record["target"], values)
        derived = dict(self.record.get("derived", {}))
        others = [name for name in derived.get("obs", []) if name != mark]
        derived["obs"] = np.array(others + [mark] * (mark in tables[0]), object)
        record = {
            name: part for name, part in {**self.record, **fields, "derived": derived}.items() if part is not None
        }
        put([*entries, (self.data, "uns", self.key, record)])

    @property
    def sides(self) -> list[StoredResult]:
        """Each modality that has labels."""
        return [self, self.partner] if self.partner else [self]

    def of_all_cells(self, read: Callable[[StoredResult], pd.DataFrame]) -> pd.DataFrame:
        """The query's table, and in a multiome below it the rows of the barcodes that only the RNA has."""
        table = read(self)
        if self.partner is None or not len(self.record["partner"]["same_cells"]):
            return table
        alone = ~self.partner.query.obs_names.isin(self.query.obs_names)
        return pd.concat([table, read(self.partner)[alone]]) if alone.any() else table

    @cached_property
    def corrected(self) -> np.ndarray:
        """The marked cells, and those whose label is no longer their own call at any level."""
        labels = self.labels.to_numpy(object)
        chances = self.probabilities
        lineages = np.column_stack([self.levels, self.names("classes")])
        own = (lineages[self.best_types] == labels[:, None]).any(axis=1) | (labels == UNKNOWN)
        # The probabilities of a cell without confidence can tie.
        codes = self.names("classes").get_indexer(labels)
        return self.is_marked | ~(own | ((codes >= 0) & (chances[np.arange(len(codes)), codes] >= chances.max(axis=1))))

    @cached_property
    def current_names(self) -> pd.Series:
        """For each cell type, the label that the user gave most of its cells, novel ones aside, or else its name."""
        names = self.names("classes").to_series()
        known = ~(self.first_columns.get(f"{self.key}_novelty", self.novelty) > NOVEL).to_numpy()
        types = names.to_numpy(object)[self.best_types]
        labels = self.labels.to_numpy(object)
        votes = pd.crosstab(types[known], np.where(self.corrected, labels, types)[known])
        return votes.idxmax(axis=1).reindex(names.index).fillna(names) if known.any() else names

    @property
    def confidence(self) -> pd.Series:
        return self._of_labels("obs", "confidence")

    @cached_property
    def probabilities(self) -> np.ndarray:
        """Their columns have no names, so cells that were joined from another reference must be found out."""
        chances = np.asarray(self._of_labels("obsm", "proba"))
        classes = self.names("classes")
        codes = classes.get_indexer(self.labels.to_numpy(object))
        added = (self.query_places < 0) & (codes >= 0) & (0 < self.n_foreign < len(codes))
        if (
            chances.shape[1] != len(classes)
            or np.count_nonzero(added & (chances.argmax(axis=1) != codes)) > added.sum() / 10
        ):
            raise ValueError(
                f"Cells of another alignment, with other cell types, were added to these; {ALIGN_TOGETHER}"
            )
        return chances

    @property
    def novelty(self) -> pd.Series:
        """NaN in a result of format 1, or of the paper's recipe."""
        return self.query.obs.get(f"{self.key}_novelty", pd.Series(np.nan, self.query.obs_names))

    @property
    def doublet(self) -> pd.Series:
        """NaN in a result from before format 3, or of the paper's recipe."""
        column = self.query.obs.get(f"{self.key}_doublet")
        return column if pd.api.types.is_float_dtype(column) else pd.Series(np.nan, self.query.obs_names)

    @property
    def suggestions(self) -> pd.Series | None:
        """None unless `tl.suggest` has run."""
        return self.query.obs.get(f"{self.key}_suggestion")

    @property
    def fragments(self) -> pd.DataFrame:
        """Each query cell's `fragments` and their fraction `in peaks`, as far as its `.obs` has them."""
        total, inside = (column_named(self.query.obs, names) for names in (FRAGMENTS, IN_PEAKS))
        table = pd.DataFrame(index=self.query.obs_names)
        if total is not None:
            table["fragments"] = pd.to_numeric(total, errors="coerce").astype(float)
            if inside is not None:
                table["in peaks"] = pd.to_numeric(inside, errors="coerce").astype(float) / table["fragments"].clip(
                    lower=1
                )
        return table.dropna(axis=1, how="all")

    @property
    def groups(self) -> np.ndarray:
        """Each query cell's group, or -1. It is the record's, since the column may have been overwritten."""
        found = self.record.get("target_groups")
        return np.full(self.query.n_obs, -1) if found is None else np.append(found, -1)[self.query_places]

    @property
    def colors(self) -> Any:
        """Those of the labels, if they still fit them."""
        colors = self.query.uns.get(f"{self.key}_label_colors")
        fit = colors is not None and self.labels.dtype == self._of_labels("obs", "label").dtype
        return colors if fit and len(colors) == len(self.labels.cat.categories) else None

    @property
    def levels(self) -> pd.DataFrame:
        """For each cell type, its name at every level; no columns unless there are several."""
        stored = self.record.get("levels", {"names": None, "keys": []})
        return pd.DataFrame(stored["names"], self.record.get("classes"), list(stored["keys"]))

    @property
    def best_types(self) -> np.ndarray:
        """For each query cell, the number of its finest call, however doubtful."""
        column = derived_name(self.key, self.record["label_key"])
        if "levels" in self.record and column in self.query.obs:
            return self.names("classes").get_indexer(self.first_columns[column].astype(object))
        return self.probabilities.argmax(axis=1)

    @property
    def runner_up(self) -> np.ndarray:
        """For each query cell, the most probable cell type other than its finest call."""
        others = np.where(one_hot(self.best_types, len(self.record["classes"])), -1, self.probabilities)
        return self.names("classes").to_numpy()[others.argmax(axis=1)]

    @property
    def samples(self) -> pd.Series | None:
        key = self.record["settings"].get("batch_key")
        return None if not key or find_column(self.data, self.record["target"], key) is None else self.column(key)

    def truth(self, truth_key: str | None = None) -> pd.Series | None:
        """The query's known cell types. By default they are those that it was last scored on, if they are left."""
        last = self.record.get("metrics", {}).get("truth_key")
        kept = last is not None and find_column(self.data, self.record["target"], last) is not None
        truth = known_labels(self.data, self.record, truth_key or (last if kept else None))
        return None if truth is None else truth[self._is_query]

    def score(self, truth: pd.Series | None) -> dict[str, Any]:
        """Scores of the cells that the object holds now."""
        record = self.record
        scores = {"n_query": self.query.n_obs}
        found = {} if truth is None else label_scores(truth, self.labels, record)
        if (reference := self.reference) is not None:
            embeddings = self.embedding(reference), self.embedding(self.query)
            found |= pair_scores(reference.obs_names, self.query.obs_names, embeddings, self.plan, record)
        return found and found | scores

    @property
    def scores(self) -> Mapping[str, Any] | None:
        """The stored scores, or fresh ones if cells have been removed or labels corrected since."""
        stored = self.record.get("metrics")
        aligned = len(self.record["target_names"]) + len(self.record["target_left_out"])
        if stored is None:
            return None
        if stored.get("n_query", aligned) == self.query.n_obs and not ("accuracy" in stored and self.corrected.any()):
            return stored
        return self.score(self.truth())

    def reference_cells(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The joint embedding and the cell types of the plan's rows; none for profiles, or an atlas in format 1."""
        record = self.record
        if self.of_profiles:
            return self.embedding(self.query)[:0], None
        types = self.names("classes").to_numpy()[record["source_classes"]] if "classes" in record else None
        if "source_embedding" in record:
            return np.asarray(record["source_embedding"]), types
        if self.reference is None:
            return self.embedding(self.query)[:0], None
        # A result of format 1 has them in the object alone, which may have lost some since.
        places = self.places("source")
        cells = np.flatnonzero(places >= 0)
        cells = cells[np.argsort(places[cells])]
        return self.embedding(self.reference)[cells], None if types is None else types[places[cells]]

    @property
    def reference_labels(self) -> np.ndarray | None:
        """Of the :meth:`reference_cells`: their cell types, or the present labels of RNA that we labelled."""
        types = self.reference_cells()[1]
        if types is None or self.couples_types or self.partner is None:
            return types
        labels = self.partner.labels.astype(object).reindex(self.names("source_names"))
        return np.where(labels.isna(), types, labels)

    @property
    def reference_proportions(self) -> pd.Series | None:
        """Of each cell type, under the name that it has now, and of each coarser label. A table of means has none."""
        finest = self.record["proportions"]["source"]
        if finest.isna().any():
            return None
        coarser = (finest.groupby(parents).sum() for _, parents in self.levels.items())
        every = pd.concat([finest.groupby(self.current_names).sum(), *coarser])
        return every[~every.index.duplicated()]
