"""Martingale gluing and convex order."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._numerics import Landmarks
from ._plan import Plan, as_plan
from ._problem import Problem, as_points

_MOST_PAIRS = 250_000


@dataclass(frozen=True, eq=False)
class Gluing:
    """A plan split into its barycentric map and a martingale kernel."""

    #: The distinct barycenters: the support of the projection law, which lies below the target in convex order.
    points: np.ndarray
    #: The masses of the projection law.
    masses: np.ndarray
    #: For each source point, its row in `points`.
    member: np.ndarray
    #: For each of `points`, a probability distribution over the targets.
    kernel: np.ndarray
    #: The glued plan: each source point's mass times its row of `kernel`.
    plan: np.ndarray
    #: The largest distance, by coordinate, between a source point's barycenter and the mean of its kernel row.
    residual: float


def glue(y: ArrayLike, plan: Plan | ArrayLike, *, tol: float = 1e-9) -> Gluing:
    """Merge the rows of `plan` whose barycenters over the targets `y` lie within `tol` of each other.

    Parameters
    ----------
    y
        The target points, one in each row.
    plan
        The coupling, source by target points: an array or a :class:`Plan`.
    tol
        The distance within which barycenters count as one.

    Examples
    --------
    >>> gluing = glue([[-1.0], [0.0], [1.0]], [[0.25, 0.0, 0.25], [0.0, 0.5, 0.0]])
    >>> gluing.points.tolist(), gluing.kernel.tolist()
    ([[0.0]], [[0.25, 0.5, 0.25]])
    """
    y = as_points(y, "y")
    dense = as_plan(plan).to_dense()
    if dense.shape[1] != len(y):
        raise ValueError(f"The plan must have a column for each of the {len(y)} targets; got {dense.shape[1]}.")
    a = dense.sum(axis=1)
    if (a <= 0).any():
        raise ValueError("Every row of the plan needs some mass; drop the empty rows.")
    barycenters = dense @ y / a[:, None]
    close = KDTree(barycenters).query_pairs(tol, output_type="ndarray")
    links = sparse.coo_matrix((np.ones(len(close)), close.T), shape=(len(a), len(a)))
    law = Landmarks.of_groups(barycenters, a, connected_components(links, directed=False)[1])
    kernel = np.zeros((len(law.masses), len(y)))
    np.add.at(kernel, law.member, dense / law.masses[law.member, None])
    residual = float(np.abs((kernel @ y)[law.member] - barycenters).max())
    return Gluing(law.points, law.masses, law.member, kernel, a[:, None] * kernel[law.member], residual)


def in_convex_order(
    x: ArrayLike, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None, *, tol: float = 1e-7
) -> bool:
    """Whether (`y`, `b`) is a mean-preserving spread of (`x`, `a`).

    By Strassen's theorem it is, if and only if some plan has the barycenters `x`. A linear program finds the
    plan that misses them least; `tol` bounds that miss, relative to the points' extent.

    Parameters
    ----------
    x, y
        The source and the target points, one in each row.
    a, b
        Their masses; by default all equal.
    tol
        The largest miss that still counts.

    Examples
    --------
    >>> in_convex_order([[0.0]], [[-1.0], [1.0]]), in_convex_order([[-1.0], [1.0]], [[0.0]])
    (True, False)
    """
    problem = Problem.checked(x, y, a, b)
    (n, dims) = problem.x.shape
    p = len(problem.y)
    if problem.y.shape[1] != dims:
        raise ValueError(f"Convex order compares laws in one space; got {dims} and {problem.y.shape[1]} dimensions.")
    if n * p > _MOST_PAIRS:
        raise ValueError(f"The test takes at most {_MOST_PAIRS:,} pairs of points, not {n * p:,}; subsample them.")
    extent = max(np.abs(problem.x).max(), np.abs(problem.y).max()) or 1.0
    rows = sparse.eye(n)
    miss = sparse.eye(n * dims)
    constraints = sparse.bmat(
        [
            [sparse.kron(rows, np.ones((1, p))), None, None],
            [sparse.kron(np.ones((1, n)), sparse.eye(p)), None, None],
            [sparse.kron(rows, problem.y.T / extent), miss, -miss],
        ]
    )
    totals = np.concatenate([problem.a, problem.b, (problem.a[:, None] * problem.x).ravel() / extent])
    solution = linprog(np.r_[np.zeros(n * p), np.ones(2 * n * dims)], A_eq=constraints, b_eq=totals)
    if not solution.success:
        raise RuntimeError(f"The linear program failed: {solution.message}")
    return bool(solution.fun <= tol)
