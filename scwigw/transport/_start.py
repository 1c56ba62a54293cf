"""The matrix A that a solver starts from."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._numerics import find_landmarks
from ._problem import Problem, as_matrix
from ._result import Result
from ._search import search_orientations

_SOURCE_LANDMARKS = 24
_TARGET_LANDMARKS = 40
_STARTS = 180
_REFINED = 3


def starting_matrix(
    problem: Problem, init: str | ArrayLike, random_state: int, refine: Callable[[Problem, np.ndarray], Result]
) -> np.ndarray:
    """Resolve `init`. A search ranks its best few orientations by the objective that `refine` reaches from each."""
    shape = problem.x.shape[1], problem.y.shape[1]
    if not isinstance(init, str):
        return as_matrix(init, shape, "init")
    if init == "identity":
        return np.eye(*shape) * problem.radius_a / np.sqrt(min(shape))
    if init != "search":
        raise ValueError(f'init must be "search", "identity" or a {shape[0]} x {shape[1]} matrix; got {init!r}.')

    rng = np.random.default_rng(random_state)
    source = find_landmarks(problem.x, problem.a, _SOURCE_LANDMARKS, rng)
    target = find_landmarks(problem.y, problem.b, _TARGET_LANDMARKS, rng)
    coarse = Problem(source.points, target.points, source.masses, target.masses, problem.ridge)
    starts = [
        coarse.x.T @ found.plan @ coarse.y for found in search_orientations(coarse, rng, starts=_STARTS, most=_REFINED)
    ]
    return min((refine(coarse, start) for start in starts), key=lambda result: result.objective).A
