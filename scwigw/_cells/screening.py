"""Setting aside the barcodes that are not one cell: doublets, and droplets of ambient DNA."""

from typing import NamedTuple

import numpy as np

from .._numerics import FITTED_CELLS, bounded_sample
from .cells import QueryCells
from .clusters import find_ambient
from .doublets import find_doublets
from .groups import POOL_CELLS

# A barcode with less than this part of its batch's usual depth may be ambient fragments alone.
_NEARLY_EMPTY = 0.1
# Smaller batches have too few cells to show their own doublets.
_SMALL_BATCH = 100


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
