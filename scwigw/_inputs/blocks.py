"""A matrix as blocks of rows, wherever it lives: in memory, on disk or on a Dask cluster."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from anndata.abc import CSRDataset
from scipy import sparse

from .._messages import progress
from .._numerics import csr_of, in_parallel, spans

Out = TypeVar("Out")
# A product reads its whole dense factor for each block, so fewer rows are slower. More take more memory.
_ROWS = 800
# Fetching a single row from HDF5 costs as much as reading this many values in one go.
_ROW_COST = 30_000


def is_dask(matrix: Any) -> bool:
    return type(matrix).__module__.startswith("dask")


def by_rows(matrix: Any) -> Any:
    """The same matrix in a layout whose rows are cheap to slice."""
    if is_dask(matrix):
        return matrix.rechunk({1: -1})
    if getattr(matrix, "format", "csr") == "csr":
        return matrix
    check_entries(matrix := matrix if sparse.issparse(matrix) else matrix.to_memory())
    return sparse.csr_matrix(matrix)


def some_rows(matrix: Any, count: int, places: int) -> sparse.csr_matrix:
    """About `count` rows, in runs from the first row to the last. Runs from a CSC matrix would each read all of it."""
    places = 1 if getattr(matrix, "format", "csr") != "csr" or matrix.shape[0] <= count else places
    size = count // places
    if sparse.issparse(matrix):
        check_entries(matrix, only_bounds=True)
    runs = [
        matrix[start : start + size]
        for start in np.linspace(0, max(matrix.shape[0] - size, 0), places, dtype=int).tolist()
    ]
    return sparse.vstack([as_csr(run.compute() if is_dask(run) else run) for run in runs], format="csr")


def check_entries(matrix: Any, *, only_bounds: bool = False) -> None:
    """Compiled code, SciPy's too, would follow a damaged file's indices anywhere. The bounds are those of its rows."""
    if getattr(matrix, "format", None) not in ("csr", "csc"):
        return
    indptr = matrix.indptr
    indices = matrix.indices
    width = matrix.shape[matrix.format == "csr"]
    fit = indptr[0] == 0 and (indptr[1:] >= indptr[:-1]).all() and indptr[-1] <= min(len(indices), len(matrix.data))
    if not (fit and (only_bounds or not len(indices) or 0 <= indices.min() <= indices.max() < width)):
        raise ValueError("The sparse matrix is damaged: it has entries outside its shape. Save or fetch it again.")


def as_csr(block: Any) -> sparse.csr_matrix:
    """In float32, sorted and without stored zeros. Its arrays may be the block's own, so they are read-only."""
    check_entries(block, only_bounds=getattr(block, "format", None) == "csr")
    block = block.tocsr() if sparse.issparse(block) else _from_dense(np.asarray(block))
    data = block.data[: block.nnz].astype(np.float32, copy=False)
    indices = block.indices[: block.nnz]
    block = csr_of(data, indices, block.indptr, block.shape[1])
    if not _is_tidy(block):
        check_entries(block)
        block = block.copy()
        block.sum_duplicates()
        block.eliminate_zeros()
    block.data.flags.writeable = block.indices.flags.writeable = False
    return block


def _is_tidy(block: sparse.csr_matrix) -> bool:
    """Each pass over a block costs a good part of a product. Of sorted rows, the two ends alone can lie outside."""
    if not (block.has_canonical_format and (block.data.min(initial=1) > 0 or block.data.all())):
        return False
    bounds = np.unique(block.indptr)
    return bool((block.indices[bounds[:-1]] >= 0).all() and (block.indices[bounds[1:] - 1] < block.shape[1]).all())


def _from_dense(values: np.ndarray) -> sparse.csr_matrix:
    """Three times as fast as SciPy's way."""
    places = np.flatnonzero(values != 0)
    (height, width) = values.shape
    indptr = np.searchsorted(places, np.arange(height + 1) * width)
    return csr_of(values.ravel()[places].astype(np.float32), (places % max(width, 1)).astype(np.int32), indptr, width)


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
    groups = _grouped([s.stop - s.start if some is None else len(some) for s, some in zip(blocks, wanted, strict=True)])

    if is_dask(matrix):
        import dask

        # One node holds `work` and its fitted arrays, so that they are sent once and not with every task.
        chunks = matrix.to_delayed().ravel()
        shared = dask.delayed(work, traverse=False)
        parts = ([dask.delayed(_of_chunk)(chunks[k], wanted[k]) for k in group] for group in groups)
        return list(dask.compute(*(dask.delayed(_apply)(shared, each) for each in parts)))
    results = in_parallel(lambda group: _apply(work, [_read(matrix, blocks[k], wanted[k]) for k in group]), groups)
    return list(progress(results, description, len(groups)))


def _grouped(sizes: list[int]) -> list[list[int]]:
    """Blocks with few wanted rows go together, since a product visits its whole dense factor for each block."""
    groups: list[list[int]] = []
    room = 0
    for number, size in enumerate(sizes):
        if size > room:
            groups.append([])
            room = max(_ROWS, size)
        if size:
            groups[-1].append(number)
            room -= size
    return groups


def _read(matrix: Any, span: slice, rows: np.ndarray | None) -> sparse.csr_matrix:
    if not isinstance(matrix, CSRDataset):
        return _of_chunk(_rows(matrix, span), rows)
    group = matrix.group
    indptr = group["indptr"][span.start : span.stop + 1]
    parts = (group["data"], group["indices"])
    if rows is not None and matrix.backend == "hdf5" and _ROW_COST * len(rows) < np.ptp(indptr):
        return as_csr(matrix[span.start + rows])
    data, indices = (part[indptr[0] : indptr[-1]] for part in parts)
    return _of_chunk(csr_of(data, indices, indptr - indptr[0], matrix.shape[1]), rows)


def _rows(matrix: Any, span: slice) -> Any:
    """Of a CSR matrix in memory, a view: SciPy's slice would copy."""
    if not sparse.issparse(matrix):
        return matrix[span]
    indptr = matrix.indptr[span.start : span.stop + 1]
    data, indices = (part[indptr[0] : indptr[-1]] for part in (matrix.data, matrix.indices))
    return csr_of(data, indices, indptr - indptr[0], matrix.shape[1])


def _apply(work: Callable[[sparse.csr_matrix], Out], parts: list[sparse.csr_matrix]) -> Out:
    return work(parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr"))


def _of_chunk(chunk: Any, rows: np.ndarray | None) -> sparse.csr_matrix:
    if rows is None or len(rows) == chunk.shape[0]:
        return as_csr(chunk)
    check_entries(chunk, only_bounds=getattr(chunk, "format", None) == "csr")
    return as_csr((chunk.tocsr() if sparse.issparse(chunk) else chunk)[rows])


def rows_to_read(wanted: np.ndarray, n_rows: int) -> np.ndarray:
    """The `wanted` rows; or all, if to leave out the few others would cost more than to work on them too."""
    return np.arange(n_rows) if len(wanted) > 0.75 * n_rows else wanted
