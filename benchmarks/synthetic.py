"""The paper's quantities for a point cloud and a martingale refinement of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from scwigw import transport

_CURVES = {
    "ordinary refinement plan": "s-",
    "ordinary POT": "o-",
    "ordinary A/OT envelope": "x:",
    "weak solved primal": "d-",
    "weak certificate": "k--",
}


class Refinement(NamedTuple):
    x: np.ndarray
    #: The rotated source, and for each of its points the offsets of its children, which have mean zero.
    skeleton: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, angle: float, offsets: np.ndarray) -> Refinement:
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return cls(x, x @ rotation.T, offsets - offsets.mean(axis=1, keepdims=True))

    @property
    def y(self) -> np.ndarray:
        return (self.skeleton[:, None] + self.offsets).reshape(-1, 2)

    @property
    def certificate(self) -> np.ndarray:
        parents, children = self.offsets.shape[:2]
        return np.kron(np.eye(parents), np.ones(children)) / (parents * children)


def solve(case: Refinement, settings: transport.PaperSettings | None = None) -> transport.Result:
    """From the product plan and A = I, as in the paper; the solver never sees the certificate."""
    return transport.wigw(case.x, case.y, init=np.eye(2), method="paper" if settings else "fast", settings=settings)


def quantities(case: Refinement, settings: transport.PaperSettings | None = None) -> dict[str, float]:
    x = case.x
    y = case.y
    certificate = case.certificate
    n = len(case.x)
    result = solve(case, settings)
    pot, envelope = (transport.igw(x, y, method=method, init_plan=certificate) for method in ("pot", "envelope"))
    (rows, columns) = result.plan.marginals()
    error = result.barycenters - case.skeleton
    return {
        "clean rotation IGW": transport.igw_objective(x, case.skeleton, np.eye(n) / n),
        "weak certificate": transport.weak_objective(x, y, certificate),
        "weak solved primal": transport.weak_objective(x, y, result.plan),
        "ridge solved value": result.objective,
        "ordinary refinement plan": transport.igw_objective(x, y, certificate),
        "ordinary POT": pot.objective,
        "ordinary A/OT envelope": envelope.objective,
        "envelope's Frank-Wolfe gap": envelope.gap,
        "certificate pushforward error": np.abs(n * certificate @ y - case.skeleton).max(),
        "solved pushforward error": np.abs(error).max(),
        "solved pushforward RMS": np.sqrt((error**2).mean()),
        "A-compatibility": np.linalg.norm(result.A - x.T @ result.barycenters / n),
        "B-compatibility": np.linalg.norm(result.B - result.barycenters.T @ result.barycenters / n),
        "row marginal residual": np.abs(rows - 1 / n).max(),
        "column marginal residual": np.abs(columns - 1 / len(y)).max(),
    }


def paper_settings(outer: int, inner: int, scalings: int, step: float) -> transport.PaperSettings:
    return transport.PaperSettings(outer, inner, scalings, step, step, sinkhorn_tol=1e-12)


def as_table(columns: dict[str, dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(columns).map(lambda value: f"{value:.2e}" if value else "0").rename_axis("quantity")


def draw_sweep(axes: Axes, levels: np.ndarray, cases: list[Refinement], title: str, xlabel: str) -> None:
    values = pd.DataFrame([quantities(case) for case in cases])
    for name, style in _CURVES.items():
        axes.plot(levels, values[name], style, label=name, markersize=4)
    axes.set_yscale("symlog", linthresh=1e-8)
    axes.set(title=title, xlabel=xlabel, ylabel="objective", ylim=(-3e-9, 1))


def draw_cloud(
    axes: Axes, points: np.ndarray, title: str, colors: np.ndarray, size: float = 5, limit: float = 1.25
) -> None:
    axes.scatter(*points.T, c=colors, s=size, linewidths=0, zorder=2)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=(-limit, limit), ylim=(-limit, limit))
