"""Products of a sparse matrix of ones with a dense panel, which need additions alone.

X is CSR with sorted 32-bit indices, which the caller has checked against its width.
"""

import threading
from collections.abc import Callable
from functools import cache

import numpy as np

from .._messages import log
from .compiling import compiled

#: The columns that one product takes: two AVX-512 registers, or four of AVX2.
PANEL = 32
_CHOOSING = threading.Lock()


def add_rows(
    indptr: np.ndarray, indices: np.ndarray, cells: np.ndarray, features: np.ndarray, transposed: bool
) -> None:
    """cells += X features, or if `transposed` features += X' cells."""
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
