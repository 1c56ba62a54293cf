"""A matrix as blocks of rows, wherever it lives: in memory, on disk or on a Dask cluster."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .._messages import progress
from .._numerics import in_parallel, spans

Out = TypeVar("Out")
_ROWS = 400


def is_dask(matrix: Any) -> bool:
    return type(matrix).__module__.startswith("dask")


def by_rows(matrix: Any) -> Any:
    """The same matrix in a layout whose rows are cheap to slice."""
    if is_dask(matrix):
        return matrix.rechunk({1: -1})
    if getattr(matrix, "format", "csr") == "csr":
        return matrix
    return sparse.csr_matrix(matrix if sparse.issparse(matrix) else matrix.to_memory())


def first_rows(matrix: Any, count: int) -> sparse.csr_matrix:
    return as_csr(matrix[:count].compute() if is_dask(matrix) else matrix[:count])


def as_csr(block: Any) -> sparse.csr_matrix:
    """A float32 copy without stored zeros, free to be changed."""
    if not sparse.issparse(block):
        return sparse.csr_matrix(np.asarray(block, dtype=np.float32))
    block = sparse.csr_matrix(block, dtype=np.float32, copy=True)
    block.sum_duplicates()
    if not block.data.all():
        block.eliminate_zeros()
    return block


def map_blocks(
    matrix: Any, work: Callable[[sparse.csr_matrix], Out], description: str, rows: np.ndarray | None = None
) -> list[Out]:
    """Apply `work` to each block of the matrix, or of its sorted `rows`."""
    if is_dask(matrix):
        ends = np.cumsum(matrix.chunks[0])
        blocks = [slice(end - size, end) for end, size in zip(ends, matrix.chunks[0], strict=True)]
    else:
        blocks = spans(matrix.shape[0], _ROWS)
    if rows is not None and len(rows) == matrix.shape[0]:
        rows = None
    wanted = [
        None if rows is None else rows[slice(*np.searchsorted(rows, [s.start, s.stop]))] - s.start for s in blocks
    ]
    needed = [
        k
        for k, (s, some) in enumerate(zip(blocks, wanted, strict=True))
        if s.stop > s.start and (some is None or len(some))
    ]

    if is_dask(matrix):
        import dask

        # One node holds `work` and its fitted arrays, so that they are sent once and not with every task.
        parts, shared = matrix.to_delayed().ravel(), dask.delayed(work, traverse=False)
        return list(dask.compute(*(dask.delayed(_apply)(shared, parts[k], wanted[k]) for k in needed)))
    results = in_parallel(lambda k: _apply(work, _rows(matrix, blocks[k]), wanted[k]), needed)
    return list(progress(results, description, len(needed)))


def _rows(matrix: Any, span: slice) -> Any:
    """Of a CSR matrix in memory, a view: SciPy's slice would copy what `as_csr` copies again."""
    if not sparse.issparse(matrix):
        return matrix[span]
    indptr = matrix.indptr[span.start : span.stop + 1]
    view = sparse.csr_matrix((span.stop - span.start, matrix.shape[1]), dtype=matrix.dtype)
    view.data, view.indices = (part[indptr[0] : indptr[-1]] for part in (matrix.data, matrix.indices))
    view.indptr = indptr - indptr[0]
    return view


def _apply(work: Callable[[sparse.csr_matrix], Out], block: Any, rows: np.ndarray | None) -> Out:
    return work(as_csr(block if rows is None else (block.tocsr() if sparse.issparse(block) else block)[rows]))
