"""Setting aside the barcodes that are not one cell: doublets, and droplets of ambient DNA.

In an LSI, a cell of group k with depth d lies near sqrt(d) mean_k, with the same noise at any depth. Counts add up, so
a doublet lies near a weighted mean of two groups. Cells meet at random, so each pair's doublets are as many as the
product of its groups' sizes allows. That tells them from a cell type that lies between two others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._utils.arrays import FITTED_CELLS, bounded_sample, moment, one_hot
from .._utils.groups import softmax, whitening
from .._utils.threads import in_chunks
from .cells import QueryCells
from .clusters import POOL_CELLS, find_ambient, find_groups

# A barcode with less than this part of its batch's usual depth may be ambient fragments alone.
_NEARLY_EMPTY = 0.1
# Smaller batches have too few cells to show their own doublets.
_SMALL_BATCH = 100
#: A barcode whose chance is above this is called a doublet.
DOUBLET = 0.5
# The parts of a doublet's counts that its first cell may have.
_SHARES = (0.2, 0.4, 0.6, 0.8)
# See `_Groups.drift`. Shallow cells hide it in their noise.
_LEAST_DRIFT = 0.11
# Of Student's noise. With fewer degrees of freedom, odd cells are less often taken for doublets.
_FREEDOM = 100
# Between groups that are fewer standard deviations apart, doublets look like a continuum.
_APART = 5
# The fractions of doublets that droplets can give.
_LEAST_RATE = 0.005
_MOST_RATE = 0.3
_MOST_PAIRS = 100
_FITTED_CELLS = 5000


class Screening(NamedTuple):
    """For each query cell that has counts, the chances that it is not one cell."""

    doublet: np.ndarray
    ambient: np.ndarray

    @property
    def singlet(self) -> np.ndarray:
        return (1 - self.doublet) * (1 - self.ambient)

    def sample(self, seed: int) -> np.ndarray:
        """The rows that the labelling is fitted on: singlets, unless they are too few to fit anything on."""
        rows = np.flatnonzero(self.singlet > 0.5)
        rows = rows if len(rows) >= POOL_CELLS else np.arange(len(self.doublet))
        return rows[bounded_sample(len(rows), FITTED_CELLS, seed)]


def screen_barcodes(query: QueryCells, depth: np.ndarray, seed: int) -> Screening:
    """`depth` is each barcode's number of features with counts. Without our LSI, nothing else is judged."""
    rng = np.random.default_rng(seed)
    points = query.embedding
    batches = np.zeros(len(points), int) if query.batches is None else query.batches
    doublet, empty = np.zeros((2, len(points)), np.float32)
    # Cells meet only in their own sample's droplets.
    for rows in batch_rows(batches):
        # Weighted by the depth itself, the mean is that of the cells, however many empty droplets there are.
        empty[rows] = np.maximum(1 - depth[rows] / (_NEARLY_EMPTY * np.average(depth[rows], weights=depth[rows])), 0)
        if query.scale is not None:
            full = rows[empty[rows] < 0.5]
            doublet[full] = find_doublets(points[full], depth[full], rng)
    if query.scale is None:
        return Screening(doublet, empty)
    ambient = find_ambient(points, query.scale, Screening(doublet, empty).sample(seed), batches, rng)
    return Screening(doublet, np.maximum(ambient, empty))


def batch_rows(batches: np.ndarray) -> list[np.ndarray]:
    """The rows of each batch. Those too small to be judged alone are pooled, if need be with a larger one."""
    sizes = np.bincount(batches)
    small = sizes < _SMALL_BATCH
    if 0 < sizes[small].sum() < _SMALL_BATCH:
        small[np.where(small, np.inf, sizes).argmin()] = True
    pool = np.where(small, -1, np.arange(len(sizes)))[batches]
    return [np.flatnonzero(pool == code) for code in np.unique(pool)]


class _Groups(NamedTuple):
    whiten: np.ndarray
    #: The whitened means, and the fractions of the cells.
    means: np.ndarray
    sizes: np.ndarray
    #: Ambient fragments move a cell along its line to the origin, by about this fraction.
    drift: float

    @classmethod
    def fit(cls, points: np.ndarray, scale: np.ndarray, membership: np.ndarray) -> _Groups:
        """`scale` is the root of the depth. A row of the `membership` sums to the chance of a single cell."""
        means = (membership.T * scale) @ points / (scale**2 @ membership)[:, None]
        single = membership.sum(axis=1)
        residuals = points - scale[:, None] * means[membership.argmax(axis=1)]
        whiten = whitening(moment(residuals, single / single.sum()))
        # Only the directions between the groups matter. Single odd cells take up others.
        whiten = (whiten @ np.linalg.svd(means @ whiten, full_matrices=False)[2].T).astype(np.float32)
        means = (means @ whiten).astype(np.float32)
        expected = scale[:, None] * means[membership.argmax(axis=1)]
        squares = (expected**2).sum(axis=1)
        along = (residuals @ whiten * expected).sum(axis=1)
        # Along that line a residual has the variance 1 + (drift x length)^2.
        drift = np.sqrt(max(single @ (along**2 / (squares + 1e-9) - 1) / (single @ squares), _LEAST_DRIFT**2))
        return cls(whiten, means, membership.sum(axis=0) / single.sum(), float(drift))

    def only(self, kept: np.ndarray) -> _Groups:
        return self._replace(means=self.means[kept], sizes=self.sizes[kept] / self.sizes[kept].sum())

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The commonest pairs of groups that have a gap between them."""
        first, second = np.nonzero(np.triu(cdist(self.means, self.means) > _APART))
        common = np.argsort(-self.sizes[first] * self.sizes[second], kind="stable")[:_MOST_PAIRS]
        return first[common], second[common]

    def log_likelihoods(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Cells by the groups, and then by their pairs."""
        points = points @ self.whiten
        scale = scale[:, None]
        (first, second) = self.pairs
        squares = (points**2).sum(axis=1, keepdims=True)
        power = (_FREEDOM + points.shape[1]) / 2

        def around(means: np.ndarray) -> np.ndarray:
            lengths = scale**2 * (means**2).sum(axis=1)
            along = scale * (points @ means.T)
            stretch = 1 + self.drift**2 * lengths
            distances = squares - 2 * along + lengths - (self.drift * (along - lengths)) ** 2 / stretch
            return -power * np.log(1 + np.maximum(distances, 0) / _FREEDOM) - 0.5 * np.log(stretch)

        mixes = np.stack([around(share * self.means[first] + (1 - share) * self.means[second]) for share in _SHARES])
        best = mixes.max(axis=0)
        return np.hstack([around(self.means), best + np.log(np.exp(np.maximum(mixes - best, -50)).mean(axis=0))])


