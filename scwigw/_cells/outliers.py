"""Cells that hold an axis of the embedding nearly alone."""

import numpy as np

from .._numerics import orthonormal, spans
from .groups import POOL_CELLS

# The usual rule in regression: a point stands out at this many times the mean leverage.
_HIGH_LEVERAGE = 3


def lone_outliers(embedding: np.ndarray) -> np.ndarray:
    """The rows of high leverage, unless enough cells for a group lie at least halfway out in their direction.

    Two barcodes that share counts look more alike than two shallow cells of one type, so each such pair takes an axis.
    """
    whitened = orthonormal(embedding - embedding.mean(axis=0))
    leverage = (whitened**2).sum(axis=1)
    high = np.flatnonzero(leverage > _HIGH_LEVERAGE * leverage.mean())
    company = np.empty(len(high), int)
    for span in spans(len(high), 500):
        company[span] = (whitened[high[span]] @ whitened.T > leverage[high[span], None] / 2).sum(axis=1)
    return high[company < POOL_CELLS]
