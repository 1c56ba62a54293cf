"""Bringing a factorised plan to its marginals."""

from dataclasses import replace

import numpy as np

from .._numerics import in_parallel, spans
from ._kernel import BLOCK_ROWS, exp_in_place, rescale, sweep
from ._plan import BLOCK_ENTRIES, FactoredPlan

# Up to this many entries (24 MB) the exponentials are kept between scalings; past it they are recomputed.
_KEPT_ENTRIES = 6_000_000
# Rows are split by size alone, so that the sums do not depend on the number of cores.
_TASK_ENTRIES = 1_000_000
_MOST_TASKS = 16
_EMPTY_COLUMN = 1e-300


class Scaler:
    """Sinkhorn scaling of the rows a[i] * softmax_j(v[j] + <w[i], y[j]>) towards the column sums b."""

    def __init__(self, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        n = len(a)
        p = len(b)
        # With the squared length as one more coordinate, the rows' variances come with their means.
        self._a = a
        self._b = b
        self._y = np.ascontiguousarray(np.column_stack([y, (y**2).sum(axis=1)]), np.float32)
        self._w = np.zeros((n, self._y.shape[1]), np.float32)
        self._tasks = spans(n, -(-n // min(max(n * p // _TASK_ENTRIES, 1), _MOST_TASKS)))
        self._kept = np.empty((n, p), np.float32) if n * p <= _KEPT_ENTRIES else None

    def __call__(self, w: np.ndarray, v: np.ndarray, scalings: int) -> tuple[np.ndarray, ...]:
        """Return the change to `v`; then the rows' means and variances and the column sums, before the last scaling."""
        self._w[:, :-1] = w
        scale = np.ones(len(v), np.float32)
        v = v.astype(np.float32)
        moments = np.empty(self._w.shape)
        for scaling in range(scalings):
            columns = self._sweep(v, scale, scaling == 0, moments if scaling == scalings - 1 else moments[:0])
            rescale(scale, self._b, columns)
        means = np.ascontiguousarray(moments[:, :-1])
        return np.log(scale), means, moments[:, -1] - np.einsum("ij,ij->i", means, means), columns

    def _sweep(self, v: np.ndarray, scale: np.ndarray, fresh: bool, means: np.ndarray) -> np.ndarray:
        # On a small plan, handing out the work would take as long as doing it.
        if len(self._tasks) == 1 and self._kept is not None:
            return sweep(self._w, self._a, self._y, v, scale, self._kept, fresh, means) + _EMPTY_COLUMN

        def task(span: slice) -> np.ndarray:
            height = min(BLOCK_ROWS, span.stop - span.start, 1 + _KEPT_ENTRIES // len(v))
            rows = np.empty((height, len(v)), np.float32) if self._kept is None else self._kept[span]
            refill = fresh or self._kept is None
            return sweep(self._w[span], self._a[span], self._y, v, scale, rows, refill, means[span])

        return sum(in_parallel(task, self._tasks), np.full(len(v), _EMPTY_COLUMN))


def feasible_plan(w: np.ndarray, v: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> FactoredPlan:
    """Normalise the rows in float64, shrink overfull columns, and spread what is missing as one rank-one term."""

    def log_sums(span: slice) -> np.ndarray:
        block, top = _shifted_exponentials(w[span], y, v)
        return top + np.log(block.sum(axis=1))

    u = np.log(a) - np.concatenate(list(in_parallel(log_sums, spans(len(w), BLOCK_ENTRIES // len(y)))))
    plan = FactoredPlan(u, v, w, y, np.zeros(len(a)), np.zeros(len(b)))

    def shrink(span: slice, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sums = block.sum(axis=1)
        factor = b[span] / np.maximum(sums, b[span])
        return factor, factor * sums, factor @ block

    factors = []
    columns = []
    rows = np.zeros(len(a))
    for factor, column, row in plan._stream(shrink):
        factors.append(factor)
        columns.append(column)
        rows += row
    r = np.maximum(a - rows, 0)
    c = np.maximum(b - np.concatenate(columns), 0)
    return replace(plan, v=v + np.log(np.concatenate(factors)), r=r, c=c / max(c.sum(), 1e-300))


def _shifted_exponentials(left: np.ndarray, right: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(offsets[j] + <left[i], right[j]> - top[i]), and the largest exponents `top`."""
    block = left @ right.T
    block += offsets
    top = block.max(axis=1)
    zeros = np.zeros(len(right))
    exp_in_place(block, -top, zeros, top, zeros)
    return block, top
