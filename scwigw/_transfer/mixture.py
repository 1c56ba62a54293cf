"""Classes as Gaussians with one shared covariance: turns rough assignments into probabilities."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_SHRINKAGE = 0.1
_ABSENT = -1e4


class Known(NamedTuple):
    """Cells whose class is certain. They shape the classes but do not count towards the shares."""

    points: np.ndarray
    membership: np.ndarray


class Classifier(NamedTuple):
    weights: np.ndarray
    offsets: np.ndarray

    @classmethod
    def fit(
        cls,
        points: np.ndarray,
        membership: np.ndarray,
        known: Known | None = None,
        adjust: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> Classifier:
        """Fit to soft class memberships. `adjust(means, shares, covariance)` may move the class means."""
        counts = membership.sum(axis=0)
        if known is not None:
            counts = counts + known.membership.mean(axis=0)  # so that a handful of query cells rules no class out
            points, membership = np.vstack([points, known.points]), np.vstack([membership, known.membership])
        shares, sizes = counts / counts.sum(), membership.sum(axis=0)
        means = membership.T @ points / np.maximum(sizes, 1e-12)[:, None]
        covariance = (points.T @ points - (means.T * sizes) @ means) / len(points)
        spread = max(np.trace(covariance) / len(covariance), 1e-9)
        covariance += _SHRINKAGE * (spread * np.eye(len(covariance)) - covariance)
        if adjust is not None:
            moves = adjust(means, shares, covariance) - means
            means, covariance = means + moves, covariance + (moves.T * shares) @ moves
        weights = np.linalg.solve(covariance, means.T)
        present = sizes > 1e-6
        offsets = np.log(np.maximum(shares, 1e-12)) - 0.5 * (means * weights.T).sum(axis=1)
        return cls(weights * present, np.where(present, offsets, offsets[present].min() + _ABSENT))

    def __call__(self, points: np.ndarray, softening: float = 1.0) -> np.ndarray:
        scores = (points @ self.weights + self.offsets) / softening
        scores -= scores.max(axis=1, keepdims=True)
        odds = np.exp(np.maximum(scores, -50).astype(np.float32))
        return odds / odds.sum(axis=1, keepdims=True, dtype=float)


def refine(points: np.ndarray, membership: np.ndarray, known: Known | None, steps: int) -> np.ndarray:
    """A few steps of expectation-maximisation. Many would let rare classes eat into large ones."""
    for _ in range(steps):
        membership = Classifier.fit(points, membership, known)(points)
    return membership


def one_hot(codes: np.ndarray, count: int) -> np.ndarray:
    return np.equal.outer(codes, np.arange(count)).astype(float)
