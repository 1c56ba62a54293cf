"""Groups of points: k-means landmarks, and linear discriminant analysis on soft labels."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .threads import in_chunks, serial_openmp

_MOST_FITTED = 20_000
# Careful seeding costs a pass for each centre, and past this many the random kind covers the cloud as well.
_MOST_SEEDED = 200
# The covariance moves this far towards a sphere: more is steadier on few cells, less uses fine directions.
_SHRINKAGE = 0.1


class Landmarks(NamedTuple):
    points: np.ndarray
    masses: np.ndarray
    #: The landmark of each original point.
    member: np.ndarray

    @classmethod
    def of_groups(cls, points: np.ndarray, masses: np.ndarray, groups: np.ndarray) -> Landmarks:
        member = np.unique(groups, return_inverse=True)[1]
        return cls(group_means(points, masses, member), np.bincount(member, masses), member)


def group_means(values: np.ndarray | sparse.csr_matrix, masses: np.ndarray, member: np.ndarray) -> np.ndarray:
    """The weighted mean of the rows in each group; the groups are 0, 1, ... and none is empty."""
    shares = masses / np.bincount(member, masses)[member]
    means = sparse.csr_matrix((shares, (member, np.arange(len(member))))) @ values
    return means.toarray() if sparse.issparse(means) else means


def cluster(points: np.ndarray, count: int, rng: np.random.Generator, *, rough: bool = False) -> np.ndarray:
    """The k-means cluster of each point. Unless `rough`, seeding by distance gives small populations their own."""
    if len(points) <= count:
        return np.arange(len(points))
    fitted = points if len(points) <= _MOST_FITTED else points[rng.choice(len(points), _MOST_FITTED, replace=False)]
    seeded = count <= _MOST_SEEDED and not rough
    from sklearn.cluster import KMeans  # a second to import

    start, steps = ("k-means++", 20) if seeded else ("random", 3)
    model = KMeans(count, init=start, n_init=1, max_iter=steps, random_state=int(rng.integers(2**31)))
    with warnings.catch_warnings(), serial_openmp():
        warnings.filterwarnings("ignore", "Number of distinct clusters")  # repeated points just give fewer
        model.fit(fitted)
        return model.labels_ if fitted is points else model.predict(points)


def find_landmarks(points: np.ndarray, masses: np.ndarray, count: int, rng: np.random.Generator) -> Landmarks:
    return Landmarks.of_groups(points, masses, cluster(points, count, rng))


def landmarks_by_type(
    points: np.ndarray, masses: np.ndarray, types: np.ndarray, count: int, rng: np.random.Generator
) -> Landmarks:
    """About `count` landmarks, none of which mixes cell types; rare cell types get more than their share."""
    sizes = np.bincount(types)
    quotas = np.ceil(count * np.sqrt(sizes) / np.sqrt(sizes).sum()).astype(int)
    groups = np.empty(len(points), int)
    for code in np.flatnonzero(sizes):
        groups[types == code] = quotas[:code].sum() + cluster(points[types == code], quotas[code], rng)
    return Landmarks.of_groups(points, masses, groups)


def principal_axes(points: np.ndarray, masses: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Leading axes of the second moment, as columns, and the spread along each.

    Signs follow the third moment, so the coordinates do not depend on the basis that the points came in.
    """
    variances, axes = np.linalg.eigh(points.T @ (masses[:, None] * points))
    order = np.argsort(-variances)[: np.clip((variances > 1e-10 * variances.max()).sum(), 1, most)]
    axes = axes[:, order]
    signs = np.where(masses @ (points @ axes) ** 3 < 0, -1.0, 1.0)
    return axes * signs, np.sqrt(np.maximum(variances[order], 0))


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    offsets = 0.5 * (centres**2).sum(axis=1)
    return in_chunks(lambda span: (points[span] @ centres.T - offsets).argmax(axis=1), len(points))


def centre_within_types(points: np.ndarray, cell_types: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Move each batch's cells of a type onto the type's mean. Where the types are known, nothing has to be guessed."""
    types, groups = (
        np.unique(codes, return_inverse=True)[1] for codes in (cell_types, cell_types * (batches.max() + 1) + batches)
    )
    ones = np.ones(len(points))
    sizes = np.bincount(groups)[groups, None]
    offsets = group_means(points, ones, groups)[groups] - group_means(points, ones, types)[types]
    # The mean of a few cells is mostly their own variation.
    return (points - offsets * sizes / (sizes + 5)).astype(points.dtype)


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
