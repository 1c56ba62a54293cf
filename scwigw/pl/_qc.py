"""The quality-control plot."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter
from mudata import MuData

from ._canvas import BLUE, GREY, finish, panels

_TITLES = {
    "genes": "detected genes",
    "counts": "RNA counts",
    "mito": "mitochondrial fraction",
    "fragments": "ATAC fragments",
    "frip": "fragments in peaks",
}


def qc(data: AnnData | MuData, *, ax: Sequence[Axes] | None = None, show: bool | None = None) -> list[Axes] | None:
    """Each metric of :func:`scwigw.pp.qc` before the filter, with its thresholds. `ax` takes five axes.

    Parameters
    ----------
    data
        An object that :func:`scwigw.pp.qc` has run on.
    ax
        The axes to draw into.
    show
        Whether to show the plot; by default it is shown unless `ax` is given. If not, its axes are returned.
    """
    if "rules" not in data.uns.get("qc", {}):
        raise ValueError("There are no quality metrics in .uns['qc']; run scwigw.pp.qc first.")
    drawn = panels(ax, len(_TITLES), (13, 2.8))
    rules = data.uns["qc"]["rules"]
    cells = data.uns["qc"]["cells"]
    for axes, (metric, title) in zip(drawn, _TITLES.items(), strict=True):
        axes.set(xlabel=title, yticks=[])
        judged = cells[cells[metric].notna()]
        own = rules[rules["metric"] == metric]
        if judged.empty:
            axes.set(xticks=[], title="could not be judged")
            continue
        values = judged[metric]
        bins = np.linspace(0, 1, 41)
        if metric not in ("mito", "frip"):
            values = values.clip(lower=1)
            bins = np.geomspace(0.9 * values.min(), 1.1 * values.max(), 41)
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
        parts = [values[judged["passed"]], values[~judged["passed"]]]
        axes.hist(parts, list(bins), stacked=True, color=[BLUE, GREY], label=["passed", "failed any rule"])
        for threshold in own["threshold"]:
            axes.axvline(threshold, color="black", linestyle="--", linewidth=1)
        axes.set_title(f"{own['failed'].sum():,} failed")
    if filled := [axes for axes in drawn if axes.patches]:
        filled[-1].legend(frameon=False, fontsize="small")
    return finish(drawn, ax, show)
