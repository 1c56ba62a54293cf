"""Opening atlas files of older formats."""

from typing import Any

import numpy as np

from .._cells import find_states, log_expression
from .._embed import LARGEST_Z, Embedder, Projection
from .._numerics import first_in_groups, group_means
from .reference import LabelledCells

# The mean and spread of a usual variable gene's log1p counts per 10,000, for atlases that kept neither.
_USUAL_MEAN = 0.3
_USUAL_SPREAD = 0.7


def cells_of_format_1(stored: dict[str, Any], embedder: Embedder) -> LabelledCells:
    """Format 1 has no states, and only z-scores of the variable genes: by cell type, and along the axes."""
    stored = dict(stored)
    by_type = stored.pop("signatures")
    slopes = stored.pop("slopes")
    states = find_states(stored["embedding"], stored["cell_types"], seed=0)
    if stored["genes"].empty:
        return LabelledCells(**stored, states=states, expression=np.zeros((0, 0)))
    used = states >= 0
    points = stored["embedding"][used]
    cell_types = stored["cell_types"][used]
    ones = np.ones(used.sum())
    offsets = group_means(points - group_means(points, ones, cell_types)[cell_types], ones, states[used])
    z_scores = by_type[first_in_groups(cell_types, states[used])] + offsets @ slopes

    mean = np.full(slopes.shape[1], _USUAL_MEAN)
    spread = np.full(slopes.shape[1], _USUAL_SPREAD)
    if isinstance(embedder, Projection) and np.isfinite(embedder.ceilings).all():
        spread = 1 / embedder.weights
        mean = np.maximum((embedder.ceilings - LARGEST_Z) * spread, 1e-4)
    # Counts are mostly zero, so a state's mean logarithm tells how many of its cells have the usual nonzero value.
    nonzero = np.minimum(mean + spread**2 / mean, np.log1p(1e4))
    means = np.maximum(mean + spread * z_scores, 0) / nonzero * np.expm1(nonzero)
    return LabelledCells(**stored, states=states, expression=log_expression(means))
