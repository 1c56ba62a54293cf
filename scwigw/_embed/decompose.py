"""Leading singular vectors of a sparse matrix that is held in blocks of rows."""

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA, TruncatedSVD

from .._messages import progress
from .._numerics import in_parallel

# Past this many stored values ARPACK's hundreds of passes cost minutes, and a few block passes serve as well.
_MOST_EXACT = 20_000_000
_PASSES = 6
_SPARE = 12


def leading_axes(blocks: list[sparse.csr_matrix], count: int, *, centre: bool, exact: bool, seed: int) -> np.ndarray:
    """Features by `count` right singular vectors, with their largest entry positive. Empty rows are ignored."""
    rows = sum(np.count_nonzero(np.diff(block.indptr)) for block in blocks)
    count = min(count, int(rows) - 1, blocks[0].shape[1] - 1)
    if exact or centre or sum(block.nnz for block in blocks) <= _MOST_EXACT:
        matrix = sparse.vstack([block[np.diff(block.indptr) > 0] for block in blocks], format="csr")
        model = (
            PCA(count, svd_solver="arpack", random_state=seed)
            if centre
            else TruncatedSVD(count, algorithm="arpack", random_state=seed)
        )
        axes = model.fit(matrix).components_.T
    else:
        axes = _subspace_iteration(blocks, count, np.random.default_rng(seed))
    return np.ascontiguousarray(axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)]), dtype=np.float32)


def _subspace_iteration(blocks: list[sparse.csr_matrix], count: int, rng: np.random.Generator) -> np.ndarray:
    """Randomised SVD. scikit-learn's would need the blocks joined in one more copy, and runs on one core."""

    def gram_times(basis: np.ndarray) -> np.ndarray:
        basis = np.ascontiguousarray(basis, dtype=np.float32)
        return sum(in_parallel(lambda block: block.T @ (block @ basis), blocks), np.zeros(basis.shape))

    image = rng.normal(size=(blocks[0].shape[1], count + _SPARE))
    for _ in progress(range(_PASSES), "Decomposing"):
        image = gram_times(np.linalg.qr(image)[0])
    return np.linalg.svd(image, full_matrices=False)[0][:, :count]
