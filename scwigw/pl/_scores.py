"""Plots of a result against the truth."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from mudata import MuData

from .. import metrics as measures
from .._result.colors import GREY
from .._result.scoring import SCORE_NAMES, partner_ranks, scored_labels, scored_pairs
from .._result.stored import StoredResult
from .._utils.docstrings import shared_parameters
from .._utils.messages import option
from ._canvas import BLUE, canvas, finish, list_height, literal, text_width

_MOST_ANNOTATED = 20


@shared_parameters
def confusion(
    data: AnnData | MuData,
    truth_key: str | None = None,
    *,
    key: str = "wigw",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Cells of each true type by their label, shaded as fractions of the row. `truth_key` is as in `tl.evaluate`.

    Parameters
    ----------
    $data
    truth_key
        The query's `.obs` column of true cell types.
    $key
    $ax
    $show
    """
    stored = StoredResult.of(data, key)
    labels = stored.labels
    record = stored.record
    if (truth := stored.truth(truth_key)) is None:
        truth = stored.column(record.label_key)
    known, given = scored_labels(truth, labels, record)
    if not len(known) and truth.index[truth.notna()].isin(record.evidence["paired_cells"]).any():
        raise ValueError(
            f"There is nothing to draw: with {option.prior:pairs}, each cell of a known type was handed its RNA's "
            "label, so the two agree by design. Align without the pairs to check the labels against the RNA's."
        )
    if not len(known):
        raise ValueError(f"No query cell has a known type in {truth.name!r}; name another column as `truth_key`.")
    counts = measures.confusion(known, given)
    order = [name for name in labels.cat.categories if name in counts.index]
    order += [name for name in counts.index if name not in order]
    counts = counts.loc[[name for name in order if counts.loc[name].any()], order]
    shares = counts.to_numpy() / counts.to_numpy().sum(axis=1, keepdims=True)

    axes = canvas(ax, 2.5 + text_width(order) + 0.4 * len(order), 1.5 + text_width(order) + 0.35 * len(counts))
    axes.figure.colorbar(
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto"),
        ax=axes,
        label="fraction of the true type",
    )
    if len(order) <= _MOST_ANNOTATED:
        for row, column in np.argwhere(shares > 0):
            tone = "white" if shares[row, column] > 0.55 else "black"
            axes.text(
                column, row, f"{counts.iat[row, column]:,}", ha="center", va="center", fontsize="x-small", color=tone
            )
    axes.set_xticks(
        range(len(order)),
        literal(order),
        rotation=45 if len(order) <= _MOST_ANNOTATED else 90,
        ha="right",
        va="center",
        rotation_mode="anchor",
    )
    axes.set_yticks(range(len(counts)), literal(counts.index))
    axes.set(xlabel="label", ylabel="truth", title="Confusion (cells)")
    return finish(axes, ax, show)


@shared_parameters
def metrics(
    data: AnnData | MuData, *, key: str = "wigw", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """The scores, of the cells that the object holds now.

    Parameters
    ----------
    $data
    $key
    $ax
    $show
    """
    stored = StoredResult.of(data, key).scores
    if not stored:
        raise ValueError("These cells have no scores; give scwigw.tl.evaluate a column of true labels as `truth_key`.")
    scores = {title: stored[name] for name, title in SCORE_NAMES.items() if name in stored}
    axes = canvas(ax, 5.5, list_height(len(scores)))
    axes.barh(list(scores), list(scores.values()), color=BLUE)
    for row, score in enumerate(scores.values()):  # left of a negative bar, it would run into the score's name
        axes.text(max(score, 0) + 0.015, row, f"{score:.3f}", va="center")
    axes.set(xlim=(min(0, *scores.values()), 1.12), ylim=(len(scores) - 0.4, -0.6), title="Scores")
    return finish(axes, ax, show)


@shared_parameters
def retrieval(
    data: AnnData | MuData, *, key: str = "wigw", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """How often a query cell's own reference cell is among its k strongest, for every k.

    Parameters
    ----------
    $data
    $key
    $ax
    $show
    """
    stored = StoredResult.of(data, key)
    record = stored.record
    reference = stored.reference
    if (
        record.mode != "cell"
        or reference is None
        or not len(cells := scored_pairs(reference.obs_names, stored.query.obs_names, record))
    ):
        raise ValueError(
            f"Retrieval needs {option.mode:cell}, and cells in both modalities that were not used as evidence."
        )
    ranks = np.sort(partner_ranks(cells, record))
    n = len(record.source_names)
    ks = np.unique(np.geomspace(1, n, 200).round())
    axes = canvas(ax)
    axes.semilogx(ks, np.searchsorted(ranks, ks, side="right") / len(ranks), color=BLUE, label="coupling")
    axes.semilogx(ks, ks / n, color=GREY, linestyle="--", label="random ranking")
    axes.set(xlabel="k", ylabel="fraction with their pair in the top k", ylim=(0, 1.02), title="Paired cell retrieval")
    axes.legend(frameon=False)
    return finish(axes, ax, show)
