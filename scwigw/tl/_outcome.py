"""Turning a transfer on arrays into what is stored and what the user is told."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._reference import Cells
from .._store import UNKNOWN, Labels
from .._transfer.pipeline import Transfer

_MUCH_DISAGREEMENT = 0.2
_MANY_UNFAMILIAR = 0.02
_LOW_CONFIDENCE = 0.5
_MOST_SWAPS_NAMED = 6
_GREY = "#b0b0b0"


def label_cells(result: Transfer, cells: Cells, usable: np.ndarray, colors: np.ndarray, floor: float | None) -> Labels:
    """Labels for all target cells, in the user's order of classes. A cell without counts is unknown."""
    names, calls = pd.Index(cells.classes[cells.order], dtype=object), result.calls
    codes = spread(np.argsort(cells.order)[calls.codes], usable, -1)
    confidence = spread(np.clip(calls.confidence, 0, 1), usable, 0)
    probabilities = spread(calls.probabilities[:, cells.order], usable, 1 / len(names))
    unknown = ~usable | (confidence < (floor or 0))
    if unknown.any():
        if UNKNOWN not in names:
            names, colors = (
                names.append(pd.Index([UNKNOWN], dtype=object)),
                np.append(colors, [_GREY] * bool(len(colors))),
            )
        codes[unknown] = names.get_loc(UNKNOWN)
    return Labels(pd.Categorical.from_codes(codes, names), confidence, probabilities, colors.astype(object))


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
    shares = {"source": source / source.sum(), "coupling": result.shares, "labelled": called / called.sum()}
    return pd.DataFrame(shares, index=pd.Index(cells.classes, dtype=object)).iloc[cells.order]


def diagnostics(result: Transfer) -> dict[str, Any]:
    coupling, solve = result.coupling, result.coupling.solve
    found = {
        "objective": solve.objective,
        "converged": solve.converged,
        "message": solve.message,
        "landmarks": coupling.source_landmarks or coupling.target_landmarks,
        "source_landmarks": coupling.source_landmarks,
        "target_landmarks": coupling.target_landmarks,
        "source_marginal_error": coupling.source_error,
        "marginals": "Both marginals are exact.",
    }
    if coupling.target_landmarks:
        found["marginals"] = (
            "Solved on landmarks and extended to all target cells: the target marginal is exact, and the source "
            f"marginal is off by {coupling.source_error:.2g} in total mass."
        )
    if coupling.source_landmarks:
        found["marginals"] = f"{found['marginals']} The source cells of one landmark share its row in equal parts."
    if result.doubts is not None:
        found |= {"disagreement": result.doubts.disagreement, "unfamiliar": result.doubts.unfamiliar}
    return found


def doubts_in_words(result: Transfer, cells: Cells, evidence: list[str]) -> list[str]:
    """Each reason to distrust the labels, with its remedy."""
    if result.doubts is None:
        return [
            'preset="paper" takes the orientation from the axes as they come. Its classes are often misnamed, and its '
            "confidence does not show that. Use it to reproduce the paper, and the defaults to label cells."
        ]
    doubts, messages = result.doubts, []
    remedy = {
        (): "Gene coordinates (`genes`) or a few dozen paired cells would settle it.",
        ("genes",): "A few dozen paired cells would settle it; or merge classes that are this close.",
    }.get(tuple(evidence), "More paired cells of these classes would settle it.")
    if "pairs" in result.feeble:
        messages.append(
            "The paired cells agree no better than shuffled ones. They may be too few, or their barcodes may be equal "
            "by chance; bring more, or use genes."
        )
    if "genes" in result.feeble:
        messages.append(
            "Gene activity follows the reference's markers no better than chance. Check the genome build of the gene "
            "coordinates and the quality of the ATAC data, or bring paired cells."
        )
    if len(cells.classes) and doubts.swaps:
        swaps = [f"{cells.classes[one]!r} with {cells.classes[other]!r}" for one, other in doubts.swaps]
        more = f"; and {len(swaps) - _MOST_SWAPS_NAMED} more" if len(swaps) > _MOST_SWAPS_NAMED else ""
        messages.append(
            f"The naming is ambiguous for about {max(doubts.disagreement, 0.01):.0%} of the cells. These classes could "
            f"be swapped: {'; '.join(swaps[:_MOST_SWAPS_NAMED])}{more}. {remedy}"
        )
    elif doubts.disagreement > _MUCH_DISAGREEMENT:
        messages.append(f"The orientation is ambiguous for {doubts.disagreement:.0%} of the cells. {remedy}")
    if doubts.unfamiliar > _MANY_UNFAMILIAR:
        messages.append(
            f"{doubts.unfamiliar:.0%} of the cells resemble nothing in the reference, and got a low confidence. "
            "They may be a class that it lacks, or that the evidence does not cover; look at their markers."
        )
    if len(cells.classes) and (low := float((result.calls.confidence < _LOW_CONFIDENCE).mean())) > 0.5:
        messages.append(
            f"{low:.0%} of the cells have a confidence below {_LOW_CONFIDENCE}; do not rely on their labels."
        )
    if not result.coupling.solve.converged:
        messages.append(f"The solver {result.coupling.solve.message}; allow it more iterations through `solver`.")
    return messages
