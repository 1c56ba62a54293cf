"""The chromosomes of all samples laid end to end, in bins."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._genome import plain_chromosomes
from .sample import Fragments, Sample

# The empty bins before each chromosome, which keep a peak's window from reaching into the last one.
_MARGIN = 6
_LARGEST_GENOME = 20_000_000_000


class Genome(NamedTuple):
    #: As the first file spells them, and in one spelling.
    names: np.ndarray
    plain: pd.Index
    #: The largest end on each.
    sizes: np.ndarray
    #: The first bin of each, and the number of all.
    bounds: np.ndarray
    bin_size: int

    @classmethod
    def of(cls, samples: Sequence[Sample], bin_size: int) -> "Genome":
        table = pd.concat(pd.DataFrame({"name": each.chromosomes, "size": each.sizes}) for each in samples)
        table = table.groupby(plain_chromosomes(table["name"])).agg({"name": "first", "size": "max"})
        sizes = table["size"].to_numpy()
        bounds = np.append(0, np.cumsum(sizes // bin_size + 2 * _MARGIN + 1)) + _MARGIN
        if bounds[-1] * bin_size > _LARGEST_GENOME:
            raise ValueError(
                f"The fragments span {bounds[-1] * bin_size / 1e9:,.0f} Gb, past the limit of "
                f"{_LARGEST_GENOME // 10**9} Gb for finding peaks; give them as `peaks`."
            )
        return cls(table["name"].to_numpy(object), table.index, sizes, bounds.astype(np.int32), bin_size)

    def numbers(self, sample: Sample) -> np.ndarray:
        """Of the sample's own chromosomes."""
        numbers = self.plain.get_indexer(plain_chromosomes(sample.chromosomes))
        assert (numbers >= 0).all()
        return numbers

    def cuts(self, piece: Fragments, numbers: np.ndarray | None = None) -> np.ndarray:
        """Two rows: the bins of the fragments' first and last bases. Without `numbers`, the chromosomes have ours."""
        origins = (self.bounds if numbers is None else self.bounds[numbers]).take(piece.chromosomes)
        starts = piece.starts.astype(np.uint32, copy=False)
        return (
            np.stack([starts // self.bin_size, (starts + (piece.lengths - 1)) // self.bin_size]).view(np.int32)
            + origins
        )

    def locate(self, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each bin's chromosome, and its first base there."""
        numbers = np.searchsorted(self.bounds - _MARGIN, bins, side="right") - 1
        return numbers, (bins.astype(np.int64) - self.bounds[numbers]) * self.bin_size
