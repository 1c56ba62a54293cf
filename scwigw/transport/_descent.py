"""KL mirror descent with Nesterov momentum on the factorised plan.

A step moves w against the gradient in the barycenters, and a few Sinkhorn scalings restore the columns.
The column potential v keeps its velocity from step to step, which is why a few are enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesdd

from .._utils.arrays import moment
from .._utils.messages import progress
from .._utils.threads import in_parallel, spans
from ._kernel import BLOCK_ROWS, exp_in_place, rescale, sweep
from ._plan import BLOCK_ENTRIES, FactoredPlan
from ._problem import Problem, as_history

_WINDOW = 10
_MOMENTUM = 0.98
# More scalings are spent while the columns are off, in total mass, by more than this share of the tolerance.
_SLACK = 0.4
# Past this, the steps are shortened as well.
_FAR_OFF = 0.02
_SCALINGS = range(2, 31)
_FLOAT32_NOISE = 1e-5
_TINY = 1e-300
# Up to this many entries (24 MB) the exponentials are kept between scalings; past it they are recomputed.
_KEPT_ENTRIES = 6_000_000
# Rows are split by size alone, so that the sums do not depend on the number of cores.
_TASK_ENTRIES = 1_000_000
_MOST_TASKS = 16
_EMPTY_COLUMN = 1e-300


@dataclass(frozen=True)
class FastSettings:
    """When the default solver stops."""

    #: The relative change at which to stop. :func:`wigw` stops once the last quarter of its iterations lowered the
    #: objective by less than this share of it. `tl.align` stops once a step would change the plan's entries by about
    #: this share, and the marginals are met to a tenth of it.
    tol: float = 1e-2
    #: Stop after this many iterations in any case.
    max_iter: int = 2000

    def __post_init__(self) -> None:
        if not (self.tol >= 0 and self.max_iter >= 1):
            raise ValueError(f"tol must be zero or more and max_iter at least 1; got {self.tol} and {self.max_iter}.")


class Model(NamedTuple):
    """An objective at the current barycenters, and the weak OT block that has the same gradient there."""

    value: float
    A: np.ndarray
    B: np.ndarray
    #: What the tolerance is a share of.
    size: float


class Descent(NamedTuple):
    plan: FactoredPlan
    history: dict[str, np.ndarray]
    converged: bool
    message: str


class _Momentum:
    """The step size and the velocities of w and v."""

    def __init__(self, a: np.ndarray, w: np.ndarray, v: np.ndarray) -> None:
        self._a = a
        self._w_speed = np.zeros_like(w)
        self._v_speed = np.zeros_like(v)
        self._gradient = np.zeros_like(w)
        self._boldness = 1.0
        self._step = np.inf
        self._run = 0.0

    def brake(self) -> None:
        """The objective is climbing: a saturated plan answers late, and the momentum has carried it too far."""
        self._w_speed = 0.7 * self._w_speed
        self._v_speed = 0.7 * self._v_speed

    def moves(
        self,
        gradient: np.ndarray,
        curvature: np.ndarray,
        spread: np.ndarray,
        variances: np.ndarray,
        correction: np.ndarray,
        residual: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changes to w and v, given the rows' mean covariance, each row's variance and the last scaling."""
        weighted = self._a[:, None] * gradient
        if np.vdot(weighted, self._gradient) < 0:  # the gradient turned round: the step is too long
            self._boldness = 0.5 * self._boldness
            self._run = 0.9 * self._run
        elif residual > _FAR_OFF:
            self._boldness *= 0.95
        else:
            self._boldness = min(1.02 * self._boldness, 1.0)
        # LAPACK itself, since on so small a matrix NumPy's checks take as long as the decomposition.
        stiffness = 2.7 * dgesdd(curvature @ spread, compute_uv=False)[1][0]
        # The curvature says nothing at the product plan, so the change of the logits is bounded as well.
        reach = 4 * np.sqrt(max(float(np.vdot(gradient.T @ weighted, spread)), 0.0))
        steepest = np.sqrt(np.einsum("ij,ij->i", gradient, gradient).max())
        step = self._boldness / max(stiffness, reach, 1e-3 * steepest, _TINY)
        self._step = min(step, 1.5 * self._step)

        momentum = min(_MOMENTUM, self._run / (self._run + 3))
        force = (momentum - 1) * self._w_speed - self._step * (gradient + momentum * (gradient - self._gradient))
        # A wide row would overshoot. A shorter step of its own would change the optimum; more inertia does not.
        inertia = np.maximum(variances / (1.5 * abs(self._a @ variances) + _TINY), 1)
        w_speed = self._w_speed + force / inertia[:, None]
        growth = np.vdot(w_speed, self._w_speed) / max(np.vdot(self._w_speed, self._w_speed), _TINY)
        self._v_speed = min(max(growth, 0.0), 1.5) * (self._v_speed + correction)
        self._w_speed = w_speed
        self._gradient = gradient
        self._run = self._run + 1
        return self._w_speed, self._v_speed


