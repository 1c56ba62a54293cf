"""The paper's theory on a given plan: its relations between conditional laws, gluing, and the ridge's guarantee."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._utils.arrays import refuse_dense
from .._utils.docstrings import shared_parameters
from .._utils.groups import Landmarks
from ._objectives import problem_of
from ._paper import linear_ot
from ._plan import Plan, as_plan
from ._problem import Problem, as_points

Relation = Literal["barycentric", "max_covariance", "w2", "kernel", "mmd", "average"]
Pairwise = Callable[[np.ndarray, np.ndarray], np.ndarray]
_MOST_NESTED = 500
_MOST_PAIRS = 250_000


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left @ right.T


@shared_parameters
def weak_gw_objective(
    x: ArrayLike,
    y: ArrayLike,
    plan: Plan | ArrayLike,
    *,
    relation: Relation = "barycentric",
    source_kernel: Pairwise = _inner,
    target_kernel: Pairwise = _inner,
) -> float:
    """The mean squared difference between how two source points relate and how their rows of `plan` do.

    This evaluates a plan. Only the barycentric relation has a solver, :func:`wigw`.

    ====================  ==========================  =====================================================
    `relation`            two source points           their two conditional laws
    ====================  ==========================  =====================================================
    `"barycentric"`       inner product               inner product of the means
    `"max_covariance"`    inner product               largest mean inner product over their couplings
    `"w2"`                distance                    2-Wasserstein distance
    `"kernel"`            `source_kernel`             inner product of the `target_kernel` mean embeddings
    `"mmd"`               `source_kernel` distance    maximum mean discrepancy under `target_kernel`
    `"average"`           `source_kernel`             `target_kernel`, the loss averaged: ordinary GW
    ====================  ==========================  =====================================================

    A kernel takes two arrays of points and returns the matrix of its values; the default is the inner product.

    Parameters
    ----------
    $points
    $plan
    relation
        One of those in the table.
    source_kernel, target_kernel
        The kernels of a relation that takes them.

    Examples
    --------
    >>> weak_gw_objective([[1.0], [-1.0]], [[2.0], [-2.0]], [[0.5, 0.0], [0.0, 0.5]], relation="w2")
    2.0
    """
    if relation not in get_args(Relation):
        raise ValueError(f"relation must be one of {', '.join(get_args(Relation))}; got {relation!r}.")
    if relation not in ("kernel", "mmd", "average") and (source_kernel, target_kernel) != (_inner, _inner):
        raise ValueError(f'relation={relation!r} takes no kernel; use "kernel", "mmd" or "average".')
    problem, plan = problem_of(x, y, plan)
    x = problem.x
    y = problem.y
    a = problem.a
    refuse_dense(*(max(plan.shape),) * 2, "Subsample, or use weak_objective, which needs no Gram matrix.")
    laws = plan.to_dense() / a[:, None]
    source = source_kernel(x, x)
    target = target_kernel(y, y)
    related = _max_covariances(laws, target) if relation in ("max_covariance", "w2") else laws @ target @ laws.T

    if relation == "w2":
        source = cdist(x, x)
        related = _distances(related)
    elif relation == "mmd":
        source = _distances(source)
        related = _distances(related)
    losses = (source - related) ** 2
    if relation == "average":
        losses += laws @ target**2 @ laws.T - related**2
    return float(a @ losses @ a)


def _distances(products: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.add.outer(products.diagonal(), products.diagonal()) - 2 * products, 0))


def _max_covariances(laws: np.ndarray, gram: np.ndarray) -> np.ndarray:
    if len(laws) > _MOST_NESTED:
        raise ValueError(f"This relation solves a transport problem a pair; use at most {_MOST_NESTED} source points.")
    covariances = np.empty((len(laws), len(laws)))
    for i, k in combinations_with_replacement(range(len(laws)), 2):
        products = gram[np.ix_(laws[i] > 0, laws[k] > 0)]
        coupling = linear_ot(-products, laws[i][laws[i] > 0], laws[k][laws[k] > 0])
        covariances[i, k] = covariances[k, i] = np.vdot(coupling, products)
    return covariances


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


@shared_parameters
def glue(y: ArrayLike, plan: Plan | ArrayLike, *, tol: float = 1e-9) -> Gluing:
    """Merge the rows of `plan` whose barycenters over the targets `y` lie within `tol` of each other.

    Parameters
    ----------
    y
        The target points, one in each row.
    $plan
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


