"""Opening atlas files of older formats."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._reference import Cells, states_of
from ._side import Embedder
from ._transfer.states import log_expression
from .pp._projection import LARGEST_Z, Projection
from .transport._landmarks import group_means

# The mean and spread of a usual variable gene's log1p counts per 10,000, for atlases that kept neither.
_USUAL_MEAN, _USUAL_SPREAD = 0.3, 0.7


def cells_of_format_1(stored: dict[str, Any], embedder: Embedder) -> Cells:
    """Format 1 has no states, and of expression only z-scores of the variable genes: by class, and along the axes."""
    stored = dict(stored)
    by_class, slopes = stored.pop("signatures"), stored.pop("slopes")
    states = states_of(stored["embedding"], stored["groups"], seed=0)
    if stored["genes"].empty:
        return Cells(**stored, states=states, expression=np.zeros((0, 0)))
    used = states >= 0
    points, classes, ones = stored["embedding"][used], stored["groups"][used], np.ones(used.sum())
    offsets = group_means(points - group_means(points, ones, classes)[classes], ones, states[used])
    z_scores = by_class[classes[np.unique(states[used], return_index=True)[1]]] + offsets @ slopes

    mean, spread = np.full(slopes.shape[1], _USUAL_MEAN), np.full(slopes.shape[1], _USUAL_SPREAD)
    if isinstance(embedder, Projection) and np.isfinite(embedder.ceilings).all():
        spread = 1 / embedder.weights
        mean = np.maximum((embedder.ceilings - LARGEST_Z) * spread, 1e-4)
    # Counts are mostly zero, so a state's mean logarithm tells how many of its cells have the usual nonzero value.
    nonzero = np.minimum(mean + spread**2 / mean, np.log1p(1e4))
    means = np.maximum(mean + spread * z_scores, 0) / nonzero * np.expm1(nonzero)
    sizes = np.bincount(states[used])
    return Cells(**stored, states=states, expression=log_expression(means * sizes[:, None], sizes))
