"""Overruling labels."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._data.labels import as_labels
from .._data.objects import FEWEST_CELLS, check_object, find_column
from .._doubts import Doubt, raise_doubts
from .._labelling.evidence import NOVEL
from .._result.corrections import corrected_columns
from .._result.stored import StoredResult
from .._result.storing import UNKNOWN, derived_name
from .._utils.docstrings import shared_parameters
from .._utils.messages import listed, log, option


@shared_parameters
def relabel(
    data: AnnData | MuData,
    labels: Mapping[Hashable, str] | pd.Series | None,
    *,
    groupby: str | None = None,
    key: str = "wigw",
) -> None:
    """Set the labels of some cells yourself. Levels, ontology terms, summaries, plots and the report follow.

    A corrected cell is marked in `.obs["wigw_corrected"]`, has a confidence of 1 and is no longer novel. A doublet
    keeps its low confidence, and the label `"Unknown"` gets 0. Corrections add up over several calls. In a multiome
    that was labelled from both assays, they reach both modalities.

    Parameters
    ----------
    $data
    labels
        A dict from groups to their labels. Or a Series of labels by cell name, of which those count that differ from
        the present ones. `None` brings all first labels back.
    groupby
        The query's `.obs` column that holds the groups; by default `"wigw_group"`. With `"wigw_label"`, cell types are
        renamed or merged.
    $key

    Examples
    --------
    >>> import scwigw
    >>> mdata = scwigw.tl.align(scwigw.datasets.simulated_multiome(300), copy=True)
    >>> scwigw.tl.relabel(mdata, {"Type 1": "Stem cell"}, groupby="wigw_label")
    >>> scwigw.get.summary(mdata).loc["Stem cell", "confidence"]
    np.float32(1.0)
    """
    check_object(data, "data", written=True)
    stored = StoredResult.of(data, key)
    if labels is None:
        chosen = [pd.Series(None, side.query.obs_names, object) for side in stored.sides]
    elif not isinstance(labels, Mapping | pd.Series):
        raise TypeError(f"`labels` must be a dict by group, a Series by cell, or None; got {type(labels).__name__}.")
    elif isinstance(labels, pd.Series) and groupby is None:
        chosen = _by_cell(stored, _checked_labels(labels, "cell"))
    else:
        chosen = _by_group(stored, _checked_labels(pd.Series(labels, dtype=object), "group"), groupby or f"{key}_group")
    if stored.partner:
        rows = stored.partner_rows
        chosen[1] = chosen[1].where(rows < 0, chosen[0].to_numpy(object)[rows])
    from .._result.colors import kept_colors

    tables, record = corrected_columns(stored, chosen)
    n_undone = np.count_nonzero(stored.is_marked & chosen[0].isna().to_numpy())
    stored.replace_columns(tables, kept_colors(stored, tables[0][f"{key}_label"].cat.categories), record)
    undone = f" {n_undone:,} have their first label again." if n_undone else ""
    cells = pd.concat([chosen[0], *(labels[stored.partner_rows < 0] for labels in chosen[1:])])
    log.info(f"{cells.notna().sum():,} of {len(cells):,} cells have a corrected label.{undone}")


def _warn_of_novel(labels: pd.Series) -> None:
    """Novel cells have only the nearest label, and whoever renames that type may not mean them."""
    if len(labels) >= FEWEST_CELLS:
        raise_doubts(Doubt.of("renamed_novel", n_cells=len(labels), labels=list(map(str, labels.unique()))))


def _checked_labels(labels: pd.Series, unit: str) -> pd.Series:
    """As text, by text."""
    names = pd.Index(np.asarray(as_labels(labels.index.to_series()), object), dtype=object)
    checked = pd.Series(np.asarray(as_labels(labels), object), names, dtype=object)
    checked = checked.mask(checked.str.lower() == UNKNOWN.lower(), UNKNOWN)
    if len(twice := names[checked.groupby(level=0, dropna=False).transform("nunique") > 1]):
        raise ValueError(f"The {unit} {twice[0]!r} is given two labels; keep one.")
    return checked.dropna().pipe(lambda kept: kept[~kept.index.duplicated()])


def _by_cell(stored: StoredResult, labels: pd.Series) -> list[pd.Series]:
    """For each labelled modality, its corrections. A barcode that is two different cells is taken for the query's."""
    cells = stored.query.obs_names
    others = labels[~labels.index.isin(cells)]
    if len(unknown := others.index.difference(stored.sides[-1].query.obs_names)):
        raise ValueError(
            f"The query has no cell {listed(unknown, 3)}; its cells are named like {listed(cells[:2])}. If these are "
            f"groups, name their column as {option.groupby}."
        )
    chosen = []
    for side, own in zip(stored.sides, (labels, others), strict=False):
        given = own.reindex(side.query.obs_names)
        present = side.labels.astype(object)
        is_new = given.notna() & (given != present)
        # A cell that is given its first label back is no longer corrected.
        is_first = given == side.first_columns[f"{side.key}_label"].astype(object)
        chosen.append(given.where(is_new, present.where(side.is_marked)).mask(is_new & is_first))
    return chosen


def _by_group(stored: StoredResult, labels: pd.Series, groupby: str) -> list[pd.Series]:
    """For each labelled modality, its corrections."""
    columns = [stored.column(groupby)]
    if stored.partner:
        own = stored.partner.query.obs
        found = find_column(stored.data, stored.partner.record.target, groupby)
        columns.append(pd.Series(None, own.index, object) if found is None else found)
    present = pd.Index(np.concatenate([as_labels(column).categories for column in columns]), dtype=object).unique()
    known = present.union(getattr(columns[0].dtype, "categories", present).astype(str), sort=False)
    if len(unknown := labels.index.difference(known)):
        raise ValueError(
            f"{groupby!r} has no group {listed(unknown)}; name some of {listed(present, 12)}, or another column as "
            f"{option.groupby}."
        )
    given = [
        pd.Series(labels.reindex(np.asarray(as_labels(column), object)).to_numpy(), column.index, dtype=object)
        for column in columns
    ]
    if groupby in (f"{stored.key}_label", *(derived_name(stored.key, level) for level in stored.levels)):
        _warn_of_novel(columns[0][(given[0].notna() & (given[0] != UNKNOWN) & (stored.novelty > NOVEL)).to_numpy()])
    return [
        own.where(own.notna(), side.labels.astype(object).where(side.is_marked))
        for side, own in zip(stored.sides, given, strict=True)
    ]
