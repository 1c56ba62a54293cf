"""Linear discriminant analysis on soft labels: groups as Gaussians with one shared covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The covariance moves this far towards a sphere: more is steadier on few cells, less uses fine directions.
_SHRINKAGE = 0.1


def softmax(logits: np.ndarray) -> np.ndarray:
    """Of each row, in float32. Negligible entries stop short of the slow denormal numbers."""
    odds = (logits - logits.max(axis=-1, keepdims=True)).astype(np.float32, copy=False)
    np.exp(np.maximum(odds, -50, out=odds), out=odds)
    odds /= odds.sum(axis=-1, keepdims=True)
    return odds


def whitening(covariance: np.ndarray) -> np.ndarray:
    """W such that W W' is the inverse of the shrunken covariance."""
    sphere = max(np.trace(covariance) / len(covariance), 1e-9) * np.eye(len(covariance))
    return np.linalg.inv(np.linalg.cholesky(covariance + _SHRINKAGE * (sphere - covariance))).T


def scatter_within(points: np.ndarray, membership: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The sum over cells j and groups k of membership[j, k] (y_j - mean_k)(y_j - mean_k)'."""
    cross = (membership.T @ points).T @ means
    return points.T @ points - cross - cross.T + (means.T * membership.sum(axis=0)) @ means


def gaussian_logits(points: np.ndarray, means: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """log N(point; mean, covariance) for each point and mean, up to a term that all means share."""
    whiten = whitening(covariance)
    means = means @ whiten
    return points @ (whiten @ means.T) - 0.5 * (means**2).sum(axis=1)


class Discriminant(NamedTuple):
    whiten: np.ndarray
    #: Each group's sum of whitened points, and its number of cells.
    sums: np.ndarray
    sizes: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, membership: np.ndarray) -> Discriminant:
        sums = (membership.T @ points).astype(float)
        sizes = membership.sum(axis=0, dtype=float) + 1e-9
        whiten = whitening(scatter_within(points.astype(float), membership, sums / sizes[:, None]) / len(points))
        return cls(*(part.astype(np.float32) for part in (whiten, sums @ whiten, sizes)))

    def __call__(self, points: np.ndarray, own: np.ndarray | np.float32 = np.float32(0)) -> np.ndarray:  # noqa: B008
        """Group probabilities: proportional to n N(y; sum / (n + 1), 1 + 1 / (n + 1)) for a group of n cells.

        `own` is the membership that the points were fitted with. Each cell is then taken out of the groups before
        it is judged, or a handful of cells could keep up a group that the sample does not have.
        """
        points = points.astype(np.float32, copy=False) @ self.whiten
        squares = (points**2).sum(axis=1, keepdims=True)
        products = points @ self.sums.T
        others = np.maximum(self.sizes - own, 1e-9)
        weight = 1 / (others + 1)
        point_by_mean = (products - own * squares) * weight
        mean_by_mean = ((self.sums**2).sum(axis=1) - own * (2 * products - own * squares)) * weight**2
        distances = (squares - 2 * point_by_mean + mean_by_mean) / (1 + weight)
        return softmax(np.log(others) - 0.5 * (distances + points.shape[1] * np.log1p(weight)))
