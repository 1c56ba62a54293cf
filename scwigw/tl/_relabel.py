"""Overruling labels."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._inputs import as_labels, check_object
from .._messages import listed, log
from .._review import corrected_columns
from .._store import StoredResult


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
        given = _by_group(_checked(pd.Series(labels, dtype=object), "group"), stored.column(groupby or f"{key}_group"))
        chosen = given.where(given.notna(), present.where(stored.is_marked))
    from ..pl import kept_colors  # matplotlib takes a second to import

    columns, fields = corrected_columns(stored, chosen)
    stored.replace_columns(columns, kept_colors(stored, columns[f"{key}_label"].cat.categories), fields)
    log.info(f"{chosen.notna().sum():,} of {len(chosen):,} cells have a corrected label.")


def _checked(labels: pd.Series, unit: str) -> pd.Series:
    """As text, by text."""
    names = pd.Index(np.asarray(as_labels(labels.index.to_series()), object), dtype=object)
    checked = pd.Series(np.asarray(as_labels(labels), object), names, dtype=object)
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
