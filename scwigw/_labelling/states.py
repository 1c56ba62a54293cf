"""One mean cannot describe a cell type, so each is split into a few states with an expression of their own."""

import numpy as np
from scipy.spatial.distance import cdist

from .._utils.groups import cluster, group_means, nearest
from .cells import Scaling, axis_count
from .clusters import POOL_CELLS

# More states follow a cell type's shape better; more cells in each give it a less noisy signature.
_MOST_STATES = 5
_CELLS_PER_STATE = 60
# How many times its sampling variance a difference between two states must be, for half of it to be kept.
_CAUTION = 3
# In counts per 10,000. Larger mutes the noise of rare transcripts, smaller keeps weakly expressed markers.
_PSEUDOCOUNT = 0.3


def find_states(embedding: np.ndarray, cell_types: np.ndarray, seed: int) -> np.ndarray:
    """The state of each cell, or -1 without a type: k-means clusters inside each cell type."""
    n_types = int(cell_types.max()) + 1
    rng = np.random.default_rng(seed)
    used = cell_types >= 0
    states = np.full(len(cell_types), -1)
    points = Scaling.fit(embedding[used], axis_count(n_types))(embedding)
    for code in range(n_types):
        cells = np.flatnonzero(cell_types == code)
        count = int(np.clip(len(cells) // _CELLS_PER_STATE, 1, _MOST_STATES))
        clusters = np.unique(cluster(points[cells], count, rng), return_inverse=True)[1]
        # A few outliers, such as doublets, must not become a state that names the cells of another type.
        sizes = np.bincount(clusters)
        centres = group_means(points[cells], np.ones(len(cells)), clusters)
        states[cells] = code * _MOST_STATES + nearest(points[cells], centres[sizes >= min(POOL_CELLS, sizes.max())])
    states[used] = np.unique(states[used], return_inverse=True)[1]
    return states


def log_expression(means: np.ndarray) -> np.ndarray:
    """Of mean counts per 10,000."""
    return np.log(means + _PSEUDOCOUNT).astype(np.float32)


def mean_expression(logs: np.ndarray) -> np.ndarray:
    """The inverse of :func:`log_expression`."""
    return np.maximum(np.exp(logs) - np.float32(_PSEUDOCOUNT), 0)


def denoised(means: np.ndarray) -> np.ndarray:
    """As :func:`log_expression`, with each state's sampling noise shrunk towards its nearest relative.

    A difference d with the Poisson variance v keeps the fraction d^2 / (d^2 + caution v) of itself. So a state of few
    cells keeps its clear markers, and is not set apart from its own kind by noise.
    """
    logs = log_expression(means)
    relative = (cdist(logs, logs) + np.diag(np.full(len(logs), np.inf))).argmin(axis=1)
    # The least that a state shows of any gene is one molecule.
    molecule = np.array([[np.quantile(row[row > 0], 0.05) if row.any() else 0] for row in means])
    expected = np.maximum(means, means[relative])
    differences = logs - logs[relative]
    noise = _CAUTION * molecule * expected / (expected + _PSEUDOCOUNT) ** 2
    return (logs - differences * noise / (differences**2 + noise + 1e-12)).astype(np.float32)
