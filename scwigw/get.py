"""Reading a stored result."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from ._store import Stored
from .transport._plan import GroupedPlan
from .transport._problem import refuse_dense

__all__ = ["coupling"]


def coupling(data: AnnData | MuData, key: str = "wigw") -> pd.DataFrame:
    """The coupling as a dense table: source cells (classes, in prototype mode) by target cells.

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
    stored = Stored.of(data, key)
    plan, columns = stored.plan, stored.places("target")
    if stored.record["mode"] == "prototype":
        assert isinstance(plan, GroupedPlan)
        index, rows = stored.names("classes"), np.empty(plan.coarse.shape[0], int)
        rows[stored.record["source_classes"]] = plan.group
        plan = plan.coarse
    else:
        rows = stored.places("source")
        index = stored.names("source_names") if stored.source is None else stored.source.obs_names
    refuse_dense(
        plan.shape[0], len(columns), f"Use .obsp[{key!r}], tl.transfer or tl.impute, or subset the target cells."
    )
    dense = plan._restricted(columns).to_dense()
    if not np.array_equal(rows, np.arange(len(dense))):
        dense = dense[rows]
    dense[rows < 0] = dense[:, columns < 0] = 0
    return pd.DataFrame(dense, index=index, columns=stored.target.obs_names, copy=False)
