"""Naming given sets of cells from the body atlas, by the stages that judge whole clusters."""

import numpy as np
from anndata import AnnData
from mudata import MuData

from .._atlas import Reference, find_organ, of_organ, read_sample
from .._evidence import NOVEL, expression_novelty, measure, novelty, score_clusters, state_shares
from .._numerics import one_hot, sample_of_each, serial_blas
from .._review import clear_calls
from .evidence import find_activity
from .genes import GeneSource, settle_genes
from .inputs import choose_reference

_MOST_CELLS = 5000


def name_sets(data: AnnData | MuData, target: str, sets: np.ndarray, body: Reference, genes: GeneSource) -> np.ndarray:
    """A name for each of the `sets` 0, 1, ... of the query's cells, or None if the atlas has none. -1 is no set."""
    inputs = choose_reference(
        data, None, source=None, target=target, mode=None, atlas=body, body=None, use_rep=None, layer=None
    )
    activity = find_activity(settle_genes(genes, data, inputs, required=True).table, body.cells, inputs, required=True)
    assert activity is not None
    rows = np.flatnonzero(sets >= 0)
    rows = rows[sample_of_each(sets[rows], _MOST_CELLS)]
    with serial_blas():
        held = read_sample(activity, rows, sets[rows], sets.max() + 1)
        organ = of_organ(body, find_organ(body, [held]).name)
        state_types = organ.cells.cell_types
        scores = score_clusters(held.activity, held.sizes, organ.cells.expression, state_types)
    masses = state_shares(scores.fits, held.sizes) @ one_hot(state_types, len(organ.levels))
    if activity.is_expression:
        known = expression_novelty(scores.fits) <= NOVEL
    else:
        known = novelty(measure(scores, held.sizes, state_types)) <= NOVEL
    return np.where(known, clear_calls(masses, organ.levels), np.array(None))
