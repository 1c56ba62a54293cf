"""One mean cannot describe a cell type, so each is split into a few states with an expression of their own."""

import numpy as np

from .._numerics import cluster
from .scaling import Scaling, axis_count

# More states follow a cell type's shape better; more cells in each give it a less noisy signature.
_MOST_STATES, _CELLS_PER_STATE = 5, 60
# A state is pulled towards the average by this many cells: more tames tiny states, fewer lets them stand out.
_PRIOR_CELLS = 5
# In counts per 10,000. Larger mutes the noise of rare transcripts, smaller keeps weakly expressed markers.
_PSEUDOCOUNT = 0.3


def find_states(embedding: np.ndarray, cell_types: np.ndarray, seed: int) -> np.ndarray:
    """The state of each cell, or -1 without a type: k-means clusters inside each cell type."""
    n_types, rng = int(cell_types.max()) + 1, np.random.default_rng(seed)
    used, states = cell_types >= 0, np.full(len(cell_types), -1)
    points = Scaling.fit(embedding[used], axis_count(n_types))(embedding)
    for code in range(n_types):
        cells = np.flatnonzero(cell_types == code)
        count = int(np.clip(len(cells) // _CELLS_PER_STATE, 1, _MOST_STATES))
        states[cells] = code * _MOST_STATES + cluster(points[cells], count, rng)
    states[used] = np.unique(states[used], return_inverse=True)[1]
    return states


def log_expression(totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """States by genes: log(mean + pseudocount), from the `totals` of counts per 10,000 over `sizes` cells."""
    average = totals.sum(axis=0) / sizes.sum()
    means = (totals + _PRIOR_CELLS * average) / (sizes[:, None] + _PRIOR_CELLS)
    return np.log(means + _PSEUDOCOUNT).astype(np.float32)
