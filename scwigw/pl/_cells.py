"""Plots of the labelled cells."""

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from mudata import MuData

from .._inputs import as_labels
from .._store import UNKNOWN, StoredResult
from ._canvas import (
    BLUE,
    GREY,
    ORANGE,
    canvas,
    draw_legend,
    finish,
    label_palette,
    legend_width,
    list_height,
    literal,
    stacked_height,
    text_width,
)

_ORIGINS = {"estimated": "estimated", "assumed": "assumed, not estimated", "paper": "fixed by the preset"}


def confidence(
    data: AnnData | MuData, *, key: str = "wigw", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """The confidence of each label's cells: median, quartiles, and whiskers from the 5th to the 95th percentile.

    Parameters
    ----------
    data
        An object that :func:`scwigw.tl.align` has run on.
    key
        The `key_added` of `align`.
    ax
        The axes to draw into.
    show
        Whether to show the plot; by default it is shown unless `ax` is given. If not, its axes are returned.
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
    axes.axvline(stored.record["settings"].get("min_confidence", 0.5), color=GREY, linestyle="--", zorder=0)
    axes.set(
        xlim=(-0.02, 1.02), ylim=(len(groups) + 0.6, 0.4), xlabel="confidence", title="Confidence by label (cells)"
    )
    return finish(axes, ax, show)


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
    data
        An object that :func:`scwigw.tl.align` has run on.
    groupby
        The column whose groups get a bar each.
    key
        The `key_added` of `align`.
    ax
        The axes to draw into.
    show
        Whether to show the plot; by default it is shown unless `ax` is given. If not, its axes are returned.
    """
    stored = StoredResult.shown(data, key)
    if groupby is not None:
        return finish(_stacked(stored, groupby, ax), ax, show)
    query = stored.labels.value_counts(normalize=True, sort=False)
    axes = canvas(ax, 5 + text_width(query.index), list_height(len(query)))
    places = np.arange(len(query))
    origin = _ORIGINS.get(stored.record["proportions_origin"], "set by the user")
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


def _stacked(stored: StoredResult, groupby: str, ax: Axes | None) -> Axes:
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
