"""What each state of the reference expresses."""

import numpy as np
import pandas as pd

from .._cells import denoised
from .._embed import per_10k
from .._genome import features_of
from .._inputs import Counts
from .._messages import log
from .._numerics import FITTED_CELLS, bounded_sample, first_in_groups, sparse_one_hot

# Each state lends at least this many cells to its signature, however large the reference.
_SIGNATURE_CELLS = 100
# A gene is expected in a study if the other studies' rate would detect it in this many of its cells.
_EXPECTED = 10
# In whole references the ratio below stays under 3. A join that lost a twentieth of the genes gives 6.
_JOINED = 5


def signatures(
    counts: Counts, cell_types: np.ndarray, states: np.ndarray, batches: np.ndarray | None, seed: int
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The genes; and states by genes, their log expression and the fraction of cells that have them."""
    used = np.flatnonzero(states >= 0)
    of_each_state = pd.Series(used).groupby(states[used]).head(_SIGNATURE_CELLS)
    rows = np.union1d(used[bounded_sample(len(used), FITTED_CELLS, seed)], of_each_state)
    # Without a column of studies, states stand in for them: cells that lack many genes cluster together.
    state = states[rows]
    study = np.unique((states if batches is None else batches)[rows], return_inverse=True)[1]
    totals, detections = np.zeros((2, state.max() + 1, len(counts.var)))
    in_studies = np.zeros((study.max() + 1, len(counts.var)))
    start = 0
    for block in counts.map(per_10k, "Gene signatures", rows):
        span = slice(start, start + block.shape[0])
        start = start + block.shape[0]
        for table, codes, values in (
            (totals, state, block.data.astype(float)),
            (detections, state, 1.0),
            (in_studies, study, 1.0),
        ):
            places = np.repeat(codes[span], np.diff(block.indptr)) * block.shape[1] + block.indices
            np.add.at(table.ravel(), places, values)

    measured = _measured(in_studies, np.bincount(study))
    sizes = (sparse_one_hot(state, len(totals)).T @ sparse_one_hot(study, len(measured))) @ measured.astype(np.float32)
    kept = totals.any(axis=0)
    if not measured.all():
        # A state takes what it lacks from the rest of its type. If a whole type lacks a gene, nobody can use it.
        types = first_in_groups(cell_types[rows], state)
        lacking = sizes == 0
        by_type = sparse_one_hot(types, types.max() + 1).T
        totals, detections, sizes = (each + lacking * (by_type @ each)[types] for each in (totals, detections, sizes))
        kept &= sizes.all(axis=0)
        log.info(
            f"Reference: {np.count_nonzero(~measured.all(axis=0)):,} genes were not measured in all of its studies. "
            f"Those zeros are ignored, which leaves {np.count_nonzero(kept):,} genes."
        )
    means, detection = (each[:, kept] / sizes[:, kept] for each in (totals, detections))
    return features_of(counts).iloc[kept].reset_index(drop=True), denoised(means), detection.astype(np.float32)


def _measured(detections: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Studies by genes: False where an outer join has filled in zeros.

    A gene that is switched off is still seen in a stray cell about as often as in none. After a join, expected genes
    that are seen in no cell at all far outnumber those seen in one to three.
    """
    elsewhere = (detections.sum(axis=0) - detections) / np.maximum(sizes.sum() - sizes, 1)[:, None]
    expected = elsewhere * sizes[:, None] >= _EXPECTED
    absent, stray = ((expected & seen).sum(axis=1) for seen in (detections == 0, (detections > 0) & (detections <= 3)))
    return (detections > 0) | (absent < _JOINED * (stray + _EXPECTED))[:, None]
