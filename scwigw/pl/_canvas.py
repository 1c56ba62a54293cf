"""What all plots share."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

Drawn = TypeVar("Drawn")
_LEGEND_ROWS = 24
BLUE = "#2a6fb0"
ORANGE = "#e08a2e"
#: Of novel cells and doublets, where the colour is the label.
NOVEL_COLOR = "#c4c7cc"
DOUBLET_COLOR = "#20242b"
_STEPS = 16


def canvas(ax: Axes | None, width: float = 5.5, height: float = 4) -> Axes:
    if ax is None:
        from matplotlib import pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Axes]:
    if ax is None:
        from matplotlib import pyplot as plt

        ax = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    if len(given := np.ravel(np.asarray(ax, dtype=object))) != count:
        raise ValueError(f"`ax` must hold {count} axes, one for each panel; got {len(given)}.")
    return [canvas(axes) for axes in given]


def text_width(names: Iterable[object]) -> float:
    """Of the longest name, in inches of small type."""
    return 0.072 * max(map(len, map(str, names)), default=0)


def finish(drawn: Drawn, given: Any, show: bool | None) -> Drawn | None:
    if show or (show is None and given is None):
        from matplotlib import pyplot as plt

        plt.show()
        return None
    return drawn


def literal(names: Iterable[object]) -> list[str]:
    """Names that matplotlib will not read as formulas."""
    return [str(name).replace("$", r"\$") for name in names]


def list_height(rows: int) -> float:
    """The height of a figure with a line for each of so many cell types."""
    return max(3.0, 1.2 + 0.28 * rows)


def legend_width(names: Iterable[str]) -> float:
    names = list(names)
    return (0.7 + text_width([*names, "reference cells"])) * -(-(len(names) + 2) // _LEGEND_ROWS)


def stacked_height(n_bars: int, n_labels: int) -> float:
    """Room for the bars, and for the legend beside them."""
    return max(list_height(n_bars), 0.2 * min(n_labels, _LEGEND_ROWS))


def draw_legend(axes: Axes, entries: list[tuple[str, str, Any]]) -> None:
    handles = [Line2D([], [], linestyle="", marker=marker, color=tone) for _, marker, tone in entries]
    names = literal(entry[0] for entry in entries)
    columns = -(-len(entries) // _LEGEND_ROWS)
    axes.legend(
        handles,
        names,
        frameon=False,
        fontsize="small",
        ncols=columns,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        labelspacing=0.3,
    )


def ramp(name: str, start: float = 0) -> np.ndarray:
    return np.array([to_hex(color) for color in colormaps[name](np.linspace(start, 1, _STEPS))])


def shades(fractions: Iterable[float] | np.ndarray, colors: np.ndarray) -> np.ndarray:
    """For values from 0 to 1, the colours of a ramp."""
    return colors[np.round(np.clip(np.nan_to_num(np.asarray(fractions, float)), 0, 1) * (_STEPS - 1)).astype(int)]