class _DoubletMixture(NamedTuple):
    groups: _Groups
    #: Of the groups and their pairs; and for each pair, the part of the cells between its groups that are doublets.
    weights: np.ndarray
    real: np.ndarray
    #: The mean and the variance of the log scale, and how much higher it is in doublets.
    level: float
    variance: float
    shift: float

    @classmethod
    def fit(cls, groups: _Groups, likelihoods: np.ndarray, scale: np.ndarray) -> _DoubletMixture:
        """Expectation-maximisation finds how many cells lie between each pair, whatever they are."""
        count = len(groups.sizes)
        (first, second) = groups.pairs
        logs = np.log(scale)
        expected = 2 * groups.sizes[first] * groups.sizes[second]
        odds = softmax(likelihoods)
        fitted = cls(
            groups, np.concatenate([groups.sizes, 0.1 * expected]), expected, logs.mean(), logs.var() + 0.01, 0
        )
        for _ in range(20):
            weights = fitted.weights.astype(np.float32)
            by_depth = np.exp(fitted.by_depth(scale))
            single = odds[:, :count] @ weights[:count]
            double = by_depth * (odds[:, count:] @ weights[count:]) + 1e-30
            total = single + double
            shift = np.clip(np.average(logs, weights=double / total) - fitted.level, 0, np.log(2) / 2)
            gains = np.concatenate([(1 / total) @ odds[:, :count], (by_depth / total) @ odds[:, count:]])
            fitted = fitted._replace(weights=weights * gains / len(odds) + 1e-9, shift=shift)
        found = fitted.weights[count:]
        rate = np.quantile(found / expected, 0.5, weights=expected, method="inverted_cdf").clip(_LEAST_RATE, _MOST_RATE)
        weights = np.concatenate([fitted.weights[:count], np.maximum(found, rate * expected)])
        # Whatever exceeds twice the usual rate, and a few cells, is a cell type.
        return fitted._replace(weights=weights, real=np.minimum((2 * rate * expected + 3 / len(odds)) / found, 1))

    def by_depth(self, scale: np.ndarray) -> np.ndarray:
        return (self.shift * (np.log(scale) - self.level - self.shift / 2) / self.variance).astype(np.float32)

    def __call__(self, likelihoods: np.ndarray, scale: np.ndarray) -> np.ndarray:
        logs = likelihoods + np.log(self.weights, dtype=np.float32)
        count = len(self.groups.sizes)
        logs[:, count:] += self.by_depth(scale)[:, None]
        return np.minimum(softmax(logs)[:, count:] @ self.real, 1).astype(np.float32)


def find_doublets(embedding: np.ndarray, depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each cell of one batch, the chance that it is a doublet."""
    if len(embedding) < 2 * POOL_CELLS:
        return np.zeros(len(embedding), np.float32)
    embedding = embedding.astype(np.float32)
    scale = np.sqrt(depth / np.median(depth), dtype=np.float32)
    sample = bounded_sample(len(embedding), _FITTED_CELLS, 0)
    points = embedding[sample]
    scales = scale[sample]
    chances = np.zeros(len(sample))
    codes = find_groups(points, rng)
    # Doublets blur the groups, so these are fitted again without the ones that were found.
    for _ in range(2):
        groups = _Groups.fit(points, scales, one_hot(codes, codes.max() + 1) * (1.001 - chances)[:, None])
        groups = _without_groups_of_doublets(groups, points, scales, codes)
        if not len(groups.pairs[0]):
            return np.zeros(len(embedding), np.float32)
        likelihoods = groups.log_likelihoods(points, scales)
        mixture = _DoubletMixture.fit(groups, likelihoods, scales)
        chances = mixture(likelihoods, scales)
        codes = np.unique(likelihoods[:, : len(groups.sizes)].argmax(axis=1), return_inverse=True)[1]
    if len(sample) == len(embedding):
        return chances
    return in_chunks(
        lambda span: mixture(groups.log_likelihoods(embedding[span], scale[span]), scale[span]), len(embedding)
    )


def _without_groups_of_doublets(groups: _Groups, points: np.ndarray, scale: np.ndarray, codes: np.ndarray) -> _Groups:
    """From the smallest group up: one stays if its own mean explains its cells e times better than the others do."""
    kept = np.ones(len(groups.sizes), bool)
    for code in range(len(kept) - 1, 0, -1):
        cells = np.flatnonzero(codes == code)[:200]
        kept[code] = False
        own, others = (groups.only(some).log_likelihoods(points[cells], scale[cells]) for some in (np.r_[code], kept))
        kept[code] = np.median(own[:, 0] - others.max(axis=1)) > 1
    return groups.only(kept)
