"""Groups of cells, as many as their embedding can tell apart."""

import numpy as np
from scipy.spatial.distance import cdist

from .._numerics import find_landmarks, group_means, lengths, moment, nearest

# More pools find rarer cell types, as long as each has enough cells to show the noise.
_MOST_POOLS = 48
POOL_CELLS = 10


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
