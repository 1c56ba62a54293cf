"""The paper's PBMC recipe: its scaling, uniform masses, the scaled identity and Algorithm 1."""

from dataclasses import replace

import numpy as np

from .._cells import QueryCells, ReferenceCells
from .._numerics import Landmarks, moment, one_hot, uniform
from ..transport import PaperSettings, wigw
from .coupling import Coupling, grouped

_RIDGE = 1e-4


def couple_as_in_paper(
    reference: ReferenceCells, query: QueryCells, *, prototypes: bool, settings: PaperSettings | None
) -> Coupling:
    x = reference.scaled
    y = query.scaled
    scaling = reference.scaling
    cell_types = reference.cell_types
    a = reference.masses(np.ones(reference.n_types)) if prototypes else uniform(len(x))
    rows = Landmarks.of_groups(x, a, cell_types if prototypes else np.arange(len(x)))
    settings = settings or PaperSettings(sinkhorn_iterations=160 if prototypes else 80)
    solve = wigw(rows.points, y, ridge=_RIDGE, method="paper", init="identity", settings=settings)

    plan = grouped(solve.plan, rows, a) if prototypes else solve.plan
    probabilities = plan.push(one_hot(cell_types, reference.n_types))
    reference_axes, query_axes = _joint_axes(x, a, y, moment(rows.points, rows.masses, solve.barycenters))
    reference_map = replace(scaling, axes=scaling.axes @ reference_axes, centre=scaling.centre @ reference_axes)
    result = solve.objective, solve.history, solve.converged, solve.message
    return Coupling(plan, probabilities, (y @ query_axes).astype(np.float32), reference_map, *result)


def _joint_axes(x: np.ndarray, a: np.ndarray, y: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of axes that the cross moment joins, each pair scaled to the variance that it shares."""
    left, strengths, right = np.linalg.svd(cross, full_matrices=False)
    kept = max(int((strengths > 1e-6 * strengths[0]).sum()), 1)
    left = left[:, :kept]
    right = right[:kept].T
    spread = np.sqrt(strengths[:kept] / (strengths.sum() or 1.0))
    reference_spread = np.sqrt(a @ (x @ left) ** 2)
    query_spread = (y @ right).std(axis=0)
    return left * spread / np.maximum(reference_spread, 1e-6), right * spread / np.maximum(query_spread, 1e-6)
