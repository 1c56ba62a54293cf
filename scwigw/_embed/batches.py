"""Removing the differences between samples from an embedding."""

import numpy as np

from .._numerics import bounded_sample, nearest

# Cells outside the fitted sample move with the nearest of this many fitted cells. More is finer, and slower.
_ANCHORS = 1000
_FEWEST_ANCHORS = 20
# Harmony's pressure to mix the samples. Its default of 2 also pulls in cell types that only one sample has.
_DIVERSITY = 1.0


def harmonise(points: np.ndarray, batches: np.ndarray, sample: np.ndarray, seed: int) -> np.ndarray:
    """Harmony on the `sample` of rows, carried over to the others."""
    from harmonypy import run_harmony

    members = [np.flatnonzero(batches == code) for code in np.unique(batches)]
    fitted = np.unique(np.concatenate([sample, *(rows[:_FEWEST_ANCHORS] for rows in members)]))
    options = {"theta": _DIVERSITY, "nclust": int(np.clip(len(fitted) // 30, 2, 50)), "random_state": seed % 2**31}
    harmony = run_harmony(points[fitted].T, {"sample": batches[fitted]}, "sample", verbose=False, ncores=1, **options)
    corrected = points.copy()
    corrected[fitted] = harmony.Z_corr
    for rows in members:
        anchors, others = np.intersect1d(rows, fitted), np.setdiff1d(rows, fitted)
        if len(others):
            anchors = anchors[bounded_sample(len(anchors), _ANCHORS, seed)]
            corrected[others] += (corrected[anchors] - points[anchors])[nearest(points[others], points[anchors])]
    return corrected
