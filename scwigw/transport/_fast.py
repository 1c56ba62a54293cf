"""The default wIGW solver: A and B follow the plan's moments at every step."""

import numpy as np

from .._numerics import moment
from ._descent import FastSettings, Model, descend
from ._objectives import weak_value
from ._problem import Problem
from ._result import Result

# The product plan has no orientation, so A stays at the start until the plan has taken that one on.
_WARM_UP = 3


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
