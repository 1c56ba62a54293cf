"""The weak optimal transport block at fixed A and B."""

import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import refuse_dense
from .._utils.docstrings import shared_parameters
from .._utils.threads import serial_blas
from ._descent import FastSettings, Model, descend
from ._paper import linear_ot
from ._problem import Problem, Result, as_matrix


@shared_parameters
def weak_ot(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    A: ArrayLike,
    B: ArrayLike,
    ridge: float = 1e-4,
    settings: FastSettings | None = None,
) -> Result:
    r"""Solve the convex weak transport problem inside wIGW, at fixed `A` and positive semidefinite `B`.

    .. math:: f_{A,B}(P) = \sum_i a_i \left[m_i^\top (2B + \varepsilon I) m_i - 4 x_i^\top A m_i\right]

    The result's `gap` is a duality gap: the minimum lies between `objective - gap` and `objective`. With
    A = B = I / 2 and no ridge, this is quadratic weak transport less the source's second moment.

    Parameters
    ----------
    $points
    $masses
    A, B
        The fixed matrices of the formula.
    $ridge
    settings
        The solver's settings.

    Examples
    --------
    >>> result = weak_ot([[1.0], [-1.0]], [[2.0], [-2.0]], A=[[0.5]], B=[[0.5]], ridge=0.0)
    >>> result.barycenters.round(2).ravel().tolist(), result.gap < 0.01
    ([1.0, -1.0], True)
    """
    problem = Problem.checked(x, y, a, b, ridge)
    dx = problem.x.shape[1]
    dy = problem.y.shape[1]
    cross = as_matrix(A, (dx, dy), "A")
    second = as_matrix(B, (dy, dy), "B")
    if not np.allclose(second, second.T) or np.linalg.eigvalsh(second)[0] < -1e-12 * np.abs(second).max():
        raise ValueError("B must be symmetric and positive semidefinite, or the problem is not convex.")
    refuse_dense(len(problem.x), len(problem.y), "The duality gap needs it; subsample the points.")
    curvature = 2 * second + ridge * np.eye(dy)
    pull = 4 * problem.x @ cross

    def model(barycenters: np.ndarray, _iteration: int = 0) -> Model:
        value = float(problem.a @ ((barycenters @ curvature - pull) * barycenters).sum(axis=1))
        return Model(value, cross, second, abs(value))

    with serial_blas():
        plan, history, converged, message = descend(problem, model, settings or FastSettings(tol=1e-5))
    barycenters = plan.pull(problem.y)
    gradient = 2 * barycenters @ curvature - pull
    cost = gradient @ problem.y.T
    gap = problem.a @ (gradient * barycenters).sum(axis=1) - np.vdot(cost, linear_ot(cost, problem.a, problem.b))
    value = model(barycenters).value
    return Result(plan, value, barycenters, cross, second, history, converged, message, gap=max(float(gap), 0.0))
