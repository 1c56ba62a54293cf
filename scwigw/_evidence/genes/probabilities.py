"""Stage 3: give each cell its probabilities, by one rule for all samples.

    p(state s | cell) is proportional to  n_s N(point; mean_s, covariance) N(scores; expected_s, noise / depth)

The first two factors are a linear discriminant in the query's embedding, where similar cells lend each other their
counts. The last is the cell's own gene evidence. The reference fixes what a state is expected to score, which keeps
the states from drifting. Expectation-maximisation starts from what each cell's cluster seems to hold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics import Discriminant, softmax
from .cell_scores import CellScores

# Accessibility follows expression with about this slope, in real and in simulated tissues.
_SLOPE = 0.4
# More steps find more rare states, and let noise split the common ones.
_STEPS = 3
# The clusters of a small query leave more to be found.
_SMALL_QUERY = 1000
_SMALL_STEPS = 5


class CellModel(NamedTuple):
    discriminant: Discriminant
    #: The mean scores of the fitted cells, and how each state is expected to depart from them.
    centre: np.ndarray
    expected: np.ndarray
    noise: float

    @classmethod
    def fit(cls, points: np.ndarray, scores: CellScores, membership: np.ndarray, places: np.ndarray) -> CellModel:
        weights = (scores.depth / scores.depth.sum()).astype(np.float32)
        centre = weights @ scores.points
        expected = _SLOPE * (places - weights @ membership @ places)
        noise = float(scores.depth @ ((scores.points - centre) ** 2).mean(axis=1)) / len(points) + 1e-12
        return cls(Discriminant.fit(points, membership), centre, expected, noise)

    def __call__(self, points: np.ndarray, scores: CellScores, own: np.ndarray | None = None) -> np.ndarray:
        """Cells by states. Cells that it was fitted on pass their `own` membership, which is then left out."""
        by_embedding = self.discriminant(points) if own is None else self.discriminant(points, own)
        by_genes = (scores.points - self.centre) @ self.expected.T - (self.expected**2).sum(axis=1) / 2
        return softmax(np.log(by_embedding) + by_genes * (scores.depth / self.noise)[:, None])


def fit_cells(
    points: np.ndarray, scores: CellScores, start: np.ndarray, places: np.ndarray, known: np.ndarray
) -> tuple[CellModel, np.ndarray]:
    """The model for other cells, and these cells' probabilities. `start` is cells by states.

    It learns from the `known` cells alone, since a new type would pull its relative's states away.
    """
    membership = start
    for _ in range(_SMALL_STEPS if len(points) < _SMALL_QUERY else _STEPS):
        model = CellModel.fit(points[known], scores.of(known), membership[known], places)
        membership = model(points, scores, membership * known[:, None])
    return model, membership
