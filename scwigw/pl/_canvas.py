"""What all plots share."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from .._store import UNKNOWN, StoredResult

Drawn = TypeVar("Drawn")
BLUE, ORANGE, GREY = "#2a6fb0", "#e08a2e", "#b0b0b0"


def canvas(ax: Axes | None, width: float = 5.5, height: float = 4) -> Axes:
    if ax is None:
        from matplotlib import pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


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


def palette(names: Iterable[str], stored: Any = None) -> dict[str, Any]:
    """The stored colours if they fit, else distinct ones."""
    names = list(names)
    if stored is not None and len(stored) == len(names):
        return dict(zip(names, stored, strict=True))
    paired = [colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2)) if k not in (14, 15)]  # no greys
    colors = paired if len(names) <= len(paired) else colormaps["turbo"](np.arange(len(names)) * 0.618 % 1)
    return {name: GREY if name == UNKNOWN else tuple(color) for name, color in zip(names, colors, strict=False)}


def label_palette(stored: StoredResult) -> dict[str, Any]:
    return palette(stored.labels.cat.categories, stored.colors)
