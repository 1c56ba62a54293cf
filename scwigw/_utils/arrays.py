"""Small helpers on arrays, and the bounded samples that keep a fit's time and memory from growing with the data."""

import numpy as np
from scipy import sparse

#: The most entries that a dense source x target matrix may have (1.6 GB in float64).
DENSE_LIMIT = 200_000_000
#: The most cells that anything is fitted on.
FITTED_CELLS = 20_000


def moment(left: np.ndarray, masses: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
    """Sum over i of masses[i] * left[i] right[i]'."""
    return left.T @ (masses[:, None] * (left if right is None else right))


def refuse_dense(rows: int, columns: int, way_round: str) -> None:
    """Raise before a dense matrix past `DENSE_LIMIT` is built."""
    if rows * columns > DENSE_LIMIT:
        raise MemoryError(
            f"A dense {rows:,} x {columns:,} matrix needs {rows * columns * 8 / 1e9:,.1f} GB, "
            f"past the limit of {DENSE_LIMIT:,} entries. {way_round}"
        )


def uniform(length: int) -> np.ndarray:
    return np.full(length, 1 / length)


def lengths(points: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)


def cosines(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left / lengths(left)) @ (right / lengths(right)).T


def rms(points: np.ndarray, masses: np.ndarray | None = None) -> float:
    """Root mean square length, or 1 for a cloud without any."""
    return float(np.sqrt(np.average((points**2).sum(axis=1), weights=masses))) or 1.0


def signs(axes: np.ndarray) -> np.ndarray:
    """Of each column's largest entry."""
    return np.where(axes.max(axis=0) < -axes.min(axis=0), -1, 1).astype(axes.dtype)


def signed(axes: np.ndarray) -> np.ndarray:
    """With each column's largest entry positive."""
    return axes * signs(axes)


def one_hot(codes: np.ndarray, count: int) -> np.ndarray:
    return np.equal.outer(codes, np.arange(count)).astype(np.float32)


def first_in_groups(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each group in sorted order, the value of its first member."""
    return values[np.unique(groups, return_index=True)[1]]


def row_sums(block: sparse.csr_matrix) -> np.ndarray:
    return np.asarray(block.sum(axis=1, dtype=np.float64)).ravel()


def csr_of(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> sparse.csr_matrix:
    """Of these very arrays. SciPy's constructor would copy a view of a much larger one."""
    matrix = sparse.csr_matrix((len(indptr) - 1, width), dtype=data.dtype)
    kind = np.int32 if max(len(indices), width) < 2**31 and indices.dtype == np.int32 else np.int64
    matrix.data = data
    matrix.indices = indices.astype(kind, copy=False)
    matrix.indptr = indptr.astype(kind)
    return matrix


def indicator(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_matrix:
    """A 1 at each given place, however often it is given."""
    return sparse.csr_matrix((np.ones(len(rows), np.float32), (rows, columns)), shape=shape).sign()


def sparse_one_hot(codes: np.ndarray, count: int) -> sparse.csr_matrix:
    return indicator(np.arange(len(codes)), codes, (len(codes), count))


def scale_rows(block: sparse.csr_matrix, factors: np.ndarray) -> None:
    """The block gets new values, and its old ones stay as they are."""
    block.data = block.data * np.repeat(factors.astype(block.dtype), np.diff(block.indptr))


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the space that the columns span, in float32."""
    variances, directions = np.linalg.eigh(columns.T @ columns)
    kept = variances > 1e-10 * variances[-1]
    return (columns @ (directions[:, kept] / np.sqrt(variances[kept]))).astype(np.float32)


def without(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The residuals of a regression of the `columns` on an orthonormal `basis`."""
    return columns - basis @ (basis.T @ columns)


def bounded_sample(length: int, most: int, seed: int) -> np.ndarray:
    """All rows, or a sorted random `most` of them."""
    if length <= most:
        return np.arange(length)
    return np.sort(np.random.default_rng(seed).choice(length, most, replace=False))


def sample_of_each(groups: np.ndarray, most: int) -> np.ndarray:
    """Sorted rows: a random `most` of them, and more of any group that would get under a fiftieth of that."""
    shuffled = np.random.default_rng(0).permutation(len(groups))
    their_groups = groups[shuffled]
    firsts = [shuffled[np.flatnonzero(their_groups == group)[: most // 50]] for group in np.unique(groups)]
    return np.unique(np.concatenate([shuffled[:most], *firsts]))


def spread(values: np.ndarray, usable: np.ndarray, fill: float) -> np.ndarray:
    """Values of the usable cells, with `fill` for the others."""
    if usable.all():
        return values
    whole = np.full((len(usable), *values.shape[1:]), fill, dtype=values.dtype)
    whole[usable] = values
    return whole
