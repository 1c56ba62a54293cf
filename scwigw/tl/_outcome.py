"""Turning a transfer on arrays into what is stored and what the user is told."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._reference import Cells
from .._store import UNKNOWN, Labels
from .._transfer.pipeline import Transfer

_MUCH_DISAGREEMENT = 0.2
# Fewer novel cells than this share, or this number, are strays and doublets.
_NOVEL_SHARE, _NOVEL_CELLS = 0.01, 10
_LOW_CONFIDENCE = 0.5
_MOST_SWAPS_NAMED = 6
_GREY = "#b0b0b0"


def label_cells(result: Transfer, cells: Cells, usable: np.ndarray, colors: np.ndarray, floor: float | None) -> Labels:
    """Labels for all target cells, in the user's order of classes. A cell without counts is unknown."""
    names, calls = pd.Index(cells.classes[cells.order], dtype=object), result.calls
    codes = spread(np.argsort(cells.order)[calls.codes], usable, -1)
    confidence = spread(np.clip(calls.confidence, 0, 1), usable, 0)
    probabilities = spread(calls.probabilities[:, cells.order], usable, 1 / len(names))
    novelty = None if calls.novelty is None else spread(calls.novelty, usable, 0)
    unknown = ~usable | (confidence < (floor or 0))
    if unknown.any():
        if UNKNOWN not in names:
            names, colors = (
                names.append(pd.Index([UNKNOWN], dtype=object)),
                np.append(colors, [_GREY] * bool(len(colors))),
            )
        codes[unknown] = names.get_loc(UNKNOWN)
    return Labels(pd.Categorical.from_codes(codes, names), confidence, probabilities, novelty, colors.astype(object))


def spread(values: np.ndarray, usable: np.ndarray, fill: float) -> np.ndarray:
    """Values of the usable cells, with `fill` for the others."""
    if usable.all():
        return values
    whole = np.full((len(usable), *values.shape[1:]), fill, dtype=values.dtype)
    whole[usable] = values
    return whole


def proportions_table(result: Transfer, cells: Cells) -> pd.DataFrame:
    source = np.bincount(cells.groups[cells.groups >= 0])
    called = np.bincount(result.calls.codes, minlength=len(source))
    shares = {"source": source / source.sum(), "coupling": result.proportions, "labelled": called / called.sum()}
    return pd.DataFrame(shares, index=pd.Index(cells.classes, dtype=object)).iloc[cells.order]


def diagnostics(result: Transfer) -> dict[str, Any]:
    coupling, novelty = result.coupling, result.calls.novelty
    marginals = (
        "Each target cell has the same mass, and the classes miss their proportions by "
        f"{coupling.marginal_error:.1g} in total."
    )
    if coupling.reference_landmarks:
        marginals += " The source cells of one landmark share its row in equal parts."
    found = {
        "objective": coupling.objective,
        "converged": coupling.converged,
        "message": coupling.message,
        "landmarks": coupling.reference_landmarks or coupling.query_sample,
        "source_landmarks": coupling.reference_landmarks,
        "target_landmarks": coupling.query_sample,
        "source_marginal_error": coupling.marginal_error,
        "marginals": marginals,
    }
    if novelty is None:
        return found
    disagreement = result.ambiguity.disagreement if result.ambiguity else 0.0
    return found | {"disagreement": disagreement, "unfamiliar": float((novelty > 0.5).mean())}


def doubts_in_words(result: Transfer, cells: Cells) -> list[str]:
    """Each reason to distrust the labels that changes what the user should do next, with its remedy."""
    novelty, ambiguity, messages = result.calls.novelty, result.ambiguity, []
    if novelty is None:
        return [
            'preset="paper" takes the orientation from the axes as they come. Its classes are often misnamed, and its '
            "confidence does not show that. Use it to reproduce the paper, and the defaults to label cells."
        ]
    if "pairs" in result.feeble:
        messages.append(
            "The paired cells agree no better than shuffled ones, and were not used. They may be too few, or their "
            "barcodes may be equal by chance; bring more, or use genes."
        )
    if "genes" in result.feeble:
        messages.append(
            "The query's peaks follow the reference's markers no better than chance. Check the genome build of the "
            "gene coordinates, the quality of the ATAC data, and that the reference has the query's cell types."
        )
    if ambiguity and ambiguity.disagreement > _MUCH_DISAGREEMENT:
        pairs = ambiguity.swaps[:_MOST_SWAPS_NAMED] if len(cells.classes) else []
        swaps = "; ".join(f"{cells.classes[one]!r} with {cells.classes[other]!r}" for one, other in pairs)
        messages.append(
            f"Without evidence, other names fit nearly as well for {ambiguity.disagreement:.0%} of the cells. "
            + (f"These classes could be swapped: {swaps}. " if swaps else "")
            + "Gene coordinates (`genes`) or a few dozen paired cells would settle it."
        )
    novel = int((novelty > 0.5).sum())
    if not messages and novel >= max(_NOVEL_SHARE * len(novelty), _NOVEL_CELLS):
        messages.append(
            f"{novel:,} cells ({novel / len(novelty):.0%}) resemble nothing in the reference, and got a low "
            "confidence. They may be a cell type that it lacks: find them by their novelty, and look at their markers."
        )
    if not messages and len(cells.classes) and (low := (result.calls.confidence < _LOW_CONFIDENCE).mean()) > 0.5:
        messages.append(
            f"{low:.0%} of the cells have a confidence below {_LOW_CONFIDENCE}; do not rely on their labels. "
            "Use coarser cell types, or bring more evidence."
        )
    if not result.coupling.converged:
        messages.append(f"The solver {result.coupling.message}; allow it more iterations through `solver`.")
    return messages
