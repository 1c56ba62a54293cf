"""An atlas of many organs: cutting it to one, and finding which one a query is of.

The types of all organs together mislead: islet cells pass for neurons. So the organ is chosen before the types.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._evidence import GeneSample, score_clusters
from .profiles import of_states
from .reference import Reference

#: It has the cell types that all organs share, and an epithelium of no organ.
OTHER_ORGAN = "other"
# An organ's gain must be this many times that one's, and then as much more as one poor cluster gains by chance.
_LEAD = 1.1
_LEAST_GAIN = 0.003
_IMMUNE = ("lymphocyte", "myeloid leukocyte", "dendritic cell")


class FoundOrgan(NamedTuple):
    name: str
    #: The mean over the query's clusters of their best fit in that organ, less their best among the shared cell types.
    gain: float
    runner_up: str
    runner_up_gain: float
    #: False if no organ gained enough.
    by_own_types: bool


def of_organ(reference: Reference, organ: str) -> Reference:
    anatomy = reference.anatomy
    cells = reference.cells
    assert anatomy is not None
    kept = anatomy.in_organ[:, anatomy.organs == organ].ravel()
    rows = kept[cells.cell_types]
    cut = of_states(cells.expression[rows], cells.type_names[cells.cell_types[rows]], cells.genes, reference.levels)
    own = replace(anatomy, organs=np.array([organ], object), in_organ=kept[kept, None], studies=anatomy.studies[kept])
    return replace(cut, anatomy=own, credit=reference.credit)


def find_organ(reference: Reference, assays: list[GeneSample]) -> FoundOrgan:
    """The organ whose own cell types gain most, over the clusters of all `assays`.

    One epithelium resembles another. So an organ must beat the mean epithelium, which a foreign one seldom does.
    """
    anatomy = reference.anatomy
    cells = reference.cells
    assert anatomy is not None
    fits = np.vstack(
        [score_clusters(each.activity, each.sizes, cells.expression, cells.cell_types).fits for each in assays]
    )
    in_organ = anatomy.in_organ[cells.cell_types]
    shared = np.where(in_organ.all(axis=1), fits, -np.inf)
    weights = np.concatenate([np.full(len(each.sizes), each.weight) for each in assays])
    by_cluster = [fits[:, kept].max(axis=1) - shared.max(axis=1) for kept in in_organ.T]
    gains = pd.Series(np.average(by_cluster, axis=1, weights=weights), anatomy.organs)
    name = gains.idxmax()
    if not (by_own_types := bool(gains[name] > _LEAD * gains[OTHER_ORGAN] + _LEAST_GAIN)):
        lineages = reference.levels.iloc[cells.cell_types[shared.argmax(axis=1)], 0]
        name = "blood" if lineages.isin(_IMMUNE).all() and gains[OTHER_ORGAN] <= _LEAST_GAIN else OTHER_ORGAN
    rival = gains.drop(name).idxmax()
    return FoundOrgan(name, float(gains[name]), rival, float(gains[rival]), by_own_types)
