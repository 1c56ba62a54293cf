"""Couplings that are read in blocks of columns, so that none needs n x p memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._utils.arrays import refuse_dense
from .._utils.threads import in_parallel, spans
from ._kernel import exp_in_place, largest_in_rows

Out = TypeVar("Out")
BLOCK_ENTRIES = 250_000


class Plan(ABC):
    """A coupling of n source points (rows) with p target points (columns)."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of source and target points."""

    @abstractmethod
    def _columns(self, targets: slice | np.ndarray) -> np.ndarray:
        """The chosen columns, transposed: one row for each target."""

    def _stream(self, work: Callable[[slice, np.ndarray], Out]) -> Iterator[Out]:
        n, p = self.shape
        return in_parallel(lambda span: work(span, self._columns(span)), spans(p, max(BLOCK_ENTRIES // n, 16)))

    def _restricted(self, targets: np.ndarray) -> Plan:
        """The plan's chosen columns, still not built."""
        return _ColumnsOf(self, targets)

    def _left(self, values: Any) -> np.ndarray:
        """P' values."""
        return np.concatenate(list(self._stream(lambda _, block: block @ values)))

    def _right(self, values: np.ndarray) -> np.ndarray:
        """P values."""
        total = np.zeros((self.shape[0], values.shape[1]))
        for part in self._stream(lambda span, block: block.T @ values[span]):
            total += part
        return total

    def to_dense(self) -> np.ndarray:
        """The whole n x p matrix; refused past 200 million entries."""
        refuse_dense(*self.shape, "Use push, pull or top_k, which stream.")
        dense = np.empty(self.shape)
        for span, block in self._stream(lambda span, block: (span, block)):
            dense[:, span] = block.T
        return dense

    def marginals(self) -> tuple[np.ndarray, np.ndarray]:
        """Row sums and column sums."""
        n, p = self.shape
        return self._right(np.ones((p, 1)))[:, 0], self._left(np.ones((n, 1)))[:, 0]

    def push(self, values: ArrayLike) -> np.ndarray:
        """For each target point, the mean of the source `values` (n or n x k) that it is coupled to.

        Parameters
        ----------
        values
            A value or a row for each source point.
        """
        return _conditional_mean(self._left, values, self.shape[0], "source")

    def pull(self, values: ArrayLike) -> np.ndarray:
        """For each source point, the mean of the target `values` (p or p x k) that it is coupled to.

        Parameters
        ----------
        values
            A value or a row for each target point.
        """
        return _conditional_mean(self._right, values, self.shape[1], "target")

    def top_k(self, k: int) -> sparse.csr_matrix:
        """The `k` largest entries of each column, as a sparse n x p matrix. Ties go to the earlier source.

        Parameters
        ----------
        k
            How many entries each column keeps.
        """
        if k < 1:
            raise ValueError(f"k must be at least 1; got {k}.")
        k = min(k, self.shape[0])
        rows, masses = map(np.concatenate, zip(*self._stream(lambda _, block: self._best(block, k)), strict=True))
        return self._as_sparse(rows, masses)

    @staticmethod
    def _best(block: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return largest_in_rows(np.ascontiguousarray(block), k)

    def _as_sparse(self, rows: np.ndarray, masses: np.ndarray) -> sparse.csr_matrix:
        starts = np.arange(0, rows.size + 1, rows.shape[1])
        matrix = sparse.csc_matrix((masses.ravel(), rows.ravel(), starts), shape=self.shape).tocsr()
        matrix.eliminate_zeros()
        return matrix


def _conditional_mean(apply: Callable[[np.ndarray], np.ndarray], values: Any, length: int, side: str) -> np.ndarray:
    values = values.toarray() if sparse.issparse(values) else np.asarray(values, dtype=np.float64)
    if values.ndim not in (1, 2) or len(values) != length:
        raise ValueError(f"values must have one row for each of the {length} {side} points; got {values.shape}.")
    sums = apply(np.column_stack([values, np.ones(length)]))
    with np.errstate(invalid="ignore"):  # a point without mass has no mean
        means = sums[:, :-1] / sums[:, -1:]
    return means[:, 0] if values.ndim == 1 else means


@dataclass(frozen=True, eq=False)
class _ColumnsOf(Plan):
    whole: Plan
    targets: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], len(self.targets)

    def _columns(self, targets: slice | np.ndarray) -> np.ndarray:
        return self.whole._columns(self.targets[targets])


@dataclass(frozen=True, eq=False)
class MatrixPlan(Plan):
    """A coupling held entry by entry."""

    matrix: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def _columns(self, targets: slice | np.ndarray) -> np.ndarray:
        return self.matrix[:, targets].T


@dataclass(frozen=True, eq=False)
class FactoredPlan(Plan):
    """P[i, j] = exp(u[i] + v[j] + <w[i], y[j]>) + r[i] c[j]; the last term repairs the marginals."""

    u: np.ndarray
    v: np.ndarray
    w: np.ndarray
    y: np.ndarray
    r: np.ndarray
    c: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.u), len(self.v)

    def _columns(self, targets: slice | np.ndarray) -> np.ndarray:
        block = self.y[targets] @ self.w.T
        exp_in_place(block, self.v[targets], self.u, self.c[targets], self.r)
        return block


@dataclass(frozen=True, eq=False)
class BlockPlan(Plan):
    """P[i, j] = exp(u[i] + v[j, block[i]] + <w[i], y[j]>): each block of rows has column sums of its own."""

    u: np.ndarray
    v: np.ndarray
    w: np.ndarray
    y: np.ndarray
    block: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.u), len(self.v)

    def _columns(self, targets: slice | np.ndarray) -> np.ndarray:
        columns = self.y[targets] @ self.w.T
        columns += self.v[targets][:, self.block]
        zeros = np.zeros(len(columns))
        exp_in_place(columns, zeros, self.u, zeros, self.u)
        return columns


@dataclass(frozen=True, eq=False)
class GroupedPlan(Plan):
    """Source point i takes the part `share[i]` of row `group[i]` of a smaller plan."""

    coarse: Plan
    group: np.ndarray
    share: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.group), self.coarse.shape[1]

    def _columns(self, targets: slice | np.ndarray) -> np.ndarray:
        return self.coarse._columns(targets)[:, self.group] * self.share

    def _restricted(self, targets: np.ndarray) -> Plan:
        return GroupedPlan(self.coarse._restricted(targets), self.group, self.share)

    def _left(self, values: Any) -> np.ndarray:
        members = (self.share, (self.group, np.arange(len(self.group))))
        return self.coarse._left(sparse.csr_matrix(members, shape=(self.coarse.shape[0], len(self.group))) @ values)

    def _right(self, values: np.ndarray) -> np.ndarray:
        return self.coarse._right(values)[self.group] * self.share[:, None]

    def top_k(self, k: int) -> sparse.csr_matrix:
        if k < 1:
            raise ValueError(f"k must be at least 1; got {k}.")
        k = min(k, len(self.group))
        # The k best points lie among the k first members of the k groups with the heaviest members.
        order = np.lexsort((-self.share, self.group))
        rank = np.arange(len(order)) - np.searchsorted(self.group[order], self.group[order])
        leaders = np.full((self.coarse.shape[0], k), -1)
        leaders[self.group[order][rank < k], rank[rank < k]] = order[rank < k]
        shares = np.where(leaders >= 0, self.share[leaders], 0.0)

        def best(_: slice, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            groups = self._best(block * shares[:, 0], min(k, len(leaders)))[0]
            masses = np.take_along_axis(block, groups, axis=1)[:, :, None] * shares[groups]
            chosen, masses = self._best(masses.reshape(len(block), -1), k)
            return np.take_along_axis(leaders[groups].reshape(len(block), -1), chosen, axis=1).clip(0), masses

        rows, masses = map(np.concatenate, zip(*self.coarse._stream(best), strict=True))
        return self._as_sparse(rows, masses)


def as_plan(plan: Plan | ArrayLike, shape: tuple[int, int] | None = None) -> Plan:
    """Wrap a matrix, and check that the plan fits the points."""
    if not isinstance(plan, Plan):
        matrix = plan.toarray() if sparse.issparse(plan) else np.asarray(plan, dtype=np.float64)  # type: ignore[union-attr]
        if matrix.ndim != 2 or not (np.isfinite(matrix).all() and (matrix >= 0).all()):
            raise ValueError("A plan must be a matrix that is finite and not negative.")
        plan = MatrixPlan(matrix)
    if shape is not None and plan.shape != shape:
        raise ValueError(f"The plan must have shape {shape}, source by target points; got {plan.shape}.")
    return plan
