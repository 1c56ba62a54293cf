"""The coupling: wIGW fused with the evidence.

It minimises KL(P | E) + weight * wIGW(P) over the plans P with marginals a and b, where E is the plan that the
evidence proposes. The optimum is P[i, j] = E[i, j] exp(u[i] + v[j] + <w[i], y[j]>), with w the negative gradient of
the wIGW term in the barycenters. Cell types are coupled first. In cell mode, each type's mass is then divided
among its cells by the same objective, so both modes tell one story.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import entr, logsumexp
from scipy.special import softmax as exact_softmax

from ..transport import FastSettings, Plan
from ..transport._landmarks import Landmarks, class_landmarks
from ..transport._plan import BLOCK_ENTRIES, BlockPlan, GroupedPlan, MatrixPlan
from ..transport._problem import moment
from ..transport._result import as_history
from ..transport._threads import in_parallel, spans
from .evidence import in_chunks
from .scaling import bounded_sample, rms, uniform
from .states import ReferenceCells

SETTINGS = FastSettings(tol=1e-2, max_iter=200)
#: Of the wIGW term against the evidence. More makes the query take the reference's shape, whatever the evidence.
WEIGHT = 1.0
#: Cell mode goes through reference landmarks past this many pairs of cells.
MOST_PAIRS = 25_000_000
_LANDMARKS = 2000
# A type of n cells gives each query cell this many times sqrt(n) partners. More is smoother, fewer more detailed.
_PARTNERS = 6.0
_MOST_SOLVED_PAIRS = 4_000_000
# No evidence is so sure that given proportions could not overrule it.
_LEAST_PROBABILITY = 1e-9


class Coupling(NamedTuple):
    #: Reference cells by all query cells. In prototype mode it is grouped by cell type.
    plan: Plan
    objective: float
    history: Mapping[str, np.ndarray]
    converged: bool
    message: str
    #: Whether reference landmarks stand for their cells, and whether only a sample of the query was solved on.
    reference_landmarks: bool = False
    query_sample: bool = False
    #: The total mass by which the cell types miss their proportions.
    marginal_error: float = 0.0


class _Solution(NamedTuple):
    u: np.ndarray
    w: np.ndarray
    history: dict[str, np.ndarray]
    converged: bool

    def coupling(self, plan: Plan, settings: FastSettings) -> Coupling:
        settled, stopped = f"settled to tol={settings.tol:g}", f"reached max_iter={settings.max_iter} before it settled"
        objective = float(self.history["objective"][-1])
        return Coupling(plan, objective, self.history, self.converged, settled if self.converged else stopped)


def grouped(plan: Plan, rows: Landmarks, a: np.ndarray) -> GroupedPlan:
    return GroupedPlan(plan, rows.member, a / rows.masses[rows.member])


def couple_types(
    reference: ReferenceCells,
    x: np.ndarray,
    y: np.ndarray,
    sample: np.ndarray,
    evidence: np.ndarray,
    proportions: np.ndarray | None,
    settings: FastSettings,
) -> tuple[Coupling, np.ndarray]:
    """Couple prototypes to the query; also the plan's columns as probabilities, cells by types.

    Without `proportions`, the types get the mass that the `evidence` gives them.
    """
    prototypes = Landmarks.of_groups(x, uniform(len(x)), reference.cell_types)
    present = np.ones(reference.n_types, bool) if proportions is None else proportions > 0
    logits = np.log(evidence[:, present] + np.float32(_LEAST_PROBABILITY))
    shift = 0.0 if proportions is None else _balance(logits[sample], proportions[present])
    everything = [np.arange(present.sum())]
    solution = _solve(
        logits[sample] + shift, everything, np.ones((len(sample), 1)), prototypes.points[present], y[sample], settings
    )

    shift = shift + solution.u
    if proportions is not None:
        shift += _balance(logits[sample] + y[sample] @ solution.w.T + shift, proportions[present])

    def columns(span: slice) -> np.ndarray:
        whole = np.zeros((span.stop - span.start, reference.n_types))
        whole[:, present] = exact_softmax(logits[span] + y[span] @ solution.w.T + shift, axis=1)
        return whole

    probabilities = in_chunks(columns, len(y))
    wanted = evidence.mean(axis=0, dtype=float) if proportions is None else proportions
    plan = grouped(MatrixPlan(probabilities.T / len(y)), prototypes, uniform(len(x)))
    error = float(np.abs(probabilities.mean(axis=0) - wanted).sum())
    coupling = solution.coupling(plan, settings)._replace(query_sample=len(sample) < len(y), marginal_error=error)
    return coupling, probabilities


def couple_cells(
    reference: ReferenceCells,
    x: np.ndarray,
    y: np.ndarray,
    probabilities: np.ndarray,
    of_types: Coupling,
    settings: FastSettings,
    rng: np.random.Generator,
) -> Coupling:
    """Divide each query cell's `probabilities` of the cell types among their cells. `y` is the joint embedding."""
    a, cell_types = uniform(len(x)), reference.cell_types
    large = len(x) * len(y) > MOST_PAIRS and len(x) > _LANDMARKS
    rows = class_landmarks(x, a, cell_types, _LANDMARKS, rng) if large else Landmarks(x, a, np.arange(len(x)))
    types = cell_types[np.unique(rows.member, return_index=True)[1]]
    groups = [np.flatnonzero(types == code) for code in range(reference.n_types)]
    sharpness = np.array([_sharpness(rows, members, y, probabilities[:, code]) for code, members in enumerate(groups)])
    w = sharpness[types, None] * rows.points
    u = np.log(rows.masses) - 0.5 * (w * rows.points).sum(axis=1)

    some = bounded_sample(len(y), max(_MOST_SOLVED_PAIRS // len(u), 200), 0)
    logits = (y[some] @ w.T + u).astype(np.float32)
    solution = _solve(logits, groups, probabilities[some], rows.points, y[some], settings)
    w, u = w + solution.w, u + solution.u

    def log_sums(span: slice) -> np.ndarray:
        return np.column_stack([_log_sum(y[span] @ w[members].T + u[members]) for members in groups])

    sums = np.concatenate(list(in_parallel(log_sums, spans(len(y), 4 * BLOCK_ENTRIES // len(u)))))
    plan = BlockPlan(u, np.log(np.maximum(probabilities / len(y), 1e-300)) - sums, w, y, types)
    coupling = solution.coupling(grouped(plan, rows, a) if large else plan, settings)
    return coupling._replace(
        converged=coupling.converged and of_types.converged,
        message=coupling.message if of_types.converged else of_types.message,
        reference_landmarks=large,
        query_sample=of_types.query_sample,
        marginal_error=of_types.marginal_error,
    )


def _sharpness(rows: Landmarks, members: np.ndarray, y: np.ndarray, probability: np.ndarray) -> float:
    """The s for which exp(-s |x - y|^2 / 2) gives a type's query cells their number of partners among its cells."""
    sizes = rows.masses[members] * len(rows.member)
    wanted = np.log(np.clip(_PARTNERS * np.sqrt(sizes.sum()), 1, 0.85 * sizes.sum() + 0.15))
    cells = np.flatnonzero(probability >= 0.5 * probability.max())
    halves = 0.5 * cdist(y[cells[bounded_sample(len(cells), 100, 0)]], rows.points[members], "sqeuclidean")
    low, high = 0.0, np.log(1000)
    for _ in range(10):
        middle = (low + high) / 2
        shares = exact_softmax(np.log(sizes) - np.exp(middle) * halves, axis=1)
        entropy = (shares @ np.log(sizes) + entr(shares).sum(axis=1)).mean()
        low, high = (middle, high) if entropy > wanted else (low, middle)
    return float(np.exp(low))


def _log_sum(logits: np.ndarray) -> np.ndarray:
    top = logits.max(axis=1, keepdims=True)
    logits -= top
    return top[:, 0] + np.log(np.exp(logits, out=logits).sum(axis=1))


def _balance(logits: np.ndarray, proportions: np.ndarray) -> np.ndarray:
    """The u for which softmax(logits + u) has these mean `proportions`. Sinkhorn's steps stall on sure evidence."""

    def dual(u: np.ndarray) -> tuple[float, np.ndarray]:
        totals = logsumexp(logits + u, axis=1, keepdims=True)
        return totals.mean() - proportions @ u, np.exp(logits + u - totals).mean(axis=0) - proportions

    return minimize(dual, np.zeros(len(proportions)), jac=True, method="BFGS", options={"gtol": 1e-9}).x


def _solve(
    logits: np.ndarray,
    groups: list[np.ndarray],
    totals: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    settings: FastSettings,
) -> _Solution:
    """Damped fixed-point steps on w, each with a Sinkhorn step on u that keeps the evidence's row sums.

    `logits` is log E, query cells by rows. Each of the `groups` of rows gets the `totals` of each query cell.
    """
    y, blocks = y.astype(logits.dtype), [np.ascontiguousarray(logits[:, rows]) for rows in groups]
    u, w = np.zeros(len(x)), np.zeros((len(x), y.shape[1]))
    log_normalisers = np.column_stack([_log_sum(block.copy()) for block in blocks])

    def sweep() -> tuple[np.ndarray, np.ndarray, float]:
        """The plan's row sums and barycenters, and its divergence from the evidence."""
        sums, pulls, gained = np.empty(len(x)), np.empty_like(w), 0.0
        for rows, block, total, before in zip(groups, blocks, totals.T, log_normalisers.T, strict=True):
            odds = block + y @ w[rows].T.astype(y.dtype) + u[rows].astype(y.dtype)
            after = _log_sum(odds)
            odds *= (total / odds.sum(axis=1) / len(y)).astype(y.dtype)[:, None]
            sums[rows], pulls[rows] = odds.sum(axis=0), odds.T @ y
            gained += total @ (before - after) / len(y)
        return sums + 1e-30, pulls / (sums[:, None] + 1e-30), float(gained + sums @ u + np.vdot(pulls, w))

    a, barycenters, _ = sweep()
    centre = a @ barycenters
    x = x - a @ x
    x *= np.sqrt(a @ ((barycenters - centre) ** 2).sum(axis=1)) / rms(x, a)
    constant, records = float((moment(x, a) ** 2).sum()), []
    for _ in range(settings.max_iter):
        sums, barycenters, divergence = sweep()
        centred = barycenters - centre
        cross, second = moment(x, a, centred), moment(centred, a)
        weak = constant - 2 * np.vdot(cross, cross) + np.vdot(second, second)
        step = 4 * WEIGHT * (x @ cross - centred @ second) - w
        residual = float(np.abs(sums - a).sum())
        records.append({"objective": divergence + WEIGHT * weak, "marginal_residual": residual})
        if max(np.sqrt(a @ (step**2).sum(axis=1)), 10 * residual) < settings.tol:
            return _Solution(u, w, as_history(records), True)
        w += 0.7 * step
        u += np.log(a / sums) - 0.7 * (step * barycenters).sum(axis=1)
    return _Solution(u, w, as_history(records), False)
