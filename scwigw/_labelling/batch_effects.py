"""Removing the differences between samples from an embedding.

Cells are spread softly over clusters, each of which is pressed to hold all samples. Inside a cluster, each sample is
then moved onto the common mean. This is the idea of Harmony (Korsunsky et al. 2019).
"""

import numpy as np

from .._utils.arrays import bounded_sample, lengths, sparse_one_hot, uniform
from .._utils.groups import find_landmarks, principal_axes, softmax
from .._utils.threads import in_chunks

_MOST_CLUSTERS = 50
_FITTED_CELLS = 10_000
_FEWEST_OF_A_BATCH = 20
_STEPS = 4
# In each round, a cell's odds for a cluster fall e-fold with this much cosine. Wide clusters bridge large differences.
_WIDTHS = (0.1, 0.1, 0.07, 0.07, 0.05, 0.05)
# The pressure to mix the samples. More also pulls in cell types that only one sample has.
_DIVERSITY = 1.0
# In standard deviations along the sample's own longest axis.
_FURTHEST = 2
# In any cluster, a sample moves at most this many times as far as its median cell does.
_LARGEST_MOVE = 2


def remove_batch_effects(points: np.ndarray, batches: np.ndarray | None, seed: int) -> np.ndarray:
    """A sample that lies far from the others, for its own spread, may be a sorted cell type, and stays as it is."""
    if batches is None or not batches.any():
        return points
    total = points.sum(axis=0, dtype=float)
    mixed = []
    for code in range(batches.max() + 1):
        own = points[batches == code]
        centre = (total - own.sum(axis=0)) / (len(points) - len(own))
        spread = principal_axes(own - own.mean(axis=0), uniform(len(own)), 1)[1][0]
        mixed += [code] if np.linalg.norm(own.mean(axis=0) - centre) < _FURTHEST * spread else []
    if len(mixed) < 2:
        return points
    corrected = points.astype(np.float32)
    rows = np.isin(batches, mixed)
    corrected[rows] = _mixed(points[rows], np.searchsorted(mixed, batches[rows]), seed)
    return corrected


def _mixed(points: np.ndarray, batches: np.ndarray, seed: int) -> np.ndarray:
    """Fitted on a sample of the cells, and applied to all."""
    firsts = [np.flatnonzero(batches == code)[:_FEWEST_OF_A_BATCH] for code in range(batches.max() + 1)]
    rows = np.unique(np.concatenate([bounded_sample(len(points), _FITTED_CELLS, seed), *firsts]))
    centred = (points - points[rows].mean(axis=0)).astype(np.float32)
    cells = centred[rows]
    codes = batches[rows]
    of_batch = sparse_one_hot(batches[rows], len(firsts)).T
    count = int(np.clip(len(rows) // 30, 2, _MOST_CLUSTERS))
    centres = find_landmarks(cells / lengths(cells), uniform(len(rows)), count, np.random.default_rng(seed)).points
    centres /= _WIDTHS[0] * lengths(centres)
    shares = np.bincount(codes)[:, None] / len(rows)
    pressure = np.zeros((len(firsts), len(centres)), np.float32)

    corrected = centred
    for width in _WIDTHS:
        directions = corrected[rows] / lengths(corrected[rows])
        for _ in range(_STEPS):
            membership = _membership(directions, centres, pressure[codes])
            centres = membership.T @ directions
            held = of_batch @ membership
            centres /= width * lengths(centres)
            # Half steps, since a whole one overshoots.
            pressure += (_DIVERSITY * np.log((shares * held.sum(axis=0) + 1) / (held + 1)) - pressure) / 2
        means = membership.T @ cells / (held.sum(axis=0)[:, None] + 1e-9)
        sums = np.stack([membership[codes == code].T @ cells[codes == code] for code in range(len(firsts))])
        # One cell more on the common mean keeps a sample's few cells in a cluster from moving far.
        offsets = _bounded((sums - held[..., None] * means) / (held[..., None] + 1), held)
        corrected = _moved(centred, corrected, batches, centres, pressure, offsets)
    return corrected + points[rows].mean(axis=0, dtype=np.float32)


def _bounded(offsets: np.ndarray, held: np.ndarray) -> np.ndarray:
    """`offsets` are samples by clusters by axes, and `held` the cells of each sample in each cluster.

    The pressure also pushes cells into the cluster of a type that their sample lacks. They must not become that type.
    """
    sizes = np.linalg.norm(offsets, axis=2)
    usual = np.quantile(sizes, 0.5, axis=1, weights=held + 1e-9, method="inverted_cdf", keepdims=True)
    return offsets * np.minimum(_LARGEST_MOVE * usual / (sizes + 1e-12), 1)[..., None]


def _membership(directions: np.ndarray, centres: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return softmax(directions @ centres.T.astype(np.float32) + pressure)


def _moved(
    points: np.ndarray,
    now: np.ndarray,
    batches: np.ndarray,
    centres: np.ndarray,
    pressure: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """The `points` less the offsets of the clusters that they are in `now`."""

    def of_some(span: slice) -> np.ndarray:
        moved = points[span].copy()
        codes = batches[span]
        membership = _membership(now[span] / lengths(now[span]), centres, pressure[codes])
        for code in np.unique(codes):
            moved[codes == code] -= membership[codes == code] @ offsets[code]
        return moved

    return in_chunks(of_some, len(points))
