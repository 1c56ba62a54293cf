"""A stored record and its coupling, read against the cells that the object holds now."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._data.objects import check_object, find_column, require_column
from .._utils.messages import listed
from ..transport import Plan
from .scoring import reference_only
from .storing import PLAN_KINDS, RECORD_VERSION, put

ALIGN_TOGETHER = 'join the samples with scwigw.pp.concat, and run scwigw.tl.align with batch_key="sample".'


def _decoded(stored: Mapping[str, Any]) -> Plan:
    parts = {
        name: _decoded(part) if isinstance(part, Mapping) else part for name, part in stored.items() if name != "kind"
    }
    return PLAN_KINDS[stored["kind"]](**parts)


@dataclass(frozen=True)
class StoredRecord:
    data: AnnData | MuData
    key: str
    record: Mapping[str, Any]
    #: Whether the query is seen without the rows that are only reference cells.
    trimmed: bool = False

    @classmethod
    def of(cls, data: AnnData | MuData, key: str) -> Self:
        check_object(data, "data")
        record = data.uns.get(key)
        if not isinstance(record, Mapping) or "format_version" not in record or "target_names" not in record:
            cls._refuse_newer(record)
            if any(f"{key}_label" in part.obs for part in getattr(data, "mod", {"": data}).values()):
                raise ValueError(
                    f"These cells have labels, but not the rest of their result (.uns[{key!r}]). If they are one "
                    f"modality of a MuData, pass the MuData. If they were joined from aligned objects, {ALIGN_TOGETHER}"
                )
            raise ValueError(f"There is no result in .uns[{key!r}]; run scwigw.tl.align first, or pass its `key`.")
        cls._refuse_newer(record)
        return cls(data, key, record)

    @classmethod
    def shown(cls, data: AnnData | MuData, key: str) -> Self:
        """For summaries and plots. In MultiVI's layout, the RNA cells are rows of the ATAC too, and are no query."""
        return replace(cls.of(data, key), trimmed=True)

    @staticmethod
    def _refuse_newer(record: object) -> None:
        if isinstance(record, Mapping) and record.get("format_version", 0) > RECORD_VERSION:
            raise ValueError(
                f"The result has format version {record['format_version']}, and this scwigw reads up to "
                f"{RECORD_VERSION}; upgrade it."
            )

    def _modality(self, role: str) -> AnnData:
        if self.record[role] not in self.data.mod:
            raise ValueError(
                f"The result is stale: its modality {self.record[role]!r} is gone. Run scwigw.tl.align again."
            )
        return self.data.mod[self.record[role]]

    @property
    def _all_rows(self) -> AnnData:
        adata = self.data if isinstance(self.data, AnnData) else self._modality("target")
        if not adata.n_obs:
            raise ValueError("No query cell is left in this object; check how it was subset.")
        return adata

    @cached_property
    def _is_query(self) -> np.ndarray:
        hidden = reference_only(self.record) if self.trimmed else []
        return ~self._all_rows.obs_names.isin(hidden)

    @cached_property
    def query(self) -> AnnData:
        return self._all_rows if self._is_query.all() else self._all_rows[self._is_query]

    @cached_property
    def partner(self) -> Self | None:
        """The same result, seen from the RNA that was labelled together with the query, while the object has it."""
        own = self.record.get("partner", {})
        if own.get("name") not in getattr(self.data, "mod", ()) or not self.data.mod[own["name"]].n_obs:
            return None
        names = self.data.mod[own["name"]].obs_names
        record = {name: part for name, part in self.record.items() if name not in ("partner", "first_columns")}
        record |= {"target": own["name"], "target_names": names, "target_left_out": names[:0]}
        record |= {"first_columns": own["first_columns"]} if "first_columns" in own else {}
        return type(self)(self.data, self.key, record)

    @cached_property
    def partner_rows(self) -> np.ndarray:
        """For each cell of the `partner`, its row in the query; -1 if the query does not have that cell."""
        assert self.partner is not None
        names = self.partner.query.obs_names
        return np.where(names.isin(self.record["partner"]["same_cells"]), self.query.obs_names.get_indexer(names), -1)

    @property
    def couples_types(self) -> bool:
        """Whether the labels were read off the coupling, and so say which reference cells a cell is coupled to."""
        return "classes" in self.record and not self.record.get("partner", {}).get("is_source")

    def column(self, name: str) -> pd.Series:
        """Of the query's cells, from their own `.obs`, the global one, or that of their RNA."""
        partner = self.partner
        if partner and find_column(self.data, self.record["target"], name) is None and name in partner.query.obs:
            return partner.query.obs[name][self.partner_rows >= 0].reindex(self.query.obs_names)
        return require_column(self.data, self.record["target"], name)[self._is_query]

    @property
    def reference(self) -> AnnData | None:
        """None if the reference cells were an atlas's."""
        return self._modality("source") if self.record["source_in_object"] else None

    @property
    def of_profiles(self) -> bool:
        """Whether the reference was a table of means, which has neither cells nor proportions."""
        return "profiles" in self.record

    @property
    def plan(self) -> Plan:
        """Reference cells by query cells, as they were when it was solved."""
        return _decoded(self.record["plan"])

    def names(self, field: str) -> pd.Index:
        return pd.Index(np.asarray(self.record[field], dtype=object), dtype=object)

    def places(self, role: str) -> np.ndarray:
        """For each cell now in the `"source"` or `"target"`, its place in the plan; -1 if it was left out."""
        adata = self.query if role == "target" else self.reference
        if adata is None:
            return np.arange(len(self.record["source_names"]))
        places = self.names(f"{role}_names").get_indexer(adata.obs_names)
        unknown = adata.obs_names[places < 0].difference(self.names(f"{role}_left_out"))
        if len(unknown):
            raise ValueError(
                f"The coupling is stale: {'query' if role == 'target' else 'reference'} cells were added or renamed "
                f"after the solve ({listed(unknown, 3)}). Run scwigw.tl.align again."
            )
        return places

    def coupled_reference(self, reference: AnnData | None = None) -> tuple[AnnData, np.ndarray]:
        """The reference, or `reference` in its place, and where the plan's rows are in it."""
        reference = self.reference if reference is None else reference
        if reference is None and self.record.get("partner", {}).get("is_source"):
            reference = self.query  # one AnnData holds both assays
        if reference is None and self.of_profiles:
            raise ValueError(
                "The reference had only each cell type's mean expression, and no cells to carry anything from. Align "
                "to labelled RNA cells for that."
            )
        if reference is None:
            raise ValueError(
                "These cells were aligned to an atlas; pass the AnnData that it was fitted on as `reference`."
            )
        if (
            not reference.obs_names.is_unique
            or ((rows := reference.obs_names.get_indexer(self.names("source_names"))) < 0).any()
        ):
            raise ValueError(
                "The coupling is stale: some of its reference cells are gone or renamed. Pass the whole reference as "
                "`reference`, or run scwigw.tl.align again."
            )
        return reference, rows

    @cached_property
    def query_places(self) -> np.ndarray:
        """For each query cell, its place in the plan; -1 if it was left out, added or renamed."""
        return self.names("target_names").get_indexer(self.query.obs_names)

    @property
    def n_foreign(self) -> int:
        """How many of the query's cells the alignment did not have."""
        return int((~self.query.obs_names[self.query_places < 0].isin(self.names("target_left_out"))).sum())

    def add(self, entries: Mapping[str, Any], slot: str, *, derived: bool) -> None:
        """Write to a slot of the query. The names of `derived` entries are noted, for the next alignment to remove."""
        put([(self.query, slot, name, value) for name, value in entries.items()])
        if derived:
            noted = dict(self.record.get("derived", {}))
            noted[slot] = np.array(sorted({*noted.get(slot, []), *entries}), object)
            self.update(derived=noted)

    def embedding(self, adata: AnnData) -> np.ndarray:
        if f"X_{self.key}" not in adata.obsm:
            raise ValueError(f"The result's .obsm['X_{self.key}'] was removed; run scwigw.tl.align again.")
        return np.asarray(adata.obsm[f"X_{self.key}"])

    def update(self, **fields: Any) -> None:
        # A new dict, since subsets and copies of the object may share the old one.
        self.data.uns[self.key] = {**self.record, **fields}
