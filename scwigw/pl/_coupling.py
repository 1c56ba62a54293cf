"""Plots of the coupling and its solve."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from mudata import MuData

from .._numerics import bounded_sample, cluster, one_hot
from .._store import StoredResult
from ._canvas import BLUE, canvas, finish, list_height, literal, text_width

_UNLABELLED_ROWS = 20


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
    data
        An object that :func:`scwigw.tl.align` has run on.
    max_cells
        The most query cells that are drawn.
    key
        The `key_added` of `align`.
    ax
        The axes to draw into.
    show
        Whether to show the plot; by default it is shown unless `ax` is given. If not, its axes are returned.
    """
    stored = StoredResult.of(data, key)
    columns = stored.places("target")
    columns = columns[columns >= 0]
    if "classes" in stored.record:
        present, groups = np.unique(stored.record["source_classes"], return_inverse=True)
        names = literal(stored.names("classes")[present])
    else:
        groups = np.unique(
            cluster(stored.reference_cells()[0], _UNLABELLED_ROWS, np.random.default_rng(0)), return_inverse=True
        )[1]
        names = [f"cluster {code + 1}" for code in range(groups.max() + 1)]
    masses = stored.plan._restricted(columns[bounded_sample(len(columns), max_cells, 0)]).push(
        one_hot(groups, len(names))
    )
    masses = masses[np.lexsort((-masses.max(axis=1), masses.argmax(axis=1)))]

    axes = canvas(ax, 6 + text_width(names), list_height(len(names)))
    image = axes.imshow(masses.T, aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label="fraction of the cell's mass")
    axes.set_yticks(range(len(names)), names)
    axes.set(xticks=[], xlabel=f"{len(masses):,} query cells, by their strongest source", title="Coupling")
    return finish(axes, ax, show)


def convergence(
    data: AnnData | MuData, *, key: str = "wigw", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """The solver's objective and residuals at each iteration.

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
    record = StoredResult.of(data, key).record
    axes = canvas(ax)
    for place, (name, values) in enumerate(record["history"].items()):
        if name != "lagrangian":  # negative, so not for a log scale
            style = (
                {"color": BLUE, "linewidth": 2}
                if name == "objective"
                else {"color": f"C{place + 1}", "linestyle": "--"}
            )
            axes.semilogy(1 + np.arange(len(values)), np.maximum(values, 1e-18), label=name.replace("_", " "), **style)
    axes.set(xlabel="iteration", title="Converged" if record["diagnostics"]["converged"] else "Not converged")
    axes.legend(frameon=False)
    return finish(axes, ax, show)
