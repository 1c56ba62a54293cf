"""Algorithm 1 of the paper, step for step, on a dense plan."""

import warnings
from dataclasses import dataclass

import numpy as np

from .._utils.arrays import moment, refuse_dense
from ._objectives import weak_value
from ._plan import MatrixPlan
from ._problem import Problem, Result, as_history

_KERNEL_FLOOR = 1e-300
_CHECK_EVERY = 10
_MOST_PROTOTYPES = 100


@dataclass(frozen=True)
class PaperSettings:
    """Budgets and steps of Algorithm 1. The defaults are those of the paper's PBMC runs."""

    #: T_out, the updates of A and B.
    outer_iterations: int = 100
    #: T_in, the mirror steps for each update.
    inner_iterations: int = 50
    #: N_sk. `None` takes the paper's 160 for prototypes (at most 100 source points) and its 80 for cells.
    sinkhorn_iterations: int | None = None
    #: eta_A.
    step_a: float = 0.12
    #: eta_B.
    step_b: float = 0.12
    #: gamma.
    mirror_step: float = 0.5
    #: B starts at this multiple of the identity.
    initial_b: float = 0.1
    #: The marginal error at which a Sinkhorn run stops.
    sinkhorn_tol: float = 1e-10
    #: The most Sinkhorn iterations of the final balancing.
    balance_iterations: int = 20_000
    #: The run counts as converged if its best objective fell by less than this share in its last ten updates.
    tol: float = 1e-3

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            may_be_zero = name in ("initial_b", "sinkhorn_tol", "tol")
            if value is not None and not (value >= 0 if may_be_zero else value > 0):
                raise ValueError(f"{name} must be positive; got {value}.")


def solve_paper(problem: Problem, start: np.ndarray, settings: PaperSettings) -> Result:
    x = problem.x
    y = problem.y
    a = problem.a
    b = problem.b
    refuse_dense(len(x), len(y), 'Use method="fast", which streams.')
    radius_a = problem.radius_a
    radius_b = problem.radius_b
    A = start
    B = project_second_moment(settings.initial_b * np.eye(y.shape[1]), radius_b)
    plan = np.outer(a, b)
    best = np.inf
    kept = (plan, A, B)
    records = []
    for _ in range(settings.outer_iterations):
        plan, block_value = _weak_ot_oracle(problem, plan, A, B, settings)
        barycenters = plan @ y / a[:, None]
        cross = moment(x, a, barycenters)
        second = moment(barycenters, a)
        objective = weak_value(problem, barycenters)
        records.append(
            {
                "objective": objective,
                "lagrangian": 2 * (A**2).sum() - (B**2).sum() + block_value,
                "a_compatibility": float(np.linalg.norm(A - cross)),
                "b_compatibility": float(np.linalg.norm(B - second)),
                "row_residual": np.abs(plan.sum(axis=1) - a).max(),
                "column_residual": np.abs(plan.sum(axis=0) - b).max(),
            }
        )
        if objective < best:
            best = objective
            kept = (plan, A, B)
        A = project_on_ball(A - 4 * settings.step_a * (A - cross), radius_a)
        B = project_second_moment(B + 2 * settings.step_b * (second - B), radius_b)

    plan, A, B = kept
    plan = repair(_sinkhorn(plan, a, b, settings.balance_iterations, settings.sinkhorn_tol), a, b)
    barycenters = plan @ y / a[:, None]
    history = as_history(records)
    converged = len(records) > 10 and bool(history["objective"][:-10].min() - best <= settings.tol * best)
    message = f"ran its {len(records)} outer iterations; the objective " + (
        "had settled" if converged else "had not settled"
    )
    return Result(MatrixPlan(plan), weak_value(problem, barycenters), barycenters, A, B, history, converged, message)


def _weak_ot_oracle(
    problem: Problem, plan: np.ndarray, A: np.ndarray, B: np.ndarray, settings: PaperSettings
) -> tuple[np.ndarray, float]:
    """The lowest f_{A,B} among the warm start and its mirror iterates."""
    y = problem.y
    a = problem.a
    b = problem.b
    curvature = 2 * B + problem.ridge * np.eye(len(B))
    pull = 4 * problem.x @ A
    scalings = settings.sinkhorn_iterations or (160 if len(a) <= _MOST_PROTOTYPES else 80)

    def evaluate(candidate: np.ndarray) -> tuple[np.ndarray, float]:
        means = candidate @ y / a[:, None]
        return means, float(a @ ((means @ curvature - pull) * means).sum(axis=1))

    barycenters, lowest = evaluate(plan)
    kept = plan
    for _ in range(settings.inner_iterations):
        gradient = (2 * barycenters @ curvature - pull) @ y.T
        kernel = plan * np.exp(-settings.mirror_step / max(np.abs(gradient).max(), 1e-12) * gradient)
        plan = repair(_sinkhorn(np.maximum(kernel, _KERNEL_FLOOR), a, b, scalings, settings.sinkhorn_tol), a, b)
        barycenters, value = evaluate(plan)
        if value < lowest:
            kept = plan
            lowest = value
    return kept, lowest


def _sinkhorn(kernel: np.ndarray, a: np.ndarray, b: np.ndarray, iterations: int, tol: float) -> np.ndarray:
    v = np.ones(len(b))
    for iteration in range(1, iterations + 1):
        u = a / (kernel @ v)
        v = b / (u @ kernel)
        if iteration % _CHECK_EVERY == 0 and np.abs(u * (kernel @ v) - a).max() <= tol:
            break
    return u[:, None] * kernel * v


def repair(plan: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Shrink overfull rows and columns, then spread what is missing as one rank-one term."""
    plan = plan * (a / np.maximum(plan.sum(axis=1), a))[:, None]
    plan *= b / np.maximum(plan.sum(axis=0), b)
    rows = np.maximum(a - plan.sum(axis=1), 0)
    columns = np.maximum(b - plan.sum(axis=0), 0)
    return plan + np.outer(rows, columns / rows.sum()) if rows.sum() > 0 else plan


def project_on_ball(matrix: np.ndarray, radius: float) -> np.ndarray:
    norm = np.linalg.norm(matrix)
    return matrix if norm <= radius else matrix * (radius / norm)


def project_second_moment(matrix: np.ndarray, radius: float) -> np.ndarray:
    """The nearest positive semidefinite matrix in the Frobenius ball."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * project_on_ball(np.maximum(values, 0), radius)) @ vectors.T


def linear_ot(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A plan of least total cost."""
    import ot  # slow to import, and the main job never needs it

    # POT answers strongly negative costs with an empty plan, and hitting its cap with a mere warning.
    cost = np.ascontiguousarray((cost - cost.min()) / (np.ptp(cost) or 1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        plan, log = ot.emd(np.ascontiguousarray(a), np.ascontiguousarray(b), cost, numItermax=100_000_000, log=True)
    if log["result_code"] != 1:
        raise RuntimeError(f"The exact transport solver failed ({log['warning']}); try fewer points.")
    return repair(plan, a, b)
