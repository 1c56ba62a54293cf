"""Finding the open regions: in all cells together, and then in each cluster of them.

A rare cell type's peaks drown in the background of all other cells, and stand out clearly from its own.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._cells import find_groups
from .._embed import Recipe
from .._genome import plain_chromosomes
from .._inputs import find_counts
from .._numerics import bounded_sample, in_parallel, serial_blas
from .counting import count_in_peaks
from .kernels import add_ones, summits
from .sample import Fragments, Sample

#: A peak is five bins of this many bases. Its background is that of the stretch of bins around it.
_BIN, _STRETCH = 100, 500
# About one empty window in 3,000 passes.
_LEAST_DEVIANCE = 12.0
_MOST_POOLED, _MOST_PEAKS = 300_000, 400_000
_LARGEST_GENOME = 20_000_000_000
# The cells and the peaks that the clusters are found on, and the fragments that one cluster's peaks are called from.
_CLUSTERED_CELLS, _CLUSTERED_PEAKS, _CLUSTER_FRAGMENTS = 10_000, 100_000, 1_500_000
_FEWEST_CLUSTERED = 100


class _Genome(NamedTuple):
    """The chromosomes of all samples laid end to end, in bins."""

    #: As the first file spells them, and in one spelling.
    names: np.ndarray
    plain: pd.Index
    #: The first bin of each, and the number of all.
    bounds: np.ndarray

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "_Genome":
        table = pd.concat(pd.DataFrame({"name": each.chromosomes, "size": each.sizes}) for each in samples)
        table = table.groupby(plain_chromosomes(table["name"])).agg({"name": "first", "size": "max"})
        # Room at each end keeps a window from reaching into the next chromosome.
        bounds = np.append(0, np.cumsum(table["size"].to_numpy() // _BIN + 13)) + 6
        if bounds[-1] * _BIN > _LARGEST_GENOME:
            raise ValueError(
                f"The fragments span {bounds[-1] * _BIN / 1e9:,.0f} Gb, past the limit of "
                f"{_LARGEST_GENOME // 10**9} Gb for finding peaks; give them as `peaks`."
            )
        return cls(table["name"].to_numpy(object), table.index, bounds)

    def cuts(self, sample: Sample, pieces: Iterable[Fragments]) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """For each piece, the bins of the fragments' two ends, and their cells."""
        origins = self.bounds[self.plain.get_indexer(plain_chromosomes(sample.chromosomes))].astype(np.int32)
        for piece in pieces:
            first, starts = origins[piece.chromosomes], piece.starts.astype(np.uint32)
            ends = (side // _BIN for side in (starts, starts + (piece.lengths - 1)))
            yield np.stack([first + side.astype(np.int32) for side in ends], axis=1), piece.cells

    def summits(self, cuts: Iterable[np.ndarray]) -> np.ndarray:
        """Their bins, the strongest first. Mitochondria are open all over, in any cell."""
        totals = np.zeros(self.bounds[-1], np.int32)
        for bins in cuts:
            add_ones(totals, bins.ravel())
        for place in np.flatnonzero(self.plain == "m"):
            totals[self.bounds[place] : self.bounds[place + 1]] = 0
        bins, deviances = summits(totals, _STRETCH, _LEAST_DEVIANCE)
        return bins[np.argsort(-deviances, kind="stable")]

    def peaks(self, bins: np.ndarray) -> pd.DataFrame:
        bins = np.sort(bins)
        places = np.searchsorted(self.bounds - 6, bins, side="right") - 1
        middles = bins - self.bounds[places]
        sides = {"start": np.maximum(middles - 2, 0) * _BIN, "end": (middles + 3) * _BIN}
        return pd.DataFrame({"chrom": self.plain[places], "spelled": self.names[places], **sides})


def find_peaks(samples: Sequence[Sample]) -> pd.DataFrame:
    """Windows of 500 bases that do not overlap: `chrom`, `start`, `end`, and the chromosome as it is `spelled`."""
    genome = _Genome.of(samples)
    found = genome.summits(bins for each in samples for bins, _ in genome.cuts(each, each.fragments()))[:_MOST_POOLED]
    groups = _clusters(samples, genome.peaks(found[:_CLUSTERED_PEAKS]))
    if groups.max() < 1:
        return genome.peaks(found)
    cuts: list[list[np.ndarray]] = [[] for _ in range(groups.max() + 1)]
    for sample, own in zip(samples, _by_sample(groups, samples), strict=True):
        for bins, codes in genome.cuts(sample, sample.fragments(own)):
            order = np.argsort(codes.astype(np.uint8), kind="stable")
            for held, part in zip(cuts, np.split(bins[order], np.cumsum(np.bincount(codes))), strict=False):
                held.append(part)
    share = (_MOST_PEAKS - len(found)) // len(cuts)
    # The smallest clusters choose first, since the pooled peaks hold least of theirs.
    for more in in_parallel(genome.summits, cuts[::-1]):
        taken = np.sort(found)
        apart = np.searchsorted(taken, more - 4) == np.searchsorted(taken, more + 5)
        found = np.append(found, more[apart][: min(3 * share, _MOST_PEAKS - len(found))])
    return genome.peaks(found)


def _clusters(samples: Sequence[Sample], peaks: pd.DataFrame) -> np.ndarray:
    """For the cells of all samples, the cluster that each lends its fragments to, or -1."""
    totals = np.concatenate([sample.totals for sample in samples])
    groups, chosen = np.full(len(totals), -1), np.zeros(len(totals), bool)
    if min(len(totals), len(peaks)) < _FEWEST_CLUSTERED:
        return groups
    chosen[bounded_sample(len(totals), _CLUSTERED_CELLS, 0)] = True
    blocks = [
        count_in_peaks(sample, peaks, np.where(own, np.cumsum(own) - 1, -1))[0]
        for sample, own in zip(samples, _by_sample(chosen, samples), strict=True)
    ]
    matrix = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
    if np.count_nonzero(np.bincount(matrix.indices) >= 5) < _FEWEST_CLUSTERED or matrix.nnz < 10 * matrix.shape[0]:
        return groups
    counts = find_counts(AnnData(matrix, var=pd.DataFrame(index=peak_names(peaks))), "the fragments", maybe_log=False)
    with serial_blas():
        points = Recipe(None, 0).fit(counts, peaks=True, n_types=0, guests=None)[1].points
        groups[chosen] = find_groups(points, np.random.default_rng(0))
    before = pd.Series(totals).groupby(groups).cumsum().to_numpy() - totals
    return np.where(before < _CLUSTER_FRAGMENTS, groups, -1)


def _by_sample(values: np.ndarray, samples: Sequence[Sample]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(sample.totals) for sample in samples])[:-1])


def peak_names(peaks: pd.DataFrame) -> pd.Index:
    return pd.Index(
        [
            f"{chrom}:{start}-{end}"
            for chrom, start, end in zip(*(peaks[name].tolist() for name in ("spelled", "start", "end")), strict=True)
        ],
        dtype=object,
    )
