"""A few weighted points that stand for many."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .threads import in_chunks, serial_openmp

_MOST_FITTED = 20_000
# Careful seeding costs a pass for each centre, and past this many the random kind covers the cloud as well.
_MOST_SEEDED = 200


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
