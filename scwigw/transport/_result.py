"""What every solver returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ._plan import Plan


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
