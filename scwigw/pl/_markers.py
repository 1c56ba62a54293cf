"""The dot plot of markers."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from mudata import MuData

from .._store import StoredResult
from ._canvas import GREY, finish, literal, panels, text_width

# Labels with fewer cells would show only noise.
_FEWEST_CELLS = 5
_LARGEST_DOT = 90


def markers(
    data: AnnData | MuData, *, key: str = "wigw", ax: Sequence[Axes] | None = None, show: bool | None = None
) -> list[Axes] | None:
    """Each cell type's markers: their expression in the reference, beside their activity in the cells of each label.

    Right labels give both panels the same diagonal, though a single gene is noisy in shallow data. For each gene, a
    darker dot is a higher mean, and a larger one means more cells that have it, both relative to the cell type that has
    most. `ax` takes two axes. For genes of your own choice, see :func:`scwigw.pp.gene_activity`.
    """
    stored = StoredResult.of(data, key)
    if (tables := stored.record.get("markers")) is None:
        raise ValueError("This result has no markers; run scwigw.tl.align with labels and `genes`.")
    names, genes = stored.names("classes"), list(tables["genes"])
    both = panels(ax, 2, markers_size(stored))
    hidden = np.where(np.asarray(tables["n_cells"]) < _FEWEST_CELLS, np.nan, 1)[:, None]
    sides = {
        "Expression in the reference": (tables["expression"], tables.get("detected", tables["expression"]), "Reds"),
        "Gene activity in the query": (hidden * tables["activity"], hidden * tables["open"], "Blues"),
    }
    columns, rows = np.indices((len(names), len(genes))).reshape(2, -1)
    borders = np.flatnonzero(np.asarray(tables["cell_types"][1:]) != np.asarray(tables["cell_types"][:-1]))
    for axes, (title, (means, fractions, colors)) in zip(both, sides.items(), strict=True):
        sizes, tones = (
            _LARGEST_DOT * _relative(fractions),
            _relative(means - np.nan_to_num(means, nan=np.inf).min(axis=0)),
        )
        axes.scatter(columns, rows, sizes, tones, cmap=colors, vmin=0, vmax=1, edgecolors=GREY, linewidths=0.4)
        axes.hlines(borders + 0.5, -0.6, len(names) - 0.4, color="#e3e6ea", linewidth=0.8)
        axes.set_xticks(range(len(names)), literal(names), rotation=90, fontsize="small")
        axes.set_yticks(range(len(genes)), literal(genes), fontsize="small", fontstyle="italic")
        axes.set(xlim=(-0.6, len(names) - 0.4), ylim=(len(genes) - 0.4, -0.6), title=title)
    return finish(both, ax, show)


def markers_size(stored: StoredResult) -> tuple[float, float]:
    names = stored.names("classes")
    return max(7.0, 2.2 + 0.3 * len(names)), 0.8 + text_width(names) + 0.19 * len(stored.record["markers"]["genes"])


def _relative(table: np.ndarray) -> np.ndarray:
    table = np.nan_to_num(np.asarray(table, float))
    return (table / np.maximum(table.max(axis=0), 1e-12)).ravel()
