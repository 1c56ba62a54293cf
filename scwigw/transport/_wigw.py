"""The public wIGW solver. By default, A and B follow the plan's moments at every step."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import moment
from .._utils.threads import serial_blas
from ._descent import FastSettings, Model, descend
from ._objectives import weak_value
from ._paper import PaperSettings, solve_paper
from ._problem import Problem, Result
from ._search import starting_matrix
from ._theory import ridge_threshold

_ON_LANDMARKS = FastSettings(tol=1e-2, max_iter=40)
# The product plan has no orientation, so A stays at the start until the plan has taken that one on.
_WARM_UP = 3


def wigw(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    ridge: float = 1e-4,
    method: Literal["fast", "paper"] = "fast",
    init: Literal["search", "identity"] | ArrayLike = "search",
    settings: FastSettings | PaperSettings | None = None,
    random_state: int = 0,
) -> Result:
    """Couple two point clouds by barycentric weak inner-product Gromov-Wasserstein transport.

    Minimises :func:`weak_objective` over the plans with marginals `a` and `b`. The points are neither centred
    nor rescaled.

    Parameters
    ----------
    x, y
        Source and target points, one a row. Their dimensions may differ.
    a, b
        Positive weights, scaled here to sum to 1. The default is uniform.
    ridge
        The weight of the barycenters' second moment in the objective.
    method
        `"fast"` works on a factorised plan and stops on a tolerance. `"paper"` is Algorithm 1 on a dense plan.
    init
        The first A. `"search"` looks for the best orientation, whatever the two bases. `"identity"` is the
        paper's scaled identity.
    settings
        :class:`FastSettings` or :class:`PaperSettings`, to match `method`.
    random_state
        Seed of the search.

    Examples
    --------
    A rotated triangle, each corner split in two, costs nothing:

    >>> import numpy as np
    >>> x = np.array([[1.0, 0.0], [-0.6, 0.5], [-0.4, -0.5]])
    >>> turned = x @ [[0.0, 1.0], [-1.0, 0.0]]
    >>> result = wigw(x, np.vstack([turned + 0.1, turned - 0.1]))
    >>> bool(result.objective < 1e-4), result.plan.to_dense().argmax(axis=0).tolist()
    (True, [0, 1, 2, 0, 1, 2])
    """
    problem = Problem.checked(x, y, a, b, ridge)
    kinds = {"fast": FastSettings, "paper": PaperSettings}
    if method not in kinds:
        raise ValueError(f'method must be "fast" or "paper"; got {method!r}.')
    if settings is not None and not isinstance(settings, kinds[method]):
        raise TypeError(f"method={method!r} takes {kinds[method].__name__}; got {type(settings).__name__}.")
    with serial_blas():
        start = starting_matrix(problem, init, random_state, partial(solve_fast, settings=_ON_LANDMARKS))
        if isinstance(settings, FastSettings) or (settings is None and method == "fast"):
            result = solve_fast(problem, start, settings or FastSettings())
        else:
            result = solve_paper(problem, start, settings or PaperSettings())
    return replace(result, strong_ridge=ridge > ridge_threshold(problem))


def solve_fast(problem: Problem, start: np.ndarray, settings: FastSettings) -> Result:
    x = problem.x
    a = problem.a
    constant = float((problem.source_moment**2).sum())

    def model(barycenters: np.ndarray, iteration: int) -> Model:
        cross = moment(x, a, barycenters)
        second = moment(barycenters, a)
        value = constant + np.vdot(second, second) - 2 * np.vdot(cross, cross)
        ridge = problem.ridge * np.trace(second)
        # Near a perfect fit the ridge term is nearly all of the objective, and would hide what is left to gain.
        return Model(float(value + ridge), start if iteration < _WARM_UP else cross, second, abs(value) + 0.05 * ridge)

    plan, history, converged, message = descend(problem, model, settings, warm_up=_WARM_UP)
    barycenters = plan.pull(problem.y)
    A = moment(x, a, barycenters)
    B = moment(barycenters, a)
    return Result(plan, weak_value(problem, barycenters), barycenters, A, B, history, converged, message)
