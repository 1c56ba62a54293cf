"""From the calls on arrays to the columns that users see, at each level of the labels."""

import numpy as np
import pandas as pd

from .._atlas.reference import Reference
from .._labelling.coupling import Calls
from .._utils.arrays import one_hot
from .storing import UNKNOWN, Labels

_GREY = "#b0b0b0"
# With the body atlas, a label is the finest term that has this share of the cell's mass.
_CLEAR = 0.7


def name_cells(calls: Calls, reference: Reference, usable: np.ndarray, min_confidence: float | None) -> Labels:
    """For all query cells. Each gets the finest call that reaches `min_confidence`; one without counts is unknown.

    Without `min_confidence`, that is the finest call of all, or with the body atlas the finest that is clear.
    """
    order = reference.cells.order
    colors = reference.colors
    anatomy = reference.anatomy
    levels = _call_levels(calls.masses[:, order], reference.levels.iloc[order])
    confidences = {key: np.clip(calls.soundness * mass, 0, 1).astype(np.float32) for key, (_, mass) in levels.items()}
    names = pd.Index(reference.cells.type_names[order], dtype=object)
    coarsest = next(iter(levels))
    codes = np.full(len(calls.masses), -1)
    confidence = confidences[coarsest].copy()
    for key, (called, mass) in levels.items():
        if anatomy and min_confidence is None:
            reached = (mass >= _CLEAR) | (key == coarsest)
        else:
            reached = confidences[key] >= (min_confidence or 0)
        if len(levels) > 1 and (min_confidence or anatomy):
            # A parent that cells fall back on joins the categories, in the colour of its first cell type.
            parents = reference.levels[key].iloc[order]
            added = called.categories.difference(names, sort=False)
            colors = np.append(colors, [colors[np.argmax(parents == name)] for name in added if len(colors)])
            names = names.append(added)
        codes[reached] = names.get_indexer(called.categories)[called.codes[reached]]
        confidence[reached] = confidences[key][reached]

    codes = spread(codes, usable, -1)
    if (codes < 0).any():
        if UNKNOWN not in names:
            names = names.append(pd.Index([UNKNOWN], dtype=object))
            colors = np.append(colors, [_GREY][: len(colors)])
        codes[codes < 0] = names.get_loc(UNKNOWN)
    labels = pd.Categorical.from_codes(codes, names)
    columns = {}
    for key, (called, _) in levels.items() if len(levels) > 1 else ():
        columns[key] = pd.Categorical.from_codes(spread(called.codes, usable, -1), called.categories)
        columns[f"{key}_confidence"] = spread(confidences[key], usable, 0)
    if anatomy:
        # The commonest come first, and so get the most distinct colours.
        sizes = labels.value_counts().sort_values(ascending=False, kind="stable")
        labels = labels.set_categories(pd.Index(sizes.index[sizes > 0], dtype=object))
        ids = pd.Series(anatomy.term_ids, anatomy.term_names).reindex(labels.categories)
        columns["ontology_id"] = pd.Categorical(ids.to_numpy(object)[labels.codes])
    return Labels(
        labels,
        spread(confidence, usable, 0),
        spread(calls.probabilities[:, order], usable, 1 / len(order)),
        None if calls.novelty is None else spread(calls.novelty, usable, 0),
        colors.astype(object),
        columns,
    )


def clear_calls(masses: np.ndarray, levels: pd.DataFrame) -> np.ndarray:
    """For each row of `masses` by cell types, the finest name that is clear, or None."""
    names = np.full(len(masses), None)
    for called, mass in _call_levels(masses, levels).values():
        names = np.where(mass >= _CLEAR, np.asarray(called, object), names)
    return names


def _call_levels(masses: np.ndarray, levels: pd.DataFrame) -> dict[str, tuple[pd.Categorical, np.ndarray]]:
    """From coarse to fine: the name with most mass inside the call above it, and that mass."""
    found = {}
    for key, column in levels.items():
        codes, names = pd.factorize(column.to_numpy(object))
        summed = masses @ one_hot(codes, len(names))
        best = summed.argmax(axis=1)
        found[str(key)] = pd.Categorical.from_codes(best, pd.Index(names, dtype=object)), summed.max(axis=1)
        masses = masses * (codes == best[:, None])
    return found


def spread(values: np.ndarray, usable: np.ndarray, fill: float) -> np.ndarray:
    """Values of the usable cells, with `fill` for the others."""
    if usable.all():
        return values
    whole = np.full((len(usable), *values.shape[1:]), fill, dtype=values.dtype)
    whole[usable] = values
    return whole
