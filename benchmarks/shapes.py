"""The paper's shape experiment, on a silhouette of a fish."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from .common import parser, publish, save_figure
from .synthetic import Refinement, as_table, draw_cloud, draw_sweep, paper_settings, quantities, solve

ANGLE = np.radians(35)


def silhouette(n: int, seed: int) -> np.ndarray:
    """Pixels drawn without replacement, centred, and scaled into the unit disc."""
    u, v = np.random.default_rng(seed).permutation(np.mgrid[-1:1:300j, -1:1:300j].reshape(2, -1).T).T
    body = (np.hypot((u - 0.2) / 0.7, v / 0.42) < 1) & (np.hypot(u - 0.6, v - 0.12) > 0.09)
    tail = (u < -0.4) & (np.abs(v - 0.05) < 1.1 * (-0.4 - u))
    fin = (v > 0) & (u > -0.1) & (v < 0.85 - 0.9 * (u + 0.1)) & (u < 0.5)
    points = np.column_stack([u, v])[body | tail | fin][:n]
    points -= points.mean(axis=0)
    return points / np.linalg.norm(points, axis=1).max()


def symmetric(radius: float | np.ndarray, seed: int) -> Refinement:
    angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, 500)
    offsets = np.column_stack([np.cos(angles), np.sin(angles)]) * np.reshape(radius, (-1, 1))
    return Refinement.of(silhouette(500, 4), ANGLE, np.stack([offsets, -offsets], axis=1))


def gaussian() -> Refinement:
    return Refinement.of(silhouette(250, 11), ANGLE, 0.1 * np.random.default_rng(91).normal(size=(250, 8, 2)))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--algorithm-1", action="store_true", help="also run Algorithm 1 at the paper's budgets")
    options = arguments.parse_args()
    cases = {"symmetric": symmetric(0.18, 7), "Gaussian": gaussian()}
    columns = {name: quantities(case) for name, case in cases.items()}
    if options.algorithm_1:
        columns["symmetric, Algorithm 1"] = quantities(cases["symmetric"], paper_settings(30, 60, 60, 0.2))
        columns["Gaussian, Algorithm 1"] = quantities(cases["Gaussian"], paper_settings(35, 70, 70, 0.2))
    publish(as_table(columns), options.out / "shapes.md")

    figure = Figure((10, 7), layout="constrained")
    case = cases["Gaussian"]
    top, bottom = figure.subfigures(2, height_ratios=[0.85, 1])
    clouds = top.subplots(1, 3)
    sweeps = bottom.subplots(1, 2, sharey=True)
    tint = case.x[:, 0]
    draw_cloud(clouds[0], case.x, "source", tint, 10)
    draw_cloud(clouds[1], case.y, "Gaussian refinement", np.repeat(tint, 8))
    draw_cloud(clouds[2], solve(case).barycenters, "barycenters on the clean skeleton", tint, 10)
    clouds[2].scatter(*case.skeleton.T, s=40, color="0.85", linewidths=0)
    radii = np.linspace(0, 0.28, 7)
    factors = np.linspace(0, 1.2, 7)
    height = cases["symmetric"].skeleton[:, 1]
    draw_sweep(sweeps[0], radii, [symmetric(radius, 30) for radius in radii], "homoscedastic noise", "radius")
    profile = 0.04 + 0.2 * (height - height.min()) / np.ptp(height)
    draw_sweep(sweeps[1], factors, [symmetric(t * profile, 60) for t in factors], "heteroscedastic noise", "multiplier")
    bottom.legend(*sweeps[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save_figure(figure, options.out / "shapes.png")


if __name__ == "__main__":
    main()
