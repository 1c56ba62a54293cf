"""Leading singular vectors of a sparse matrix."""

import numpy as np
from scipy import sparse

from .._messages import progress
from .._numerics import PANEL, SparseRows, signed, signs

#: Past this many stored values ARPACK's hundreds of passes are slower than a few block passes.
MOST_EXACT = 5_000_000
# More passes resolve the weak components that rare cell types live in; each costs two sparse products.
_FEWEST_PASSES = 4
_MOST_PASSES = 7
# The passes visit about this many counts in all. More counts lift a cell type above the noise, and it is found sooner.
_VISITED = 150_000_000


def exact_axes(matrix: sparse.csr_matrix, count: int, *, centre: bool, seed: int) -> np.ndarray:
    """Features by `count` right singular vectors, by ARPACK. Empty rows are ignored."""
    from sklearn.decomposition import PCA, TruncatedSVD

    matrix = matrix[np.diff(matrix.indptr) > 0]
    count = min(count, min(matrix.shape) - 1)
    model = (
        PCA(count, svd_solver="arpack", random_state=seed)
        if centre
        else TruncatedSVD(count, algorithm="arpack", random_state=seed)
    )
    return np.ascontiguousarray(signed(model.fit(matrix).components_.T), np.float32)


def krylov_axes(
    pattern: SparseRows, column_weights: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the pattern with weighted columns and rows of unit length, and the rows on those axes.

    This is block Lanczos on X X'. Unlike subspace iteration it keeps every block, so each pass gains more. The blocks
    are as tall as the cells are many, which makes them cheap to orthogonalise.
    """
    squares = (column_weights**2).astype(np.float32)
    scale = np.maximum(pattern.weighted_sums(squares)[:, None], 1e-12) ** -0.5
    count = min(count, len(scale) - 1, int(np.count_nonzero(column_weights)) - 1)
    width = min(-(-(count) // PANEL) * PANEL, len(scale))
    passes = min(int(np.clip(_VISITED // pattern.row_sums().sum(), _FEWEST_PASSES, _MOST_PASSES)), len(scale) // width)
    room = np.empty((2, passes * width, len(scale)))
    basis = room[0, :0].T
    block = np.random.default_rng(seed).normal(size=(len(scale), width))
    gram = pattern.gram(squares, width)
    for _ in progress(range(passes), "Decomposing"):
        for _twice in range(2):
            block = block - basis @ (basis.T @ block)
            variances, directions = np.linalg.eigh(block.T @ block)
            kept = variances > 1e-12 * variances[-1]
            block = block @ (directions[:, kept] / np.sqrt(variances[kept]))
        new = slice(basis.shape[1], basis.shape[1] + block.shape[1])
        room[0, new] = block.T
        block = (scale * gram(scale * block)).astype(float)
        room[1, new] = block.T
        basis, images = (each[: new.stop].T for each in room)
    vectors = np.linalg.eigh(basis.T @ images)[1][:, ::-1][:, :count]
    del gram
    axes = pattern.transposed_times(scale * (basis @ vectors)) * column_weights.astype(np.float32)[:, None]
    sizes = signs(axes) * np.sqrt(np.maximum(np.einsum("ij,ij->j", axes, axes), 1e-24))
    return axes / sizes, (images @ vectors / sizes).astype(np.float32)
