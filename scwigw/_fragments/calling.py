"""Telling cells from empty droplets by their numbers of fragments."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

# In bins of a fiftieth of a decade: the smoothing, and how far below the cells' mode the valley is looked for.
_BINS = 50
_SMOOTHING = 5
_NEAREST = 20
_FURTHEST = 75
# A mode at least this high, against the highest, can be the cells'. Ambient fragments may outnumber theirs.
_LEAST_MODE = 0.15
_OUTLIERS = 5


def call_cells(totals: np.ndarray) -> np.ndarray:
    """Weighted by their fragments, the cells are the last large mode of the log totals, down to its valley."""
    capped = np.minimum(totals, np.sort(totals)[-_OUTLIERS:][0])
    bins = (_BINS * np.log10(np.maximum(capped, 1))).astype(int) + _FURTHEST
    density = gaussian_filter1d(np.bincount(bins, capped, bins.max() + 2), _SMOOTHING, mode="constant")
    modes = (
        (density[1:-1] >= density[:-2])
        & (density[1:-1] >= density[2:])
        & (density[1:-1] >= _LEAST_MODE * density.max())
    )
    mode = np.flatnonzero(modes)[-1] + 1
    lowest = max(mode - _FURTHEST, 0)
    return bins >= lowest + density[lowest : mode - _NEAREST].argmin()
