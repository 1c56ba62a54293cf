"""A query under an atlas: its counts near the atlas's genes, and each cell's scores against the atlas's states."""

from functools import partial

import numpy as np

from .._evidence import CellScores, GeneData, Peaks, Profiles, score_cells
from .._genome import Activity
from .._numerics import Panels, in_parallel
from .query import EmbeddedQuery
from .reference import LabelledCells


def read_gene_data(activity: Activity, cells: LabelledCells, query: EmbeddedQuery) -> GeneData:
    """Only the counts of the query's sample are held. The other cells are scored a block at a time."""
    rows, sample = np.flatnonzero(query.usable), query.cells.sample
    counts = activity.read(rows[sample])
    totals = counts.column_sums()
    if not (totals @ activity.links.weights).any():
        raise ValueError("No query cell has counts in any linked gene; check `genes`, or pass prior=None.")
    peaks = Peaks.of(*activity.links, totals)
    profiles = Profiles.fit(cells.expression, peaks)

    score = partial(score_cells, Panels.of(profiles.loadings))
    parts, others = list(in_parallel(score, counts.blocks)), np.setdiff1d(np.arange(len(rows)), sample)
    order = np.empty(len(rows), int)
    order[sample] = np.arange(len(sample))
    if len(others):
        more, order_of_others = activity.map(score, rows[others])
        parts, order[others] = parts + more, len(sample) + order_of_others
    scores = CellScores(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))
    return GeneData(cells.expression, profiles.places, peaks, counts, scores)
