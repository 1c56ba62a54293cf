"""Counting fragments in peaks."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._genome import plain_chromosomes
from .._numerics import csr_of, in_parallel
from .kernels import add_ones, deal, find_hits
from .sample import Fragments, Sample

# With the chromosomes this far apart on one line, one sorted list holds all peaks.
_SHIFT = 41


class _Line(NamedTuple):
    """The peaks in order, and where each of the sample's chromosomes starts."""

    starts: np.ndarray
    ends: np.ndarray
    reach: np.ndarray
    columns: np.ndarray
    origins: np.ndarray

    @classmethod
    def of(cls, sample: Sample, peaks: pd.DataFrame) -> "_Line":
        codes, names = pd.factorize(peaks["chrom"])
        starts, ends = (
            (codes.astype(np.int64) << _SHIFT) + peaks[side].to_numpy(np.int64) for side in ("start", "end")
        )
        order = np.argsort(starts, kind="stable").astype(np.int32)
        origins = pd.Index(names).get_indexer(plain_chromosomes(sample.chromosomes)).astype(np.int64) << _SHIFT
        return cls(starts[order], ends[order], np.maximum.accumulate(ends[order]), order, origins)


def count_in_peaks(
    sample: Sample, peaks: pd.DataFrame, wanted: np.ndarray | None = None
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Cells by peaks, and each cell's fragments in any peak. `wanted` is as in `Sample.fragments`.

    A fragment counts once in each peak that holds its first or its last base.
    """
    line = _Line.of(sample, peaks)
    n_cells = len(sample.totals) if wanted is None else wanted.max() + 1
    sizes = np.zeros(n_cells, np.int64)
    in_peaks = np.zeros(n_cells, np.int64)
    pieces = []
    for cells, columns, of_fragments in in_parallel(partial(_hits, line), sample.fragments(wanted)):
        add_ones(sizes, cells)
        add_ones(in_peaks, of_fragments)
        pieces.append((cells.astype(np.min_scalar_type(n_cells)), columns))
    indptr = np.append(0, np.cumsum(sizes))
    indices = np.empty(indptr[-1], np.int32)
    cursors = indptr[:-1].copy()
    pieces.reverse()
    while pieces:  # each is freed as soon as it is dealt
        cells, columns = pieces.pop()
        deal(cells.astype(np.int32), columns, cursors, indices)
    counts = csr_of(np.ones(len(indices), np.float32), indices, indptr, len(peaks))
    counts.sum_duplicates()
    return counts, in_peaks


def sum_in_peaks(sample: Sample, peaks: pd.DataFrame, rows: np.ndarray, totals: np.ndarray) -> None:
    """Add the same counts to the `totals` of rows by peaks. `rows` has each cell's, or -1."""
    assert totals.shape[1] == len(peaks)
    assert rows.max() < len(totals)
    for own, columns, _ in in_parallel(partial(_hits, _Line.of(sample, peaks)), sample.fragments(rows)):
        add_ones(totals.ravel(), own.astype(np.int64) * len(peaks) + columns)


def _hits(line: _Line, piece: Fragments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell and the column of each hit, and the cell of each fragment that has one."""
    fragments = line.origins.take(piece.chromosomes) + piece.starts, piece.lengths.astype(np.int64)
    hits = np.empty((2, len(piece.cells)), np.int32)
    if (count := find_hits(*fragments, line.starts, line.ends, line.reach, hits)) > hits.shape[1]:
        find_hits(*fragments, line.starts, line.ends, line.reach, hits := np.empty((2, count), np.int32))
    cells = piece.cells[hits[0, :count]]
    return cells, line.columns[hits[1, :count]], cells[np.diff(hits[0, :count], prepend=-1) > 0]
