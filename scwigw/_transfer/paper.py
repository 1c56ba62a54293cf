"""The paper's PBMC recipe: its scaling, uniform masses, the scaled identity and Algorithm 1."""

from __future__ import annotations

import numpy as np

from ..transport import PaperSettings, wigw
from ..transport._landmarks import Landmarks
from ..transport._problem import moment
from .confidence import Calls
from .coupling import RIDGE, Coupling, grouped
from .mixture import one_hot
from .pipeline import Task, Transfer, joint_axes
from .scaling import Scaling, uniform


def transfer_as_in_paper(task: Task, *, prototypes: bool, settings: PaperSettings | None) -> Transfer:
    scaling = Scaling.paper(task.source_basis)
    x, y = scaling(task.source), Scaling.paper(task.target_basis)(task.target)
    sizes = np.bincount(task.classes)
    a = (1 / sizes / len(sizes))[task.classes] if prototypes else uniform(len(x))
    rows = Landmarks.of_groups(x, a, task.classes if prototypes else np.arange(len(x)))
    settings = settings or PaperSettings(sinkhorn_iterations=160 if prototypes else 80)
    solve = wigw(rows.points, y, ridge=RIDGE, method="paper", init="identity", settings=settings)

    plan = grouped(solve.plan, rows, a) if prototypes else solve.plan
    masses = plan.push(one_hot(task.classes, len(sizes)))
    calls = Calls(masses.argmax(axis=1), masses.max(axis=1).astype(np.float32), masses.astype(np.float32))
    cross = moment(rows.points, rows.masses, solve.barycenters)
    source_axes, target_axes = joint_axes(x, a, y, cross)
    source_map, embedding = (scaling, np.zeros(x.shape[1]), source_axes), (y @ target_axes).astype(np.float32)
    return Transfer(calls, Coupling(plan, solve, cross), np.bincount(task.classes, a), source_map, embedding)
