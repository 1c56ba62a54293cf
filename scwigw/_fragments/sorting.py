"""The fragments of all samples by group of cells and in genome order, without holding them in memory."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from .._numerics import in_parallel
from .genome import Genome
from .sample import Fragments, Sample

# Chromosomes that start within one stretch of this many bins are sorted together.
_STRETCH = 2**18


class SortedFragments:
    """The cells are numbered through all `samples`, and `groups` has each one's group, or -1."""

    def __init__(self, samples: Sequence[Sample], groups: np.ndarray, genome: Genome, folder: Path) -> None:
        kinds = np.min_scalar_type(len(genome.names)), "u4", "u4", np.min_scalar_type(len(groups)), "u4"
        self._record = np.dtype(list(zip(Fragments._fields, kinds, strict=True)))
        self._groups = groups
        self._stretches = genome.bounds // _STRETCH
        self._n_stretches = int(self._stretches[-1]) + 1
        self._file = TemporaryFile(dir=folder)  # noqa: SIM115
        self._lock = threading.Lock()
        #: For each group and stretch, where its runs of records start in the file, and their lengths.
        self._runs: dict[int, list[tuple[int, int]]] = defaultdict(list)
        try:
            for records, sizes in in_parallel(self._dealt, self._pieces(samples, genome)):
                starts = self._file.tell() + (np.cumsum(sizes) - sizes) * self._record.itemsize
                for key in np.flatnonzero(sizes).tolist():
                    self._runs[key].append((starts[key], sizes[key]))
                self._file.write(records.data)
            self._file.flush()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with suppress(OSError):  # a failed write has been told of
            self._file.close()

    def of_group(self, group: int) -> Iterator[Fragments]:
        """In pieces of whole chromosomes, which have the genome's numbers."""
        for key in range(group * self._n_stretches, (group + 1) * self._n_stretches):
            if key in self._runs:
                records = np.concatenate([self._read(*run) for run in self._runs[key]]).view(self._record)
                order = np.argsort(records["chromosomes"].astype(np.int64) << 32 | records["starts"], kind="stable")
                yield Fragments(*(records[name][order] for name in Fragments._fields))

    def _pieces(self, samples: Sequence[Sample], genome: Genome) -> Iterator[Fragments]:
        first = 0
        for sample in samples:
            cells = first + np.arange(len(sample.totals))
            numbers = genome.numbers(sample)
            for piece in sample.fragments(np.where(self._groups[cells] >= 0, cells, -1)):
                yield piece._replace(chromosomes=numbers[piece.chromosomes])
            first += len(cells)

    def _dealt(self, piece: Fragments) -> tuple[np.ndarray, np.ndarray]:
        keys = self._groups[piece.cells] * self._n_stretches + self._stretches[piece.chromosomes]
        # NumPy sorts 16 bits in linear time.
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
        records = np.empty(len(order), self._record)
        for name, column in piece._asdict().items():
            records[name] = column[order]
        return records.view(np.uint8), np.bincount(keys)

    def _read(self, start: int, length: int) -> np.ndarray:
        with self._lock:
            self._file.seek(start)
            return np.frombuffer(self._file.read(length * self._record.itemsize), np.uint8)
