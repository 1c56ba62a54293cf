"""The paper's PBMC recipe: its scaling, uniform masses, the scaled identity and Algorithm 1."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..transport import PaperSettings, wigw
from ..transport._landmarks import Landmarks
from ..transport._problem import moment
from .coupling import Coupling, grouped
from .pipeline import Calls, Task, Transfer
from .scaling import Scaling, uniform
from .states import one_hot

_RIDGE = 1e-4


def transfer_as_in_paper(task: Task, *, prototypes: bool, settings: PaperSettings | None) -> Transfer:
    scaling, cell_types = Scaling.paper(task.reference_basis), task.reference.cell_types
    x, y = scaling(task.reference.embedding), Scaling.paper(task.query_basis)(task.query)
    sizes = np.bincount(cell_types)
    a = (1 / sizes / len(sizes))[cell_types] if prototypes else uniform(len(x))
    rows = Landmarks.of_groups(x, a, cell_types if prototypes else np.arange(len(x)))
    settings = settings or PaperSettings(sinkhorn_iterations=160 if prototypes else 80)
    solve = wigw(rows.points, y, ridge=_RIDGE, method="paper", init="identity", settings=settings)

    plan = grouped(solve.plan, rows, a) if prototypes else solve.plan
    masses = plan.push(one_hot(cell_types, len(sizes)))
    calls = Calls(masses.argmax(axis=1), masses.max(axis=1).astype(np.float32), masses.astype(np.float32), None)
    reference_axes, query_axes = _joint_axes(x, a, y, moment(rows.points, rows.masses, solve.barycenters))
    reference_map = replace(scaling, axes=scaling.axes @ reference_axes, centre=scaling.centre @ reference_axes)
    coupling = Coupling(plan, solve.objective, solve.history, solve.converged, solve.message)
    return Transfer(calls, coupling, np.bincount(cell_types, a), reference_map, (y @ query_axes).astype(np.float32))


def _joint_axes(x: np.ndarray, a: np.ndarray, y: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of axes that the cross moment joins, each pair scaled to the variance that it shares."""
    left, strengths, right = np.linalg.svd(cross, full_matrices=False)
    kept = max(int((strengths > 1e-6 * strengths[0]).sum()), 1)
    left, right, spread = left[:, :kept], right[:kept].T, np.sqrt(strengths[:kept] / (strengths.sum() or 1.0))
    reference_spread, query_spread = np.sqrt(a @ (x @ left) ** 2), (y @ right).std(axis=0)
    return left * spread / np.maximum(reference_spread, 1e-6), right * spread / np.maximum(query_spread, 1e-6)
