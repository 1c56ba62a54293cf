"""Ordinary inner-product Gromov-Wasserstein transport."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import refuse_dense
from ._objectives import ordinary_value
from ._paper import linear_ot, repair
from ._plan import MatrixPlan, Plan, as_plan
from ._problem import Problem, Result, as_history
from ._search import starting_matrix

_ABSOLUTE_TOL = 1e-11


def igw(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    method: Literal["envelope", "pot"] = "envelope",
    init: Literal["search", "identity", "product"] | ArrayLike = "search",
    init_plan: Plan | ArrayLike | None = None,
    max_iter: int = 100,
    tol: float = 1e-9,
    random_state: int = 0,
) -> Result:
    """Couple two point clouds by ordinary inner-product Gromov-Wasserstein transport.

    Minimises :func:`igw_objective` locally, on a dense plan. The result's `gap` is the Frank-Wolfe gap, which
    is zero at a stationary plan.

    Parameters
    ----------
    x, y, a, b
        As in :func:`wigw`.
    method
        `"envelope"` alternates exact transport under the cost -4 x'Ay with A = X'PY. `"pot"` runs POT's
        Gromov-Wasserstein solver on the two Gram matrices.
    init
        The first A, as in :func:`wigw`, or `"product"` to start from the product plan.
    init_plan
        A plan to start from, in place of `init`.
    max_iter, tol
        The most iterations, and the relative gain in the objective below which they stop.
    random_state
        Seed of the search.

    Examples
    --------
    >>> x = [[1.0, 0.0], [-0.6, 0.5], [-0.4, -0.5]]
    >>> igw(x, [[-b, a] for a, b in x]).plan.to_dense().argmax(axis=0).tolist()
    [0, 1, 2]
    """
    problem = Problem.checked(x, y, a, b)
    n = len(problem.x)
    p = len(problem.y)
    if method not in ("envelope", "pot"):
        raise ValueError(f'method must be "envelope" or "pot"; got {method!r}.')
    if max_iter < 1:
        raise ValueError(f"max_iter must be at least 1; got {max_iter}.")
    refuse_dense(*((n, p) if method == "envelope" else (max(n, p),) * 2), "Use wigw, which streams, or subsample.")

    if init_plan is not None:
        plan = as_plan(init_plan, (n, p)).to_dense()
        if max(np.abs(plan.sum(axis=1) - problem.a).max(), np.abs(plan.sum(axis=0) - problem.b).max()) > 1e-8:
            raise ValueError("init_plan must have the marginals a and b; rescale it, or pass its own marginals.")
        plan = repair(plan, problem.a, problem.b)
    elif isinstance(init, str) and init == "product":
        plan = np.outer(problem.a, problem.b)
    else:
        plan = _best_response(problem, starting_matrix(problem, init, random_state, _refine))
    return (_envelope if method == "envelope" else _pot)(problem, plan, max_iter, tol)


def _best_response(problem: Problem, A: np.ndarray) -> np.ndarray:
    return linear_ot(-4 * problem.x @ A @ problem.y.T, problem.a, problem.b)


def _refine(problem: Problem, start: np.ndarray) -> Result:
    return _envelope(problem, _best_response(problem, start), 100, 1e-9)


def _linearise(problem: Problem, plan: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
    """The objective and Frank-Wolfe gap of a plan, and the best response to it."""
    A = problem.x.T @ plan @ problem.y
    response = _best_response(problem, A)
    gap = 4 * float(np.vdot(A, problem.x.T @ response @ problem.y - A))
    return {"objective": ordinary_value(problem, A), "gap": max(gap, 0.0)}, response


def _envelope(problem: Problem, plan: np.ndarray, max_iter: int, tol: float) -> Result:
    record, response = _linearise(problem, plan)
    records = [record]
    while len(records) <= max_iter and not _stationary(problem, records[-1], tol):
        plan = response
        record, response = _linearise(problem, plan)
        records.append(record)
    return _result(problem, plan, records, tol)


def _pot(problem: Problem, plan: np.ndarray, max_iter: int, tol: float) -> Result:
    import ot

    plan, log = ot.gromov.gromov_wasserstein(
        problem.x @ problem.x.T,
        problem.y @ problem.y.T,
        problem.a,
        problem.b,
        symmetric=True,
        G0=plan,
        max_iter=max_iter,
        tol_rel=tol,
        tol_abs=_ABSOLUTE_TOL,
        log=True,
    )
    plan = repair(np.maximum(plan, 0), problem.a, problem.b)
    records = [{"objective": float(loss), "gap": np.nan} for loss in log["loss"][:-1]]
    return _result(problem, plan, [*records, _linearise(problem, plan)[0]], tol)


def _stationary(problem: Problem, record: dict[str, float], tol: float) -> bool:
    return record["gap"] <= tol * record["objective"] + _ABSOLUTE_TOL * problem.radius_a**2


def _result(problem: Problem, plan: np.ndarray, records: list[dict[str, float]], tol: float) -> Result:
    last = records[-1]
    converged = _stationary(problem, records[-1], tol)
    return Result(
        plan=MatrixPlan(plan),
        objective=last["objective"],
        barycenters=plan @ problem.y / problem.a[:, None],
        A=problem.x.T @ plan @ problem.y,
        B=problem.target_moment,
        history=as_history(records),
        converged=converged,
        message="the Frank-Wolfe gap closed" if converged else "stopped with the Frank-Wolfe gap open; raise max_iter",
        gap=last["gap"],
    )
