"""A sparse matrix held in blocks of rows. Where only presence counts, it keeps no values, and its products only add."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from itertools import pairwise
from operator import iadd
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .arrays import csr_of, row_sums, sparse_one_hot
from .messages import log
from .threads import compiled, in_parallel, spans

# Blocks with fewer entries go through SciPy, so that small jobs never wait for the compiler.
_FEWEST_COMPILED = 200_000
# Sums over blocks are split by number alone, so that they do not depend on the number of cores.
_SUMS = 2
#: The columns that one product takes: two AVX-512 registers, or four of AVX2.
PANEL = 32
_CHOOSING = threading.Lock()


class Block(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    #: None if all are ones.
    data: np.ndarray | None
    width: int

    @classmethod
    def of(cls, matrix: sparse.csr_matrix, *, presence: bool) -> Block:
        matrix.sort_indices()
        indices = matrix.indices.astype(np.int32, copy=False).view()
        indices.flags.writeable = False  # they may be the user's; and one kind of array is compiled once
        return cls(matrix.indptr.astype(np.int64), indices, None if presence else matrix.data, matrix.shape[1])

    @property
    def is_compiled(self) -> bool:
        return self.data is None and len(self.indices) >= _FEWEST_COMPILED

    def to_csr(self) -> sparse.csr_matrix:
        data = np.ones(len(self.indices), np.float32) if self.data is None else self.data
        return csr_of(data, self.indices, self.indptr, self.width)

    def row_sums(self, power: int = 1) -> np.ndarray:
        return np.diff(self.indptr).astype(float) if self.data is None else row_sums(self.to_csr().power(power))

    def times(self, factor: Panels) -> np.ndarray:
        if not self.is_compiled:
            matrix = self.to_csr()
            return np.hstack([matrix @ panel for panel in factor.panels])[:, : factor.width]
        product = np.zeros((len(factor.panels), len(self.indptr) - 1, factor.panels.shape[2]), np.float32)
        for panel, part in zip(factor.panels, product, strict=True):
            add_rows(self.indptr, self.indices, part, panel, False)
        return np.hstack(list(product))[:, : factor.width]

    def add_transposed(self, factor: np.ndarray, total: Panels) -> None:
        """total += X' factor."""
        for panel, part in zip(Panels.of(factor).panels, total.panels, strict=True):
            if self.is_compiled:
                add_rows(self.indptr, self.indices, panel, part, True)
            else:
                part += self.to_csr().T @ panel


