"""Plots of the labelled cells."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from mudata import MuData

from .._inputs import as_labels, check_choice, find_column, require_column
from .._numerics import bounded_sample
from .._store import UNKNOWN, StoredResult
from ._canvas import BLUE, GREY, ORANGE, canvas, finish, label_palette, list_height, literal, palette

_ORIGINS = {"estimated": "estimated", "assumed": "assumed, not estimated", "paper": "fixed by the preset"}


def embedding(
    data: AnnData | MuData,
    color: str | None = None,
    *,
    layout: Literal["tsne", "axes"] = "tsne",
    max_cells: int = 1500,
    key: str = "wigw",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Both modalities in the joint embedding: reference cells as pale crosses, query cells as dots.

    Parameters
    ----------
    color
        `"modality"`, or a column of the query's `.obs`. By default the labels.
    layout
        `"tsne"`, or `"axes"` for the embedding's first two axes.
    max_cells
        The most cells drawn of each modality.
    """
    check_choice("layout", layout, ("tsne", "axes"))
    stored = StoredResult.of(data, key)
    sides = [stored.query] if stored.reference is None else [stored.query, stored.reference]
    rows = [bounded_sample(side.n_obs, max_cells, 0) for side in sides]
    values, colors = _coloring(stored, color)
    points = _laid_out(
        np.vstack([stored.embedding(side)[some] for side, some in zip(sides, rows, strict=True)]), layout
    )
    query, reference = np.split(points, [len(rows[0])])

    axes, size = canvas(ax, 6.8, 4.8), float(np.clip(15_000 / len(points), 6, 30))
    if len(reference):
        tint = GREY if values[1] is None else [colors.get(name, GREY) for name in values[1][rows[1]]]
        axes.scatter(
            reference[:, 0], reference[:, 1], c=tint, s=size, marker="+", linewidths=0.6, alpha=0.4, rasterized=True
        )
    shown = values[0][rows[0]]
    tones = [colors.get(name, GREY) for name in shown] if colors else shown
    dots = axes.scatter(query[:, 0], query[:, 1], c=tones, s=size, linewidths=0, rasterized=True)
    if not colors:
        axes.figure.colorbar(dots, ax=axes, label=literal([color])[0])
    entries = [(name, "o", tone) for name, tone in colors.items()]
    if len(reference) and values[0][0] != stored.record["target"]:
        entries += [
            (f"{stored.record['target']} cells", ".", "black"),
            (f"{stored.record['source']} cells", "+", "black"),
        ]
    if colors:
        handles = [Line2D([], [], linestyle="", marker=marker, color=tone) for _, marker, tone in entries]
        names, columns = literal(entry[0] for entry in entries), 1 + len(entries) // 22
        axes.legend(
            handles, names, frameon=False, fontsize="small", ncols=columns, loc="center left", bbox_to_anchor=(1, 0.5)
        )
    name = "t-SNE" if layout == "tsne" else "joint axis"
    axes.set(xticks=[], yticks=[], xlabel=f"{name} 1", ylabel=f"{name} 2", title="Joint embedding")
    return finish(axes, ax, show)


def _coloring(stored: StoredResult, color: str | None) -> tuple[list[Any], dict[str, Any]]:
    """The values of the query and reference cells, and a colour for each category; none for numbers."""
    record, reference = stored.record, stored.reference
    if color == "modality" or (color is None and "classes" not in record):
        names = [
            np.full(stored.query.n_obs, record["target"]),
            np.full(0 if reference is None else reference.n_obs, record["source"]),
        ]
        return names, {record["target"]: BLUE} | ({} if reference is None else {record["source"]: ORANGE})
    if color is None:
        own = None if reference is None else find_column(stored.data, record["source"], record["label_key"])
        return [np.asarray(stored.labels), None if own is None else np.asarray(as_labels(own))], label_palette(stored)
    column = require_column(stored.data, record["target"], color)
    if pd.api.types.is_numeric_dtype(column):
        return [column.to_numpy(float, na_value=np.nan), None], {}
    labels = as_labels(column)
    return [np.asarray(labels), None], palette(labels.categories, stored.query.uns.get(f"{color}_colors"))


def _laid_out(points: np.ndarray, layout: str) -> np.ndarray:
    if layout == "axes" or len(points) < 10 or points.shape[1] <= 2:
        return np.pad(points, ((0, 0), (0, 1)))[:, :2]
    from sklearn.manifold import TSNE

    return TSNE(perplexity=min(30, len(points) / 4), max_iter=500, angle=0.7, random_state=0).fit_transform(points)


def confidence(
    data: AnnData | MuData, *, key: str = "wigw", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """The confidence of each label's cells: median, quartiles, and whiskers from the 5th to the 95th percentile."""
    stored = StoredResult.of(data, key)
    groups, colors = dict(list(stored.confidence.groupby(stored.labels, observed=True))), label_palette(stored)
    axes = canvas(ax, 6, list_height(len(groups)))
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
    data: AnnData | MuData, *, key: str = "wigw", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Proportions of the cell types in the reference, and among the query's labels."""
    stored = StoredResult.of(data, key)
    query = stored.labels.value_counts(normalize=True, sort=False)
    reference = stored.record["proportions"]["source"].reindex(query.index, fill_value=0)
    axes, places = canvas(ax, 6, list_height(len(query))), np.arange(len(query))
    origin = _ORIGINS.get(stored.record["proportions_origin"], "set by the user")
    axes.barh(places - 0.2, reference, 0.4, color=GREY, label="reference")
    axes.barh(
        places + 0.2, query, 0.4, color=[ORANGE if name == UNKNOWN else BLUE for name in query.index], label="query"
    )
    axes.set_yticks(places, literal(query.index))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(ylim=(len(query) - 0.4, -0.6), xlabel="proportion of cells", title=f"Proportions ({origin})")
    axes.legend(frameon=False)
    return finish(axes, ax, show)
