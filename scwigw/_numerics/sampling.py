"""Fits see a bounded sample, which keeps their time and memory from growing with the data."""

import numpy as np

#: The most cells that anything is fitted on.
FITTED_CELLS = 20_000


def bounded_sample(length: int, most: int, seed: int) -> np.ndarray:
    """All rows, or a sorted random `most` of them."""
    if length <= most:
        return np.arange(length)
    return np.sort(np.random.default_rng(seed).choice(length, most, replace=False))
