"""The paper's ring graph, whose nodes are each refined into a cluster."""

from __future__ import annotations

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .common import parser, publish, save_figure
from .synthetic import Refinement, as_table, draw_cloud, draw_sweep, paper_settings, quantities

NODES = np.arange(10)
EDGES = np.array([(node, (node + step) % len(NODES)) for node in NODES for step in (1, 2)])


def ring(noise: float, children: int, seed: int) -> Refinement:
    angles = 2 * np.pi * NODES / len(NODES)
    spread = noise * (0.65 + 0.35 * np.sin(1.7 * NODES) ** 2)
    offsets = spread[:, None, None] * np.random.default_rng(seed).normal(size=(len(NODES), children, 2))
    return Refinement.of(np.column_stack([np.cos(angles), np.sin(angles)]), 0.55, offsets)


def main() -> None:
    options = parser(__doc__).parse_args()
    case = ring(0.22, 10, 4)
    columns = {"ring": quantities(case), "ring, Algorithm 1": quantities(case, paper_settings(45, 80, 300, 0.18))}
    publish(as_table(columns), options.out / "graph.md")

    figure = Figure((12, 3.6), layout="constrained")
    coarse, fine, sweep = figure.subplots(1, 3)
    draw_cloud(coarse, case.x, "coarse graph", NODES, 80, 1.6)
    coarse.add_collection(LineCollection(case.x[EDGES], colors="0.7", zorder=1))
    draw_cloud(fine, case.y, "children, joined to their barycenters", np.repeat(NODES, 10), 18, 1.6)
    fine.add_collection(
        LineCollection(np.stack([np.repeat(case.skeleton, 10, axis=0), case.y], axis=1), colors="0.8", zorder=1)
    )
    levels = np.linspace(0, 0.42, 8)
    draw_sweep(sweep, levels, [ring(level, 8, 11) for level in levels], "noise sweep", "multiplier")
    figure.legend(loc="outside right center", frameon=False)
    save_figure(figure, options.out / "graph.png")


if __name__ == "__main__":
    main()