@shared_parameters
def in_convex_order(
    x: ArrayLike, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None, *, tol: float = 1e-7
) -> bool:
    """Whether (`y`, `b`) is a mean-preserving spread of (`x`, `a`).

    By Strassen's theorem it is, if and only if some plan has the barycenters `x`. A linear program finds the
    plan that misses them least; `tol` bounds that miss, relative to the points' extent.

    Parameters
    ----------
    $points
    $masses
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


@dataclass(frozen=True)
class RidgeGuarantee:
    """What the projected A-B iteration is proved to do. Outside the regime, `step` and `rate` are NaN."""

    #: Twice the largest eigenvalue of the source's second moment; the ridge has to exceed it.
    threshold: float
    #: Whether it does.
    holds: bool
    #: The modulus of strong monotonicity of the saddle operator.
    alpha: float
    #: Its Lipschitz constant, L.
    lipschitz: float
    #: The common step for A and B with the best proved rate, alpha / L^2. Any step below twice this contracts.
    step: float
    #: q, the factor by which that step shrinks the distance to the saddle point.
    rate: float
    #: The oracle error for an inner suboptimality of 1.
    error_scale: float

    def oracle_error(self, suboptimality: float) -> float:
        """Bound on the error of the saddle operator when the weak OT block is solved to `suboptimality`.

        Parameters
        ----------
        suboptimality
            How far the inner objective may lie above its minimum.
        """
        return self.error_scale * float(np.sqrt(suboptimality))

    def distance_bound(self, distance: float, iterations: int, suboptimality: float = 0.0) -> float:
        """Bound on the distance to the saddle point after `iterations` steps from `distance` away.

        Parameters
        ----------
        distance
            From the start to the saddle point.
        iterations
            The number of outer steps.
        suboptimality
            As in :meth:`oracle_error`.
        """
        decay = self.rate**iterations
        return decay * distance + self.step * (1 - decay) / (1 - self.rate) * self.oracle_error(suboptimality)


def ridge_threshold(problem: Problem) -> float:
    return 2 * float(np.linalg.eigvalsh(problem.source_moment)[-1])


@shared_parameters
def ridge_guarantee(
    x: ArrayLike, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None, *, ridge: float
) -> RidgeGuarantee:
    """Say whether `ridge` makes the outer problem convex-concave, and how fast its iteration then contracts.

    Parameters
    ----------
    $points
    $masses
    $ridge

    Examples
    --------
    >>> guarantee = ridge_guarantee([[1.0], [-1.0]], [[1.0], [-1.0]], ridge=4.0)
    >>> guarantee.threshold, guarantee.holds, guarantee.alpha
    (2.0, True, 2.0)
    """
    problem = Problem.checked(x, y, a, b, ridge)
    if ridge == 0:
        raise ValueError("The guarantee needs a positive ridge.")
    threshold = ridge_threshold(problem)
    moments = np.array([threshold / 2, problem.radius_b])
    alpha = min(4 - 4 * threshold / ridge, 2.0)
    lipschitz = float(np.linalg.norm(np.diag([4.0, 2.0]) + 8 / ridge * np.sqrt(np.outer(moments, moments)), 2))
    holds = ridge > threshold
    step = alpha / lipschitz**2 if holds else np.nan
    rate = float(np.sqrt(1 - step * alpha))
    return RidgeGuarantee(threshold, holds, alpha, lipschitz, step, rate, 4 * float(np.sqrt(moments.sum() / ridge)))
