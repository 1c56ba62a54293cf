"""Stage 1: cluster the query, with all its samples together.

A cell i of cluster k lies at x_i ~ N(scale_i mean_k, covariance). In an LSI the scale is the root of the cell's depth,
and the pooled profile of all cells lies at the origin. So ambient DNA is one more class, whose mean is 0.

Ward's groups are the start. Expectation-maximisation then settles their borders, which on a continuum would otherwise
move with each draw of cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._utils.arrays import lengths, moment, one_hot
from .._utils.groups import find_landmarks, group_means, nearest, softmax, whitening
from .._utils.threads import in_chunks

# Ward's rule cuts pure noise crudely, and explains under this part of the scatter along its longest axis.
_WARDS_CUT = 0.36
_STEPS = 20
# The ambient share starts here, and each step takes this fraction off it. So it dies out unless it explains its cells
# better than a cluster does; in a sorted sample, both have the same mean.
_AMBIENT_PRIOR = 0.2
# In standard deviations. Real cell types lie further out, unless they are most of the sample.
_NEAR_THE_POOL = 1
# More pools find rarer cell types, as long as each has enough cells to show the noise.
_MOST_POOLS = 48
POOL_CELLS = 10


class Clusters(NamedTuple):
    #: The embedding that they were found in.
    points: np.ndarray
    #: Cells by clusters, with the largest first: probabilities. Then each cell's likeliest.
    membership: np.ndarray
    groups: np.ndarray


class _ClusterMixture(NamedTuple):
    #: Axes by clusters: the means, times the inverse of the covariance. Then their squared Mahalanobis lengths.
    weights: np.ndarray
    squares: np.ndarray
    proportions: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, scale: np.ndarray, membership: np.ndarray) -> _ClusterMixture:
        """What a row of the `membership` lacks of 1 is ambient."""
        points = points.astype(float)
        totals = scale**2 @ membership + 1e-9
        means = (membership.T * scale) @ points / totals[:, None]
        whiten = whitening((points.T @ points - (means.T * totals) @ means) / len(points))
        means = means @ whiten
        sizes = membership.sum(axis=0) + 1e-9
        return cls(whiten @ means.T, (means**2).sum(axis=1), sizes / sizes.sum())

    def log_odds(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Cells by clusters: log(proportion_k N(x; scale mean_k) / N(x; 0))."""
        return scale[:, None] * (points @ self.weights - scale[:, None] * self.squares / 2) + np.log(self.proportions)


def cluster_cells(points: np.ndarray, scale: np.ndarray | None, sample: np.ndarray, seed: int) -> Clusters:
    """Fitted on the rows `sample`. Without a `scale`, a cell counts by its direction from the centre alone."""
    centred = points - points[sample].mean(axis=0)
    scale = lengths(centred)[:, 0] if scale is None else scale
    fitted = (centred[sample], scale[sample])
    membership = _start(centred[sample], np.random.default_rng(seed))
    for _ in range(_STEPS):
        mixture = _ClusterMixture.fit(*fitted, membership)
        membership = softmax(mixture.log_odds(*fitted))
    sizes = np.bincount(membership.argmax(axis=1))
    kept = np.argsort(-sizes, kind="stable")[: max(np.count_nonzero(sizes >= POOL_CELLS), 1)]
    membership = in_chunks(lambda span: softmax(mixture.log_odds(centred[span], scale[span])[:, kept]), len(points))
    return Clusters(points, membership, membership.argmax(axis=1))


def find_ambient(
    points: np.ndarray, scale: np.ndarray, sample: np.ndarray, batches: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each barcode, the chance that it holds ambient DNA alone. Each batch has its own share of those."""

    def classes(rows: slice | np.ndarray) -> np.ndarray:
        share = shares[batches[rows], None]
        return softmax(np.hstack([np.log(share / (1 - share)), mixture.log_odds(points[rows], scale[rows])]))

    points = points - points[sample].mean(axis=0)
    shares = np.full(batches.max() + 1, _AMBIENT_PRIOR)
    membership = _start(points[sample], rng)
    # Many ambient barcodes are a group of their own, which would keep them.
    start = _ClusterMixture.fit(points[sample], scale[sample], membership)
    own = (start.squares < _NEAR_THE_POOL**2) & (start.proportions < 0.5)
    membership = membership[:, ~own | own.all()]
    sizes = np.bincount(batches[sample], minlength=len(shares)) + 1
    for _ in range(_STEPS):
        mixture = _ClusterMixture.fit(points[sample], scale[sample], membership)
        ambient, membership = np.hsplit(classes(sample), [1])
        shares = (1 - _AMBIENT_PRIOR) * np.bincount(batches[sample], ambient[:, 0], len(shares)) / sizes + 1e-9
    return in_chunks(lambda span: classes(span)[:, 0], len(points))


def _start(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The finest groups that noise would not give. Among n cells, it stretches the longest of d axes as below."""
    groups = find_groups(points, rng, _WARDS_CUT * (1 + np.sqrt(points.shape[1] / len(points))) ** 2)
    return one_hot(groups, groups.max() + 1)


def find_groups(embedding: np.ndarray, rng: np.random.Generator, least_cut: float = 2 / np.pi) -> np.ndarray:
    """The group of each cell, with the largest as 0: k-means pools, merged by Ward's rule.

    A cell counts by its direction from the centre, weighted by its squared distance, since deeper cells lie further
    out. Two groups are merged unless their difference explains `least_cut` of the scatter along the noise's longest
    axis. The best cut of pure noise explains 2 / pi of it. The cells of a tiny group join the nearest others.
    """
    centred = embedding - embedding.mean(axis=0)
    distances = lengths(centred)
    directions = centred / distances
    weights = distances[:, 0].astype(float) ** 2
    count = int(np.clip(len(embedding) // POOL_CELLS, 1, _MOST_POOLS))
    pools = find_landmarks(directions, weights, count, rng)
    scatter = np.linalg.eigvalsh(moment(directions - pools.points[pools.member], weights))[-1]

    merged = np.arange(len(pools.points))
    while merged.any():
        means = group_means(pools.points, pools.masses, merged)
        inverse = 1 / np.bincount(merged, pools.masses)
        explained = cdist(means, means, "sqeuclidean") / np.add.outer(inverse, inverse)
        np.fill_diagonal(explained, np.inf)
        if explained.min() > least_cut * scatter:
            break
        one, other = np.unravel_index(explained.argmin(), explained.shape)
        merged = np.unique(np.where(merged == other, one, merged), return_inverse=True)[1]

    groups = merged[pools.member]
    sizes = np.bincount(groups)
    large = np.flatnonzero(sizes >= min(POOL_CELLS, sizes.max()))
    if len(strays := np.flatnonzero(~np.isin(groups, large))):
        means = group_means(pools.points, pools.masses, merged)[large]
        groups[strays] = large[nearest(directions[strays], means / lengths(means))]
    return np.argsort(np.argsort(-np.bincount(groups), kind="stable"))[groups]
