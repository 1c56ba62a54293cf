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
from .._numerics import one_ahead
from .kernels import add_ones, changes
from .names import Names
from .parsing import BARCODE, BARCODE_END, CHROMOSOME, CHROMOSOME_END, END, READS, START
from .text import read_lines

MOST_BARCODES = 20_000_000
MOST_CHROMOSOMES = 1_000_000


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
        self.path = path
        self._reads = reads
        self._folder = folder
        self._file = TemporaryFile(dir=folder)  # noqa: SIM115
        self._n_pieces = 0
        self.barcodes = Names(cells)
        self._chromosomes = Names()
        #: Each cell's number of fragments, and the largest end on each chromosome.
        self.totals = np.zeros(self.barcodes.count, np.int64)
        self.sizes = np.zeros(0, np.int64)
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
        return self._chromosomes.names().tolist()

    @property
    def names(self) -> pd.Index:
        return self.barcodes.names(None if self._renumbered is None else np.flatnonzero(self._renumbered >= 0))

    def keep(self, is_cell: np.ndarray) -> None:
        self._renumbered = np.where(is_cell, np.cumsum(is_cell) - 1, -1).astype(np.int32)
        self.totals = self.totals[is_cell]

    def fragments(self, wanted: np.ndarray | None = None) -> Iterator[Fragments]:
        """Those of the cells, piece by piece. `wanted` gives the cells other numbers, or -1 to leave them out."""
        numbers = np.arange(len(self.totals), dtype=np.int32) if wanted is None else wanted.astype(np.int32)
        if self._renumbered is not None:
            numbers = np.append(numbers, np.int32(-1))[self._renumbered]
        return one_ahead(self._read_back(numbers))

    def _read_back(self, numbers: np.ndarray) -> Iterator[Fragments]:
        self._file.seek(0)
        for _ in range(self._n_pieces):
            piece = Fragments(*(np.load(self._file) for _ in range(4 + self._reads)))
            piece = piece._replace(cells=numbers.take(piece.cells))
            yield piece if (kept := piece.cells >= 0).all() else piece.of(np.flatnonzero(kept))

    def _scan(self) -> None:
        for piece in one_ahead(self._numbered()):
            self._set_aside(piece)
        self.totals = self.totals[: self.barcodes.count]
        if not self._chromosomes.count:
            raise ValueError(f"{self.path.name} holds no fragments; fetch it again.")

    def _numbered(self) -> Iterator[Fragments]:
        pieces = read_lines(self.path, cells_are_known=self.barcodes.count > 0)
        for text, table, *_ in progress(pieces, f"Reading {self.path.name}"):
            runs = changes(text, table[CHROMOSOME], table[CHROMOSOME_END])
            own = self._chromosomes.numbers(text, table[CHROMOSOME, runs], table[CHROMOSOME_END, runs])
            cells = self.barcodes.numbers(text, table[BARCODE], table[BARCODE_END])
            self._check_limits()
            self.sizes = np.pad(self.sizes, (0, self._chromosomes.count - len(self.sizes)))
            np.maximum.at(self.sizes, own, np.maximum.reduceat(table[END], runs).astype(np.int64))
            chromosomes = np.repeat(own, np.diff(runs, append=len(cells)))
            reads = table[READS] if self._reads else None
            piece = Fragments(chromosomes, table[START], table[END] - table[START], cells, reads)
            piece = piece if cells.min() >= 0 else piece.of(np.flatnonzero(cells >= 0))
            if self.barcodes.count > len(self.totals):
                self.totals = np.pad(self.totals, (0, 2 * self.barcodes.count - len(self.totals)))
            add_ones(self.totals, piece.cells)
            yield piece

    def _check_limits(self) -> None:
        if self.barcodes.count > MOST_BARCODES:
            raise ValueError(
                f"{self.path.name} has more than the limit of {MOST_BARCODES:,} barcodes. Check that its fourth column "
                "holds the cells' barcodes, or name the cells with `cells`."
            )
        if self._chromosomes.count > MOST_CHROMOSOMES:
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
