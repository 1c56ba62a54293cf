"""Overruling labels."""

import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._evidence import NOVEL
from .._inputs import FEWEST_CELLS, as_labels, check_object
from .._messages import DoubtWarning, listed, log
from .._review import corrected_columns
from .._store import UNKNOWN, StoredResult, derived_name


def relabel(
    data: AnnData | MuData,
    labels: Mapping[Hashable, str] | pd.Series | None,
    *,
    groupby: str | None = None,
    key: str = "wigw",
) -> None:
    """Set the labels of some cells yourself. Levels, ontology terms, summaries, plots and the report follow.

    A corrected cell is marked in `.obs["wigw_corrected"]`, has a confidence of 1 and is no longer novel. A doublet
    keeps its low confidence, and the label `"Unknown"` gets 0. Corrections add up over several calls.

    Parameters
    ----------
    data
        An object that :func:`align` has run on.
    labels
        A dict from groups to their labels. Or a Series of labels by cell name, of which those count that differ from
        the present ones. `None` brings all first labels back.
    groupby
        The query's `.obs` column that holds the groups; by default `"wigw_group"`. With `"wigw_label"`, cell types are
        renamed or merged.
    key
        The `key_added` of :func:`align`.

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
    present = stored.labels.astype(object)
    if labels is None:
        chosen = present.mask(np.ones(len(present), bool))
    elif not isinstance(labels, Mapping | pd.Series):
        raise TypeError(f"`labels` must be a dict by group, a Series by cell, or None; got {type(labels).__name__}.")
    elif isinstance(labels, pd.Series) and groupby is None:
        given = _by_cell(_checked(labels, "cell"), stored.query.obs_names)
        chosen = given.where(given.notna() & (given != present), present.where(stored.is_marked))
        # A cell that is given its first label back is no longer corrected.
        chosen = chosen.mask((given != present) & (given == stored.first_columns[f"{key}_label"].astype(object)))
    else:
        groups = stored.column(groupby or f"{key}_group")
        given = _by_group(_checked(pd.Series(labels, dtype=object), "group"), groups)
        chosen = given.where(given.notna(), present.where(stored.is_marked))
        if groupby in (f"{key}_label", *(derived_name(key, level) for level in stored.levels)):
            _warn_of_novel(groups[(given.notna() & (given != UNKNOWN) & (stored.novelty > NOVEL)).to_numpy()])
    from ..pl import kept_colors  # matplotlib takes a second to import

    columns, fields = corrected_columns(stored, chosen)
    n_undone = np.count_nonzero(stored.is_marked & chosen.isna().to_numpy())
    stored.replace_columns(columns, kept_colors(stored, columns[f"{key}_label"].cat.categories), fields)
    undone = f" {n_undone:,} have their first label again." if n_undone else ""
    log.info(f"{chosen.notna().sum():,} of {len(chosen):,} cells have a corrected label.{undone}")


def _warn_of_novel(labels: pd.Series) -> None:
    """Novel cells have only the nearest label, and whoever renames that type may not mean them."""
    if len(labels) >= FEWEST_CELLS:
        warnings.warn(
            f"{len(labels):,} novel cells had the labels {listed(labels.unique())}, and now count as believed under "
            "the new ones. If you meant only to rename those types, undo this, and first name the novel groups or "
            "label them 'Unknown'.",
            DoubtWarning,
            stacklevel=3,
        )


def _checked(labels: pd.Series, unit: str) -> pd.Series:
    """As text, by text."""
    names = pd.Index(np.asarray(as_labels(labels.index.to_series()), object), dtype=object)
    checked = pd.Series(np.asarray(as_labels(labels), object), names, dtype=object)
    checked = checked.mask(checked.str.lower() == UNKNOWN.lower(), UNKNOWN)
    if len(twice := names[checked.groupby(level=0, dropna=False).transform("nunique") > 1]):
        raise ValueError(f"The {unit} {twice[0]!r} is given two labels; keep one.")
    return checked.dropna().pipe(lambda kept: kept[~kept.index.duplicated()])


def _by_cell(labels: pd.Series, cells: pd.Index) -> pd.Series:
    if len(unknown := labels.index.difference(cells)):
        raise ValueError(
            f"The query has no cell {listed(unknown, 3)}; its cells are named like {listed(cells[:2])}. If these are "
            "groups, name their column as `groupby`."
        )
    return labels.reindex(cells)


def _by_group(labels: pd.Series, column: pd.Series) -> pd.Series:
    groups = as_labels(column)
    known = groups.categories.union(getattr(column.dtype, "categories", groups.categories).astype(str), sort=False)
    if len(unknown := labels.index.difference(known)):
        raise ValueError(
            f"{column.name!r} has no group {listed(unknown)}; name some of {listed(groups.categories, 12)}, or another "
            "column as `groupby`."
        )
    return pd.Series(labels.reindex(np.asarray(groups, object)).to_numpy(), column.index, dtype=object)
