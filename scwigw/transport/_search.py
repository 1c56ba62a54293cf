"""The matrix A that a solver starts from, and a global search for it: many orthogonal starts at once, on landmarks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._utils.groups import find_landmarks, principal_axes
from ._problem import Problem, Result, as_matrix

_SOURCE_LANDMARKS = 24
_TARGET_LANDMARKS = 40
_STARTS = 180
_REFINED = 3
_MOST_AXES = 32
#: Entropic temperatures for points of unit spread; after each stage the worse half of the starts is dropped.
_STAGES = (np.full(5, 0.1), np.geomspace(0.1, 0.07, 5), np.geomspace(0.07, 0.05, 8))
_SCALINGS = 5
_MUTATION_ROUNDS = 2
# Two plans are one orientation if their images, or their names, are this close in mean square.
_SAME = 0.02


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


class Orientation(NamedTuple):
    #: The ordinary IGW objective of `plan`, with both clouds scaled to unit spread.
    loss: float
    plan: np.ndarray


def search_orientations(
    problem: Problem, rng: np.random.Generator, *, starts: int, most: int = 12, names: np.ndarray | None = None
) -> list[Orientation]:
    """Distinct local optima of a small problem, best first.

    Every start alternates entropic transport with a Procrustes fit. Later rounds reflect the best optima so
    that two source landmarks trade places, which is how neighbouring optima differ. With `names`, the class mix
    of each source landmark, optima count as distinct only if they name the targets differently.
    """
    a = problem.a.astype(np.float32)
    b = problem.b.astype(np.float32)
    (x, x_spread) = _canonical(problem.x, problem.a)
    (y, y_spread) = _canonical(problem.y, problem.b)
    constant = float((x_spread**4).sum() + (y_spread**4).sum())

    def traits(plans: np.ndarray) -> np.ndarray:
        if names is None:
            return plans @ y / np.sqrt(a)[:, None]
        return names.T @ plans / np.sqrt(2 * b)

    # A good map joins axes of like spread, so two starts in three favour those.
    likeness = np.exp(-((np.log(x_spread[:, None] / y_spread) / 0.35) ** 2)) + 0.02
    maps = rng.normal(size=(starts, *likeness.shape))
    maps[starts // 3 :] *= likeness
    plans = np.empty((0, len(x), len(y)), np.float32)
    for _ in range(1 + _MUTATION_ROUNDS):
        plans = np.concatenate([plans, _alternate(x, y, a, b, _orthogonal(maps.astype(np.float32), 10))])
        plans = _best_distinct(plans, _gains(plans, x, y), traits(plans), most)
        maps = _reflected(x.T @ plans @ y, x, rng, starts // 3)
    gains = _gains(plans, x, y)
    return [Orientation(constant - 2 * gain, plan.astype(float)) for gain, plan in zip(gains, plans, strict=True)]


def _canonical(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    axes, spread = principal_axes(points, masses, _MOST_AXES)
    radius = np.linalg.norm(spread) or 1.0
    return (points @ axes / radius).astype(np.float32), np.maximum(spread / radius, 1e-12)


def _orthogonal(maps: np.ndarray, steps: int) -> np.ndarray:
    """Push singular values towards 1 by Newton-Schulz steps: far faster than a batch of SVDs, and gentle on noise."""
    maps = maps / (np.sqrt((maps**2).sum(axis=(1, 2), keepdims=True)) + 1e-20)
    for _ in range(steps):
        maps = 1.5 * maps - 0.5 * maps @ (maps.transpose(0, 2, 1) @ maps)
    return maps


def _alternate(x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, maps: np.ndarray) -> np.ndarray:
    v = np.ones((len(maps), len(y), 1), np.float32)
    for temperatures in _STAGES:
        for temperature in temperatures:
            logits = (x / np.float32(temperature)) @ maps @ y.T
            logits -= logits.max(axis=2, keepdims=True)
            kernel = np.exp(np.maximum(logits, -25, out=logits), out=logits)
            for _ in range(_SCALINGS):
                u = a[:, None] / (kernel @ v)
                v = b[:, None] / (kernel.transpose(0, 2, 1) @ u)
            v = np.maximum(v / v.max(axis=1, keepdims=True), 1e-12)
            plans = a[:, None] / (kernel @ v) * kernel * v.transpose(0, 2, 1)
            maps = _orthogonal(x.T @ plans @ y, 6)
        better = np.argsort(-_gains(plans, x, y))[: -(-len(maps) // 2)]
        maps = maps[better]
        v = v[better]
    return plans


def _gains(plans: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """||M||^2, the only part of the IGW objective that a plan can change."""
    return ((x.T @ plans @ y).astype(float) ** 2).sum(axis=(1, 2))


def _best_distinct(plans: np.ndarray, gains: np.ndarray, traits: np.ndarray, most: int) -> np.ndarray:
    traits = traits.reshape(len(plans), -1)
    kept: list[int] = []
    for index in np.argsort(-gains, kind="stable"):
        if len(kept) < most and (((traits[kept] - traits[index]) ** 2).sum(axis=1) > _SAME).all():
            kept.append(index)
    return plans[kept]


def _reflected(crosses: np.ndarray, x: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    parents = _orthogonal(crosses, 8)[np.minimum(rng.geometric(0.35, count), len(crosses)) - 1]
    normals = x[rng.integers(len(x), size=count)] - x[rng.integers(len(x), size=count)]
    normals = (normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-20))[:, :, None]
    return parents - 2 * normals @ (normals.transpose(0, 2, 1) @ parents)
