"""What every solver takes and returns: two weighted point clouds, checked once, and the result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import moment
from ._plan import Plan

_LARGEST = 1e30


@dataclass(frozen=True)
class Problem:
    """Source points `x` with masses `a`, target points `y` with masses `b`, and the ridge."""

    x: np.ndarray
    y: np.ndarray
    a: np.ndarray
    b: np.ndarray
    ridge: float = 0.0

    @classmethod
    def checked(
        cls, x: ArrayLike, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None, ridge: float = 0.0
    ) -> Problem:
        x = as_points(x, "x")
        y = as_points(y, "y")
        if not 0 <= ridge < np.inf:
            raise ValueError(f"ridge must be a finite number, zero or more; got {ridge}.")
        return cls(x, y, as_masses(a, len(x), "a"), as_masses(b, len(y), "b"), float(ridge))

    @property
    def source_moment(self) -> np.ndarray:
        return moment(self.x, self.a)

    @property
    def target_moment(self) -> np.ndarray:
        return moment(self.y, self.b)

    @property
    def radius_a(self) -> float:
        """R_A, the radius of the ball that holds every cross moment."""
        return float(np.sqrt(np.trace(self.source_moment) * self.radius_b))

    @property
    def radius_b(self) -> float:
        """R_B, the radius of the ball that holds every second moment of barycenters."""
        return float(np.trace(self.target_moment))


def as_points(values: ArrayLike, name: str) -> np.ndarray:
    points = np.array(values, dtype=np.float64, order="C")
    if points.ndim != 2 or 0 in points.shape:
        raise ValueError(f"{name} must be a 2-D array with one point a row; got shape {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} holds NaN or infinite values; remove or impute those rows.")
    if np.abs(points).max() > _LARGEST:
        raise ValueError(f"{name} holds values past {_LARGEST:g}, whose fourth powers overflow; rescale it.")
    return points


def as_masses(values: ArrayLike | None, length: int, name: str) -> np.ndarray:
    if values is None:
        return np.full(length, 1 / length)
    masses = np.asarray(values, dtype=np.float64)
    if masses.shape != (length,):
        raise ValueError(f"{name} must hold one weight for each of the {length} points; got shape {masses.shape}.")
    if not (np.isfinite(masses).all() and (masses > 0).all()):
        raise ValueError(f"{name} must be positive and finite; drop the points that have no weight.")
    return masses / masses.sum()


def as_matrix(values: ArrayLike, shape: tuple[int, int], name: str) -> np.ndarray:
    matrix = as_points(values, name)
    if matrix.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {matrix.shape}.")
    return matrix


@dataclass(frozen=True, eq=False)
class Result:
    """A coupling, and how the solver came to it."""

    #: The coupling; its marginals hold to 1e-12.
    plan: Plan = field(repr=False)
    #: The solver's own objective at `plan`; for wIGW it includes the ridge term.
    objective: float
    #: The mean of the target points under each row of `plan`.
    barycenters: np.ndarray = field(repr=False)
    #: The cross moment variable, source by target dimensions.
    A: np.ndarray = field(repr=False)
    #: The second moment variable, square in the target dimensions.
    B: np.ndarray = field(repr=False)
    #: One array for each recorded quantity, with one entry an iteration; `"objective"` is always there.
    history: Mapping[str, np.ndarray] = field(repr=False)
    #: Whether the solver met its tolerance.
    converged: bool
    #: Why the solver stopped.
    message: str
    #: The Frank-Wolfe gap, from :func:`igw` and :func:`weak_ot`.
    gap: float | None = None
    #: From :func:`wigw`: whether the ridge is in the regime of :func:`ridge_guarantee`.
    strong_ridge: bool = False


def as_history(records: Sequence[Mapping[str, float]]) -> dict[str, np.ndarray]:
    return {name: np.array([record[name] for record in records]) for name in records[0]}