class Panels(NamedTuple):
    """A dense matrix, cut into the panels of columns that the compiled products take."""

    panels: np.ndarray
    width: int

    @classmethod
    def zeros(cls, height: int, width: int) -> Panels:
        # Rows that start on a cache line take two lines, and not three.
        size = -(-width // PANEL) * height * PANEL
        memory = np.zeros(size + 16, np.float32)
        start = -memory.ctypes.data % 64 // 4
        return cls(memory[start : start + size].reshape(-(-width // PANEL), height, PANEL), width)

    @classmethod
    def of(cls, matrix: np.ndarray) -> Panels:
        cut = cls.zeros(*matrix.shape)
        for panel, span in zip(cut.panels, spans(cut.width, PANEL), strict=True):
            panel[:, : span.stop - span.start] = matrix[:, span]
        return cut

    def joined(self) -> np.ndarray:
        return (self.panels[0] if len(self.panels) == 1 else np.hstack(list(self.panels)))[:, : self.width]


@dataclass(frozen=True)
class SparseRows:
    blocks: list[Block]

    def times(self, factor: np.ndarray) -> np.ndarray:
        cut = Panels.of(factor)
        return np.concatenate(list(in_parallel(lambda block: block.times(cut), self.blocks)))

    def of_rows(self, rows: np.ndarray) -> SparseRows:
        """These sorted rows, in two blocks for two cores."""
        cells = [(block, *span) for block in self.blocks for span in pairwise(block.indptr.tolist())]

        def gathered(some: np.ndarray) -> Block:
            indices = [block.indices[start:stop] for block, start, stop in map(cells.__getitem__, some)]
            data = [
                block.data[start:stop] for block, start, stop in map(cells.__getitem__, some) if block.data is not None
            ]
            indptr = np.cumsum([0, *map(len, indices)])
            (joined := np.concatenate(indices)).flags.writeable = False
            return Block(indptr, joined, np.concatenate(data) if data else None, self.blocks[0].width)

        return SparseRows([gathered(some) for some in np.array_split(rows, _SUMS) if len(some)])

    def sparse_times(self, factor: sparse.csr_matrix) -> np.ndarray:
        return np.concatenate(list(in_parallel(lambda block: (block.to_csr() @ factor).toarray(), self.blocks)))

    def weighted_sums(self, weights: np.ndarray) -> np.ndarray:
        """X times one vector, which needs no panel."""
        return np.concatenate(list(in_parallel(lambda block: block.to_csr() @ weights, self.blocks)))

    def transposed_times(self, factor: np.ndarray) -> np.ndarray:
        return self._summed(factor, self._room(factor.shape[1])).joined()

    def gram(self, column_weights: np.ndarray, width: int) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplies X diag(column_weights) X' with up to `width` columns, always in the same memory."""
        room = self._room(width)
        weights = column_weights.astype(np.float32)[:, None]

        def times(factor: np.ndarray) -> np.ndarray:
            total = self._summed(np.pad(factor, ((0, 0), (0, width - factor.shape[1]))), room)
            total.panels[:] *= weights
            product = np.concatenate(list(in_parallel(lambda block: block.times(total), self.blocks)))
            list(in_parallel(lambda each: each.panels.fill(0), room))
            return product[:, : factor.shape[1]]

        return times

    def _room(self, width: int) -> list[Panels]:
        return [Panels.zeros(self.blocks[0].width, width) for _ in range(min(_SUMS, len(self.blocks)))]

    def _summed(self, factor: np.ndarray, room: list[Panels]) -> Panels:
        """X' factor, in the first of the zeroed panels."""
        parts = np.split(factor, np.cumsum(self._heights)[:-1])

        def add_some(first: int) -> None:
            for block, part in zip(self.blocks[first :: len(room)], parts[first :: len(room)], strict=True):
                block.add_transposed(part, room[first])

        list(in_parallel(add_some, range(len(room))))
        for each in room[1:]:
            room[0].panels[:] += each.panels
        return room[0]

    def row_sums(self, power: int = 1) -> np.ndarray:
        return np.concatenate([block.row_sums(power) for block in self.blocks])

    def column_sums(self) -> np.ndarray:
        return self.sums_by_group(np.zeros(sum(self._heights), int), 1)[0].astype(float)

    def sums_by_group(self, groups: np.ndarray, count: int) -> np.ndarray:
        """Groups by columns. `groups` has the number of each row's."""
        if len(groups) != sum(self._heights) or not ((groups >= 0) & (groups < count)).all():
            raise ValueError("Each row needs a group.")
        parts = list(zip(self.blocks, np.split(groups.astype(np.int64), np.cumsum(self._heights)[:-1]), strict=True))

        def of_some(first: int) -> np.ndarray:
            totals = np.zeros((count, self.blocks[0].width), np.float32)
            for block, own in parts[first::_SUMS]:
                if block.is_compiled:
                    count_by_group(block.indptr, block.indices, own, totals)
                else:
                    totals += (sparse_one_hot(own, count).T @ block.to_csr()).toarray()
            return totals

        return reduce(iadd, in_parallel(of_some, range(min(_SUMS, len(parts)))))

    @property
    def _heights(self) -> list[int]:
        return [len(block.indptr) - 1 for block in self.blocks]


def add_rows(
    indptr: np.ndarray, indices: np.ndarray, cells: np.ndarray, features: np.ndarray, transposed: bool
) -> None:
    """cells += X features, or if `transposed` features += X' cells.

    X is a CSR matrix of ones with sorted 32-bit indices, which the caller has checked against its width.
    """
    with _CHOOSING:
        kernel = _fastest()
    kernel(indptr, indices, cells, features, transposed)


@cache
def _fastest() -> Callable[..., None]:
    """The vectors are written in LLVM's own language, which any release of numba may break."""
    try:
        from .vectors import WIDTH, add_rows_by_vectors

        cells = np.zeros((1, PANEL), np.float32)
        features = np.ones((2, PANEL), np.float32)
        indices = np.arange(2, dtype=np.int32)
        indices.flags.writeable = False
        if WIDTH == PANEL:
            add_rows_by_vectors(np.array([0, 2], np.int64), indices, cells, features, False)
        if (cells == 2).all():
            return add_rows_by_vectors
    except Exception as error:  # a compiler's failures have no common class
        log.info(f"A fast routine did not compile ({type(error).__name__}), so a slower one gives the same results.")
    return add_rows_by_loops


@compiled()
def add_rows_by_loops(
    indptr: np.ndarray, indices: np.ndarray, cells: np.ndarray, features: np.ndarray, transposed: bool
) -> None:
    for cell in range(len(indptr) - 1):
        own = cells[cell]
        for feature in indices[indptr[cell] : indptr[cell + 1]]:
            target, source = (features[feature], own) if transposed else (own, features[feature])
            for column in range(len(own)):
                target[column] += source[column]


@compiled()
def count_by_group(indptr: np.ndarray, indices: np.ndarray, groups: np.ndarray, totals: np.ndarray) -> None:
    """totals[groups[i]] += row i of X."""
    for cell in np.argsort(groups):  # one group's totals stay in the cache
        own = totals[groups[cell]]
        for feature in indices[indptr[cell] : indptr[cell + 1]]:
            own[np.uint32(feature)] += 1