def _settled(merits: list[float], allowed: float, resolution: float) -> bool:
    window = max(_WINDOW, len(merits) // 4)
    if len(merits) < 2 * _WINDOW:
        return False
    before = min(merits[:-window])
    midway = min(merits[: -window // 2])
    best = min(merits)
    usual = sorted(merits[-_WINDOW:])[_WINDOW // 2]
    leaving_a_saddle = midway - best > before - midway + resolution
    # Iterates that still swing above the best may yet find better, unless they have long failed to.
    swinging = usual - best > allowed + resolution and len(merits) < 20 * _WINDOW
    return before - best <= allowed + resolution and not (leaving_a_saddle or swinging)


def descend(
    problem: Problem, model: Callable[[np.ndarray, int], Model], settings: FastSettings, *, warm_up: int = 0
) -> Descent:
    """Minimise `model(barycenters, iteration).value` from the product plan; the first `warm_up` steps only aim."""
    x = problem.x
    a = problem.a
    b = problem.b
    centre = b @ problem.y
    radius = float(np.sqrt(b @ ((problem.y - centre) ** 2).sum(axis=1))) or 1.0
    y = (problem.y - centre) / radius  # float32 is at its best around 1
    scaler = Scaler(y, a, b)
    ridge = problem.ridge * np.eye(y.shape[1])
    scale = float((problem.source_moment**2).sum()) + _TINY

    w = np.zeros((len(x), y.shape[1]))
    v = np.log(b)
    momentum = _Momentum(a, w, v)
    scalings = _SCALINGS[0]
    lowest = np.inf
    best = (w, v)
    merits: list[float] = []
    records = []
    converged = False
    message = f"reached max_iter={settings.max_iter} before the objective settled"
    for iteration in progress(iter(range(settings.max_iter)), "Solving"):
        correction, means, variances, columns = scaler(w, v, scalings)
        v = v + correction
        barycenters = centre + radius * means
        value, A, B, size = model(barycenters, iteration)
        curvature = 2 * B + ridge
        gradient = barycenters @ (2 * radius * curvature) - x @ (4 * radius * A)
        gradient -= a @ gradient  # a shift common to all rows is a column effect, which v would only undo
        residual = float(np.abs(columns - b).sum())
        records.append({"objective": value, "marginal_residual": residual})
        # Columns that are off flatter the objective, so add what their repair may cost.
        merit = value + residual * abs(float(np.vdot(a[:, None] * gradient, means)))
        if not np.isfinite(merit):
            message = "stopped at the best plan so far, since a step overflowed; rescale the points towards unit length"
            break
        if merit < lowest or iteration <= warm_up:
            lowest = merit
            best = (w, v)
        if iteration >= warm_up:
            merits.append(merit)
        if _settled(merits, settings.tol * size, 1e-10 * scale):
            converged = True
            message = f"the objective settled to tol={settings.tol:g}"
            break

        # Near a perfect fit the columns' error enters the objective squared, and has to shrink with it.
        slack = min(_SLACK * settings.tol, 0.5 * np.sqrt(settings.tol * size / scale))
        scalings += 1 if residual > max(slack, _FLOAT32_NOISE) else -1
        scalings = min(max(scalings, _SCALINGS[0]), _SCALINGS[-1])
        if len(merits) > 1 and merit > max(merits[-2], lowest + 0.01 * size):
            momentum.brake()
        spread = moment(y, columns) - moment(means, a)
        w_move, v_move = momentum.moves(gradient, radius**2 * curvature, spread, variances, correction, residual)
        w = w + w_move
        v = v + v_move
        v -= b @ v

    w, v = best
    # Scalings cost next to nothing on a small plan, and each one shrinks the repair.
    v = v + scaler(w, v, int(np.clip(1e7 / (len(a) * len(b)), 3, 200)))[0]
    plan = feasible_plan(w / radius, v, problem.y - centre, a, b)
    return Descent(plan, as_history(records), converged, message)


class Scaler:
    """Sinkhorn scaling of the rows a[i] * softmax_j(v[j] + <w[i], y[j]>) towards the column sums b."""

    def __init__(self, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        n = len(a)
        p = len(b)
        # With the squared length as one more coordinate, the rows' variances come with their means.
        self._a = a
        self._b = b
        self._y = np.ascontiguousarray(np.column_stack([y, (y**2).sum(axis=1)]), np.float32)
        self._w = np.zeros((n, self._y.shape[1]), np.float32)
        self._tasks = spans(n, -(-n // min(max(n * p // _TASK_ENTRIES, 1), _MOST_TASKS)))
        self._kept = np.empty((n, p), np.float32) if n * p <= _KEPT_ENTRIES else None

    def __call__(self, w: np.ndarray, v: np.ndarray, scalings: int) -> tuple[np.ndarray, ...]:
        """Return the change to `v`; then the rows' means and variances and the column sums, before the last scaling."""
        self._w[:, :-1] = w
        scale = np.ones(len(v), np.float32)
        v = v.astype(np.float32)
        moments = np.empty(self._w.shape)
        for scaling in range(scalings):
            columns = self._sweep(v, scale, scaling == 0, moments if scaling == scalings - 1 else moments[:0])
            rescale(scale, self._b, columns)
        means = np.ascontiguousarray(moments[:, :-1])
        return np.log(scale), means, moments[:, -1] - np.einsum("ij,ij->i", means, means), columns

    def _sweep(self, v: np.ndarray, scale: np.ndarray, fresh: bool, means: np.ndarray) -> np.ndarray:
        # On a small plan, handing out the work would take as long as doing it.
        if len(self._tasks) == 1 and self._kept is not None:
            return sweep(self._w, self._a, self._y, v, scale, self._kept, fresh, means) + _EMPTY_COLUMN

        def task(span: slice) -> np.ndarray:
            height = min(BLOCK_ROWS, span.stop - span.start, 1 + _KEPT_ENTRIES // len(v))
            rows = np.empty((height, len(v)), np.float32) if self._kept is None else self._kept[span]
            refill = fresh or self._kept is None
            return sweep(self._w[span], self._a[span], self._y, v, scale, rows, refill, means[span])

        return sum(in_parallel(task, self._tasks), np.full(len(v), _EMPTY_COLUMN))


def feasible_plan(w: np.ndarray, v: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> FactoredPlan:
    """Normalise the rows in float64, shrink overfull columns, and spread what is missing as one rank-one term."""

    def log_sums(span: slice) -> np.ndarray:
        block, top = _shifted_exponentials(w[span], y, v)
        return top + np.log(block.sum(axis=1))

    u = np.log(a) - np.concatenate(list(in_parallel(log_sums, spans(len(w), BLOCK_ENTRIES // len(y)))))
    plan = FactoredPlan(u, v, w, y, np.zeros(len(a)), np.zeros(len(b)))

    def shrink(span: slice, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sums = block.sum(axis=1)
        factor = b[span] / np.maximum(sums, b[span])
        return factor, factor * sums, factor @ block

    factors = []
    columns = []
    rows = np.zeros(len(a))
    for factor, column, row in plan._stream(shrink):
        factors.append(factor)
        columns.append(column)
        rows += row
    r = np.maximum(a - rows, 0)
    c = np.maximum(b - np.concatenate(columns), 0)
    return replace(plan, v=v + np.log(np.concatenate(factors)), r=r, c=c / max(c.sum(), 1e-300))


def _shifted_exponentials(left: np.ndarray, right: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(offsets[j] + <left[i], right[j]> - top[i]), and the largest exponents `top`."""
    block = left @ right.T
    block += offsets
    top = block.max(axis=1)
    zeros = np.zeros(len(right))
    exp_in_place(block, -top, zeros, top, zeros)
    return block, top
