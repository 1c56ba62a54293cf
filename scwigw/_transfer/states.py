"""The reference as labelling sees it: cell types, each split into a few states, and what each state expresses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..transport._landmarks import cluster, group_means
from .scaling import Scaling, axis_count

# More states follow a cell type's shape better; more cells in each give it a less noisy signature.
_MOST_STATES, _CELLS_PER_STATE = 5, 60
# A state is pulled towards the average by this many cells: more tames tiny states, fewer lets them stand out.
_PRIOR_CELLS = 5
# In counts per 10,000. Larger mutes the noise of rare transcripts, smaller keeps weakly expressed markers.
_PSEUDOCOUNT = 0.3


@dataclass(frozen=True)
class ReferenceCells:
    """Labelled cells. Cell types and states are numbered 0, 1, ..., and none is empty."""

    embedding: np.ndarray
    cell_types: np.ndarray
    states: np.ndarray

    @property
    def n_types(self) -> int:
        return int(self.cell_types.max()) + 1

    @property
    def proportions(self) -> np.ndarray:
        return np.bincount(self.cell_types) / len(self.cell_types)

    @cached_property
    def state_types(self) -> np.ndarray:
        """The cell type of each state."""
        return self.cell_types[np.unique(self.states, return_index=True)[1]]

    def state_means(self, points: np.ndarray) -> np.ndarray:
        return group_means(points, np.ones(len(points)), self.states)

    def by_type(self, state_probabilities: np.ndarray) -> np.ndarray:
        return state_probabilities @ one_hot(self.state_types, self.n_types)

    def masses(self, proportions: np.ndarray) -> np.ndarray:
        """The masses of the cells that give the cell types these proportions."""
        return (proportions / proportions.sum() / np.bincount(self.cell_types))[self.cell_types]


def one_hot(codes: np.ndarray, count: int) -> np.ndarray:
    return np.equal.outer(codes, np.arange(count)).astype(np.float32)


def find_states(embedding: np.ndarray, cell_types: np.ndarray, seed: int) -> np.ndarray:
    """The state of each cell: k-means clusters inside each cell type, since one mean cannot hold a type."""
    n_types, rng = int(cell_types.max()) + 1, np.random.default_rng(seed)
    points = Scaling.fit(embedding, axis_count(n_types))(embedding)
    states = np.empty(len(points), int)
    for code in range(n_types):
        cells = np.flatnonzero(cell_types == code)
        count = int(np.clip(len(cells) // _CELLS_PER_STATE, 1, _MOST_STATES))
        states[cells] = code * _MOST_STATES + cluster(points[cells], count, rng)
    return np.unique(states, return_inverse=True)[1]


def log_expression(totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """States by genes: log(mean + pseudocount), from the `totals` of counts per 10,000 over `sizes` cells."""
    average = totals.sum(axis=0) / sizes.sum()
    means = (totals + _PRIOR_CELLS * average) / (sizes[:, None] + _PRIOR_CELLS)
    return np.log(means + _PSEUDOCOUNT).astype(np.float32)
