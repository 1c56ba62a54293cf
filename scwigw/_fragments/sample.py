"""One file's fragments, parsed once and kept in a temporary file as numbers."""

import io
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._files import room_in_temporary_folder
from .._messages import progress
from .barcodes import Barcodes
from .kernels import add_ones
from .text import read_lines

MOST_BARCODES, MOST_CHROMOSOMES = 20_000_000, 1_000_000


class Fragments(NamedTuple):
    chromosomes: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    cells: np.ndarray
    #: How often each was sequenced, if that was asked for.
    reads: np.ndarray | None = None

    @property
    def columns(self) -> list[np.ndarray]:
        return [column for column in self if column is not None]

    def of(self, rows: np.ndarray | slice) -> "Fragments":
        return Fragments(*(column[rows] for column in self.columns))


class Sample:
    """At first every barcode is a cell, or only the `cells` that were given."""

    def __init__(self, path: Path, cells: pd.Index | None, *, reads: bool = False, folder: Path | None = None) -> None:
        """The temporary file lies in the `folder`, or else in the system's."""
        self.path, self._reads, self._folder = path, reads, folder
        self._file, self._n_pieces = TemporaryFile(dir=folder), 0  # noqa: SIM115
        self.barcodes, self._numbers = Barcodes(cells), dict[str, int]()
        #: Each cell's number of fragments, and the largest end on each chromosome.
        self.totals, self.sizes = np.zeros(self.barcodes.count, np.int64), np.zeros(0, np.int64)
        self._renumbered: np.ndarray | None = None
        try:
            self._scan()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with suppress(OSError):  # a failed write has been told of
            self._file.close()

    @property
    def chromosomes(self) -> list[str]:
        return list(self._numbers)

    @property
    def names(self) -> pd.Index:
        return self.barcodes.names(None if self._renumbered is None else np.flatnonzero(self._renumbered >= 0))

    def keep(self, is_cell: np.ndarray) -> None:
        self._renumbered, self.totals = (
            np.where(is_cell, np.cumsum(is_cell) - 1, -1).astype(np.int32),
            self.totals[is_cell],
        )

    def fragments(self, wanted: np.ndarray | None = None) -> Iterator[Fragments]:
        """Those of the cells, piece by piece. `wanted` gives the cells other numbers, or -1 to leave them out."""
        numbers = np.arange(len(self.totals), dtype=np.int32) if wanted is None else wanted.astype(np.int32)
        if self._renumbered is not None:
            numbers = np.append(numbers, np.int32(-1))[self._renumbered]
        self._file.seek(0)
        for _ in range(self._n_pieces):
            piece = Fragments(*(np.load(self._file) for _ in range(4 + self._reads)))
            piece = piece._replace(cells=numbers[piece.cells])
            yield piece if (kept := piece.cells >= 0).all() else piece.of(np.flatnonzero(kept))

    def _scan(self) -> None:
        for lines in progress(read_lines(self.path, reads=self._reads), f"Reading {self.path.name}"):
            own = np.array(
                [
                    self._numbers.setdefault(name, len(self._numbers))
                    for name in lines.chromosomes.dictionary.to_pylist()
                ]
            )
            chromosomes, cells = own[lines.chromosomes.indices.to_numpy()], self.barcodes.numbers(lines.barcodes)
            self._check_limits()
            self.sizes = np.pad(self.sizes, (0, len(self._numbers) - len(self.sizes)))
            np.maximum.at(self.sizes, chromosomes, lines.ends.astype(np.int64))
            piece = Fragments(chromosomes, lines.starts, lines.ends - lines.starts, cells, lines.reads)
            piece = piece if cells.min() >= 0 else piece.of(np.flatnonzero(cells >= 0))
            if self.barcodes.count > len(self.totals):
                self.totals = np.pad(self.totals, (0, 2 * self.barcodes.count - len(self.totals)))
            add_ones(self.totals, piece.cells)
            self._set_aside(piece)
        self.totals = self.totals[: self.barcodes.count]
        if not self._numbers:
            raise ValueError(f"{self.path.name} holds no fragments; fetch it again.")

    def _check_limits(self) -> None:
        if self.barcodes.count > MOST_BARCODES:
            raise ValueError(
                f"{self.path.name} has more than the limit of {MOST_BARCODES:,} barcodes. Check that its fourth column "
                "holds the cells' barcodes, or name the cells with `cells`."
            )
        if len(self._numbers) > MOST_CHROMOSOMES:
            raise ValueError(
                f"{self.path.name} has more than the limit of {MOST_CHROMOSOMES:,} chromosomes; check its first column."
            )

    def _set_aside(self, piece: Fragments) -> None:
        # np.save's own writing would not say why it failed.
        packed = io.BytesIO()
        for column in piece.columns:
            np.save(packed, column.astype(np.min_scalar_type(column.max(initial=0)), copy=False))
        with nullcontext() if self._folder else room_in_temporary_folder():
            self._file.write(packed.getbuffer())
            self._file.flush()
        self._n_pieces += 1
