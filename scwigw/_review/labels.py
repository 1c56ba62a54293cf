"""From the calls on arrays to the columns that users see, at each level of the labels."""

import numpy as np
import pandas as pd

from .._atlas import Reference
from .._coupling import Calls
from .._numerics import one_hot
from .._store import UNKNOWN, Labels

_GREY = "#b0b0b0"


def name_cells(calls: Calls, reference: Reference, usable: np.ndarray, min_confidence: float) -> Labels:
    """For all query cells. Each gets the finest call that reaches `min_confidence`; one without counts is unknown."""
    order, colors = reference.cells.order, reference.colors
    probabilities = calls.probabilities[:, order]
    levels = _call_levels(calls, reference.levels.iloc[order], order)
    names = pd.Index(reference.cells.type_names[order], dtype=object)
    codes, confidence = np.full(len(probabilities), -1), next(iter(levels.values()))[1].copy()
    for key, (called, level_confidence) in levels.items():
        reached = level_confidence >= min_confidence
        if len(levels) > 1:
            # A parent that cells fall back on joins the categories, in the colour of its first cell type.
            parents = reference.levels[key].iloc[order]
            added = called.categories.difference(names, sort=False) if min_confidence else names[:0]
            colors = (
                np.append(colors, [colors[np.argmax(parents == name)] for name in added]) if len(colors) else colors
            )
            names = names.append(added)
        codes[reached] = names.get_indexer(called.categories)[called.codes[reached]]
        confidence[reached] = level_confidence[reached]

    codes = spread(codes, usable, -1)
    if (codes < 0).any():
        if UNKNOWN not in names:
            names, colors = names.append(pd.Index([UNKNOWN], dtype=object)), np.append(colors, [_GREY][: len(colors)])
        codes[codes < 0] = names.get_loc(UNKNOWN)
    columns = {}
    for key, (called, level_confidence) in levels.items() if len(levels) > 1 else ():
        columns[key] = pd.Categorical.from_codes(spread(called.codes, usable, -1), called.categories)
        columns[f"{key}_confidence"] = spread(level_confidence, usable, 0)
    return Labels(
        pd.Categorical.from_codes(codes, names),
        spread(confidence, usable, 0),
        spread(probabilities, usable, 1 / len(order)),
        None if calls.novelty is None else spread(calls.novelty, usable, 0),
        colors.astype(object),
        columns,
    )


def _call_levels(calls: Calls, levels: pd.DataFrame, order: np.ndarray) -> dict[str, tuple[pd.Categorical, np.ndarray]]:
    """From coarse to fine: the name with most mass inside the call above it, and its confidence."""
    masses, found = calls.masses[:, order], {}
    for key, column in levels.items():
        codes, names = pd.factorize(column.to_numpy(object))
        summed = masses @ one_hot(codes, len(names))
        best = summed.argmax(axis=1)
        confidence = np.clip(calls.soundness * summed.max(axis=1), 0, 1).astype(np.float32)
        found[str(key)] = pd.Categorical.from_codes(best, pd.Index(names, dtype=object)), confidence
        masses = masses * (codes == best[:, None])
    return found


def spread(values: np.ndarray, usable: np.ndarray, fill: float) -> np.ndarray:
    """Values of the usable cells, with `fill` for the others."""
    if usable.all():
        return values
    whole = np.full((len(usable), *values.shape[1:]), fill, dtype=values.dtype)
    whole[usable] = values
    return whole
