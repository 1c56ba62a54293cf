"""Reading a stored result."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from ._numerics import refuse_dense
from ._store import StoredResult
from .transport import GroupedPlan

__all__ = ["coupling", "summary"]


def coupling(data: AnnData | MuData, key: str = "wigw") -> pd.DataFrame:
    """The coupling as a dense table: reference cells (classes, in prototype mode) by query cells.

    It follows the cells that `data` holds now, by name, so it stays right after a subset or a reorder. If cells
    were added or renamed, it raises an error that says so. A cell that was left out of the solve has zeros.
    More than 200 million entries are refused.

    Examples
    --------
    >>> import scwigw
    >>> mdata = scwigw.tl.align(scwigw.datasets.simulated_multiome(300), copy=True)
    >>> scwigw.get.coupling(mdata).shape
    (6, 300)
    """
    stored = StoredResult.of(data, key)
    plan, columns = stored.plan, stored.places("target")
    if stored.record["mode"] == "prototype":
        assert isinstance(plan, GroupedPlan)
        index, rows = stored.names("classes"), np.empty(plan.coarse.shape[0], int)
        rows[stored.record["source_classes"]] = plan.group
        plan = plan.coarse
    else:
        rows = stored.places("source")
        index = stored.names("source_names") if stored.reference is None else stored.reference.obs_names
    refuse_dense(
        plan.shape[0], len(columns), f"Use .obsp[{key!r}], tl.transfer or tl.impute, or subset the query cells."
    )
    dense = plan._restricted(columns).to_dense()
    if not np.array_equal(rows, np.arange(len(dense))):
        dense = dense[rows]
    dense[rows < 0] = dense[:, columns < 0] = 0
    return pd.DataFrame(dense, index=index, columns=stored.query.obs_names, copy=False)


def summary(data: AnnData | MuData, *, key: str = "wigw") -> pd.DataFrame:
    """A row for each label, with how many cells have it and how far they can be trusted.

    Returns
    -------
    The columns `n_cells`, `proportion` and `reference_proportion`; the cells' median `confidence`; the share of
    them that is `novel` (a novelty above 0.5); and `runner_up`, the cell type that they are most easily confused
    with, beside its mean `runner_up_probability`.

    Examples
    --------
    >>> import scwigw
    >>> mdata = scwigw.tl.align(scwigw.datasets.simulated_multiome(300), copy=True)
    >>> int(scwigw.get.summary(mdata)["n_cells"].sum())
    300
    """
    stored = StoredResult.of(data, key)
    labels = stored.labels.rename("label")
    cells = pd.DataFrame(
        {"confidence": stored.confidence, "novel": (stored.novelty > 0.5).where(stored.novelty.notna())}
    )
    groups = cells.astype(float).groupby(labels, observed=False)
    means = (
        pd.DataFrame(stored.probabilities, labels.index, stored.names("classes")).groupby(labels, observed=True).mean()
    )
    rivals = means.mask(np.equal.outer(means.index.to_numpy(object), means.columns.to_numpy(object)))
    sizes = groups.size()
    return pd.DataFrame(
        {
            "n_cells": sizes,
            "proportion": sizes / len(labels),
            "reference_proportion": stored.record["proportions"]["source"]
            .reindex(sizes.index.astype(object))
            .to_numpy(),
            "confidence": groups["confidence"].median(),
            "novel": groups["novel"].mean(),
            "runner_up": rivals.idxmax(axis=1).reindex(sizes.index),
            "runner_up_probability": rivals.max(axis=1).reindex(sizes.index),
        }
    )
