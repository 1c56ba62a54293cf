"""The objectives, through moments: no Gram matrix is formed."""

import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import moment
from .._utils.docstrings import shared_parameters
from ._plan import Plan, as_plan
from ._problem import Problem, as_points


def weak_value(problem: Problem, barycenters: np.ndarray) -> float:
    """J_w plus the ridge term, at the given conditional means."""
    # ||xx' - mm'||^2 from the triangular factor of [x m]. The textbook sum of three squared moments
    # cancels to 1e-16 at best; this keeps a zero objective at 1e-32.
    root = np.sqrt(problem.a)[:, None]
    factor = np.linalg.qr(root * np.hstack([problem.x, barycenters]), mode="r")
    left, right = np.hsplit(factor, [problem.x.shape[1]])
    return float(((left @ left.T - right @ right.T) ** 2).sum() + problem.ridge * (right**2).sum())


def ordinary_value(problem: Problem, cross: np.ndarray) -> float:
    """J_IGW of a plan whose cross moment is `cross`."""
    value = (problem.source_moment**2).sum() + (problem.target_moment**2).sum() - 2 * (cross**2).sum()
    return max(float(value), 0.0)


def problem_of(x: ArrayLike, y: ArrayLike, plan: Plan | ArrayLike, ridge: float = 0.0) -> tuple[Problem, Plan]:
    """The problem whose masses are the plan's marginals."""
    x = as_points(x, "x")
    y = as_points(y, "y")
    plan = as_plan(plan, (len(x), len(y)))
    a, b = plan.marginals()
    if (a <= 0).any() or abs(a.sum() - 1) > 1e-6:
        raise ValueError("The plan must sum to 1 and give every source point some mass; rescale it or drop rows.")
    return Problem(x, y, a, b, ridge), plan


@shared_parameters
def weak_objective(x: ArrayLike, y: ArrayLike, plan: Plan | ArrayLike, *, ridge: float = 0.0) -> float:
    r"""The barycentric weak objective of a plan.

    .. math::
        J_{w,\varepsilon}(P) = \sum_{i,k} a_i a_k (\langle x_i, x_k\rangle - \langle m_i, m_k\rangle)^2
        + \varepsilon \sum_i a_i \lVert m_i\rVert^2

    Here :math:`a` holds the plan's row sums and :math:`m_i` is the mean of `y` under row :math:`i`.

    Parameters
    ----------
    $points
    $plan
    $ridge

    Examples
    --------
    >>> weak_objective([[1.0], [-1.0]], [[2.0], [-2.0]], [[0.375, 0.125], [0.125, 0.375]]) < 1e-30
    True
    """
    problem, plan = problem_of(x, y, plan, ridge)
    return weak_value(problem, plan.pull(problem.y))


@shared_parameters
def igw_objective(x: ArrayLike, y: ArrayLike, plan: Plan | ArrayLike) -> float:
    r"""The ordinary inner-product Gromov-Wasserstein objective of a plan.

    .. math:: J_{IGW}(P) = \sum_{i,k,j,l} (\langle x_i, x_k\rangle - \langle y_j, y_l\rangle)^2 P_{ij} P_{kl}

    Parameters
    ----------
    $points
    $plan

    Examples
    --------
    >>> igw_objective([[1.0], [-1.0]], [[2.0], [-2.0]], [[0.5, 0.0], [0.0, 0.5]])
    9.0
    """
    problem, plan = problem_of(x, y, plan)
    return ordinary_value(problem, moment(problem.x, problem.a, plan.pull(problem.y)))
