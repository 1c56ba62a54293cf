"""The wIGW solve, on all cells where that is cheap and on landmarks where it is not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..transport import FastSettings, Plan, Result
from ..transport._balance import extend
from ..transport._fast import Anchor, solve_fast
from ..transport._landmarks import Landmarks, class_landmarks, find_landmarks
from ..transport._plan import FactoredPlan, GroupedPlan
from ..transport._problem import Problem, moment
from .evidence import unit_norm
from .scaling import rms, uniform
from .scene import Bearing, Scene

RIDGE = 1e-4
#: Labels settle long before the objective does, and a plan that is still soft transfers values more smoothly.
SETTINGS = FastSettings(tol=5e-2, max_iter=200)
#: Cell mode goes through landmarks past this many pairs of cells.
MOST_PAIRS = 25_000_000
_LANDMARKS = 2000
_ANCHOR_WEIGHT = 0.4
# Stretching the source makes the barycenters reach for the target's edge, so that classes do not blur together.
_STRETCH = 1.3


class Coupling(NamedTuple):
    #: Source cells by all target cells. In prototype mode it is grouped by class.
    plan: Plan
    solve: Result
    #: The cross moment that orients the two spaces, in full rank.
    cross: np.ndarray
    source_landmarks: bool = False
    target_landmarks: bool = False
    #: The total mass by which the rows miss their marginal.
    source_error: float = 0.0


def grouped(plan: Plan, rows: Landmarks, a: np.ndarray) -> GroupedPlan:
    return GroupedPlan(plan, rows.member, a / rows.masses[rows.member])


def couple(
    scene: Scene,
    y: np.ndarray,
    bearing: Bearing,
    a: np.ndarray,
    *,
    prototypes: bool,
    settings: FastSettings,
    rng: np.random.Generator,
) -> Coupling:
    """Couple the source cells, of masses `a`, to all the target cells `y`."""
    x = scene.x - a @ scene.x
    x *= _STRETCH * rms(scene.y) / rms(x, a)
    start = _start(scene, x, bearing) * np.linalg.norm(moment(x, a)) / _STRETCH

    large = not prototypes and len(x) * len(y) > MOST_PAIRS
    rows = None
    if prototypes:
        rows = Landmarks.of_groups(x, a, scene.classes)
    elif large and len(x) > _LANDMARKS:
        rows = class_landmarks(x, a, scene.classes, _LANDMARKS, rng)
    targets, b = scene.y, uniform(len(scene.y))
    if large and len(targets) > 2 * _LANDMARKS:
        targets, b, _ = find_landmarks(targets, b, 2 * _LANDMARKS, rng)

    sources, masses = (x, a) if rows is None else (rows.points, rows.masses)
    solve = solve_fast(Problem(sources, targets, masses, b, RIDGE), start, settings, Anchor(start, _ANCHOR_WEIGHT))
    plan, extended, error = solve.plan, len(targets) < len(y), 0.0
    if extended:
        assert isinstance(plan, FactoredPlan)
        plan, error = extend(plan, y - b @ targets, masses)
    cross = solve.A + _ANCHOR_WEIGHT * (start - solve.A)
    source_landmarks = rows is not None and not prototypes
    return Coupling(plan if rows is None else grouped(plan, rows, a), solve, cross, source_landmarks, extended, error)


def _start(scene: Scene, x: np.ndarray, bearing: Bearing) -> np.ndarray:
    """The bearing's own cross moment, which sees inside classes, joined with that of its class assignment."""
    prototypes = Landmarks.of_groups(x, uniform(len(x)), scene.classes).points
    by_class = prototypes.T @ (bearing.membership.T @ scene.y)
    left, strengths, right = np.linalg.svd(unit_norm(bearing.cross) + unit_norm(by_class), full_matrices=False)
    return unit_norm(left * np.sqrt(strengths) @ right)
