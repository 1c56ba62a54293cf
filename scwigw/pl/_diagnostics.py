"""Plots of the labelled cells, the coupling and its solve, and of the quality control before it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter
from mudata import MuData

from .._data.labels import as_labels
from .._result.colors import GREY, label_palette
from .._result.stored import StoredResult
from .._result.storing import UNKNOWN
from .._utils.arrays import bounded_sample, one_hot
from .._utils.docstrings import shared_parameters
from .._utils.groups import cluster
from ._canvas import (
    BLUE,
    ORANGE,
    canvas,
    draw_legend,
    finish,
    legend_width,
    list_height,
    literal,
    panels,
    stacked_height,
    text_width,
)

_ORIGINS = {"estimated": "estimated", "assumed": "assumed, not estimated", "paper": "fixed by the preset"}
_UNLABELLED_ROWS = 20
_TITLES = {
    "genes": "detected genes",
    "counts": "RNA counts",
    "mito": "mitochondrial fraction",
    "fragments": "ATAC fragments",
    "frip": "fragments in peaks",
}


@shared_parameters
def confidence(
    data: AnnData | MuData, *, key: str = "wigw", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """The confidence of each label's cells: median, quartiles, and whiskers from the 5th to the 95th percentile.

    Parameters
    ----------
    $data
    $key
    $ax
    $show
    """
    stored = StoredResult.shown(data, key)
    groups = dict(list(stored.confidence.groupby(stored.labels, observed=True)))
    colors = label_palette(stored)
    axes = canvas(ax, 5 + text_width(groups), list_height(len(groups)))
    boxes = [
        dict(zip(("whislo", "q1", "med", "q3", "whishi"), np.percentile(values, [5, 25, 50, 75, 95]), strict=True))
        for values in groups.values()
    ]
    drawn = axes.bxp(
        boxes, orientation="horizontal", showfliers=False, patch_artist=True, widths=0.6, medianprops={"color": "black"}
    )
    for box, name in zip(drawn["boxes"], groups, strict=True):
        box.set_facecolor(colors[name])
    axes.set_yticklabels(literal(f"{name} ({len(values):,})" for name, values in groups.items()))
    axes.axvline(stored.record.settings.get("min_confidence", 0.5), color=GREY, linestyle="--", zorder=0)
    axes.set(
        xlim=(-0.02, 1.02), ylim=(len(groups) + 0.6, 0.4), xlabel="confidence", title="Confidence by label (cells)"
    )
    return finish(axes, ax, show)


@shared_parameters
def proportions(
    data: AnnData | MuData,
    groupby: str | None = None,
    *,
    key: str = "wigw",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Proportions of the cell types among the query's labels, and in the reference if it has cells.

    With `groupby`, a column of the query's `.obs` such as its samples, each group gets one stacked bar.

    Parameters
    ----------
    $data
    groupby
        The column whose groups get a bar each.
    $key
    $ax
    $show
    """
    stored = StoredResult.shown(data, key)
    if groupby is not None:
        return finish(_stacked_bars(stored, groupby, ax), ax, show)
    query = stored.labels.value_counts(normalize=True, sort=False)
    axes = canvas(ax, 5 + text_width(query.index), list_height(len(query)))
    places = np.arange(len(query))
    origin = _ORIGINS.get(stored.record.proportions_origin, "set by the user")
    colors = [ORANGE if name == UNKNOWN else BLUE for name in query.index]
    if (proportions := stored.reference_proportions) is None:
        axes.barh(places, query, 0.7, color=colors)
    else:
        reference = proportions.reindex(query.index, fill_value=0)
        axes.barh(places - 0.2, reference, 0.4, color=GREY, label="reference")
        axes.barh(places + 0.2, query, 0.4, color=colors, label="query")
        axes.legend(frameon=False)
    axes.set_yticks(places, literal(query.index))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(ylim=(len(query) - 0.4, -0.6), xlabel="proportion of cells", title=f"Proportions ({origin})")
    return finish(axes, ax, show)


def _stacked_bars(stored: StoredResult, groupby: str, ax: Axes | None) -> Axes:
    groups = as_labels(stored.column(groupby))
    colors = label_palette(stored)
    table = pd.crosstab(groups, stored.labels.array, normalize="index")
    height = stacked_height(*table.shape)
    axes = canvas(ax, 5 + text_width(table.index) + legend_width(table.columns), height)
    for name, left in (table.cumsum(axis=1) - table).items():
        axes.barh(literal(table.index), table[name], left=left, color=colors[name])
    draw_legend(axes, [(name, "s", colors[name]) for name in table.columns])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlim=(0, 1), ylim=(len(table) - 0.4, -0.6), xlabel="proportion of cells", title="Labels by group")
    return axes


@shared_parameters
def coupling(
    data: AnnData | MuData,
    *,
    max_cells: int = 1000,
    key: str = "wigw",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """The fraction of each query cell's mass that comes from each cell type, or cluster if there are no labels.

    Parameters
    ----------
    $data
    max_cells
        The most query cells that are drawn.
    $key
    $ax
    $show
    """
    stored = StoredResult.of(data, key)
    columns = stored.places("target")
    columns = columns[columns >= 0]
    if stored.record.has_labels:
        present, groups = np.unique(stored.record.source_classes, return_inverse=True)
        names = literal(stored.record.classes[present])
    else:
        groups = np.unique(
            cluster(stored.reference_cells()[0], _UNLABELLED_ROWS, np.random.default_rng(0)), return_inverse=True
        )[1]
        names = [f"cluster {code + 1}" for code in range(groups.max() + 1)]
    masses = stored.record.plan._restricted(columns[bounded_sample(len(columns), max_cells, 0)]).push(
        one_hot(groups, len(names))
    )
    masses = masses[np.lexsort((-masses.max(axis=1), masses.argmax(axis=1)))]

    axes = canvas(ax, 6 + text_width(names), list_height(len(names)))
    image = axes.imshow(masses.T, aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label="fraction of the cell's mass")
    axes.set_yticks(range(len(names)), names)
    axes.set(xticks=[], xlabel=f"{len(masses):,} query cells, by their strongest source", title="Coupling")
    return finish(axes, ax, show)


@shared_parameters
def convergence(
    data: AnnData | MuData, *, key: str = "wigw", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """The solver's objective and residuals at each iteration.

    Parameters
    ----------
    $data
    $key
    $ax
    $show
    """
    record = StoredResult.of(data, key).record
    axes = canvas(ax)
    for place, (name, values) in enumerate(record.history.items()):
        if name != "lagrangian":  # negative, so not for a log scale
            style = (
                {"color": BLUE, "linewidth": 2}
                if name == "objective"
                else {"color": f"C{place + 1}", "linestyle": "--"}
            )
            axes.semilogy(1 + np.arange(len(values)), np.maximum(values, 1e-18), label=name.replace("_", " "), **style)
    axes.set(xlabel="iteration", title="Converged" if record.diagnostics["converged"] else "Not converged")
    axes.legend(frameon=False)
    return finish(axes, ax, show)


@shared_parameters
def qc(data: AnnData | MuData, *, ax: Sequence[Axes] | None = None, show: bool | None = None) -> list[Axes] | None:
    """Each metric of :func:`scwigw.pp.qc` before the filter, with its thresholds. `ax` takes five axes.

    Parameters
    ----------
    data
        An object that :func:`scwigw.pp.qc` has run on.
    $ax
    $show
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
