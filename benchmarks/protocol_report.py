"""Tables and figures of the PBMC protocol."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .common import publish, save_figure

ENVELOPE = "IGW envelope, scaled identity"
WIGW = "wIGW, scaled identity"
SCORES = ["macro-F1", "ARI", "NMI"]


def summary(rows: pd.DataFrame, by: list[str], columns: list[str]) -> pd.DataFrame:
    groups = rows.dropna(subset=columns).sort_values("task", kind="stable").groupby(by, sort=False)[columns]
    return groups.agg(lambda values: f"{values.mean():.3f} ± {values.std():.3f}")


def lead_in_words(gains: pd.Series) -> str:
    return f"{gains.mean():+.3f}, ahead on {(gains > 0).sum()} of {len(gains)}"


def report_methods(rows: pd.DataFrame, folder: Path) -> None:
    parts = dict(list(rows.groupby("part")))
    for part in ("frozen", "fresh"):
        publish(summary(parts[part], ["task", "method"], [*SCORES, "seconds"]), folder / f"{part}.md")
    publish(summary(parts["frozen"], ["method"], ["top-1", "top-5", "MRR"]), folder / "retrieval.md")
    both = pd.concat([parts["frozen"], parts["fresh"]]).set_index(["method", "task", "seed"])[SCORES].sort_index()
    lead = (both.loc[WIGW] - both.loc[ENVELOPE]).groupby("task")
    publish(lead.agg(lead_in_words), folder / "claim.md")


def report(rows: pd.DataFrame, folder: Path) -> None:
    """The methods, the ridge and the starts."""
    report_methods(rows, folder)
    parts = dict(list(rows.groupby("part")))
    publish(summary(parts["ridge"], ["task", "ridge"], SCORES), folder / "ridge.md")
    publish(summary(parts["audit"], ["task", "method", "start"], SCORES), folder / "audit.md")
    rows.to_csv(folder / "runs.csv", index=False)

    figure = Figure((12, 13), layout="constrained")
    titles = {
        "frozen": "Methods, on the frozen splits",
        "ridge": "The ridge; grey marks the strong-ridge threshold",
        "audit": "Starts and bases: IGW envelope in blue, wIGW in orange",
    }
    for panel, (part, title) in zip(figure.subfigures(3), titles.items(), strict=True):
        panel.suptitle(title, fontweight="bold")
        grid = panel.subplots(2, 3, sharex=True, sharey=True)
        for line, (task, some) in zip(grid, parts[part].groupby("task"), strict=True):
            for axes, score in zip(line, SCORES, strict=True):
                (_curves if part == "ridge" else _dots)(axes, some, score)
                axes.set_title(f"{task}: {score}", fontsize="medium")
    save_figure(figure, folder / "protocol.png")


def _dots(axes: Axes, rows: pd.DataFrame, score: str) -> None:
    by = "start" if rows["start"].notna().all() else "method"
    names = pd.Index(rows[by].unique())
    weak = (rows["method"] == WIGW).to_numpy()
    places = names.get_indexer(rows[by]) + (0.3 * weak - 0.15) * (by == "start")
    axes.scatter(rows[score], places, c=np.where(weak, "C1", "C0"), s=16, alpha=0.7, linewidths=0)
    means = rows[score].groupby(places).mean()
    axes.scatter(means, means.index, marker="|", color="black")
    axes.set_yticks(range(len(names)), names)
    axes.set(xlim=(-0.03, 1.03), ylim=(len(names) - 0.5, -0.5))


def _curves(axes: Axes, rows: pd.DataFrame, score: str) -> None:
    curves = rows.pivot(index="ridge", columns="seed", values=score)
    axes.semilogx(curves, color="C1", alpha=0.3, linewidth=1)
    axes.semilogx(curves.mean(axis=1), color="C1", linewidth=2.5)
    axes.axvspan(rows["threshold"].min(), rows["threshold"].max(), color="0.7")
    axes.set_ylim(-0.03, 1.03)
