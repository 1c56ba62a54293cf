"""Seurat's choice of variable genes, as scanpy makes it.

scanpy's own function starts numba's thread pool, after which a forked process dies and two threads can abort.
"""

import numpy as np
import pandas as pd

_BINS = 20


def variable_genes(mean: np.ndarray, variance: np.ndarray, count: int) -> np.ndarray:
    """A mask of the genes whose log dispersion is highest among genes of like mean, in counts per 10,000."""
    with np.errstate(divide="ignore"):
        dispersion = pd.Series(np.log(variance / mean)).replace(-np.inf, np.nan)
    alike = dispersion.groupby(pd.cut(np.log1p(mean), _BINS), observed=True)
    centre = alike.transform("mean")
    spread = alike.transform("std")
    scores = ((dispersion - centre) / spread).where(spread.notna(), dispersion / centre).fillna(-np.inf).to_numpy()
    return scores >= np.sort(scores)[-count]
