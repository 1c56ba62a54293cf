"""A query under an atlas: its counts near the atlas's genes, and each cell's scores against the atlas's states."""

from functools import partial

import numpy as np

from .._evidence import CellScores, GeneData, GeneSample, Peaks, Profiles, gene_activity, score_cells
from .._genome import Activity
from .._numerics import Panels, in_parallel
from .query import EmbeddedQuery
from .reference import LabelledCells


def read_sample(activity: Activity, rows: np.ndarray, members: np.ndarray) -> GeneSample:
    """Of the query's `rows`, which are the only counts that are held. `members` is those cells by clusters."""
    counts = activity.read(rows)
    totals = counts.column_sums()
    if not (totals @ activity.links.weights).any():
        raise ValueError("No query cell has counts in any linked gene; check `genes`, or pass prior=None.")
    peaks = Peaks.of(*activity.links, totals)
    return GeneSample(counts, peaks, gene_activity(counts, peaks, members), members.sum(axis=0))


def score_query(activity: Activity, held: GeneSample, cells: LabelledCells, query: EmbeddedQuery) -> GeneData:
    """The cells outside the `held` sample are read and scored a block at a time."""
    rows, sample, counts = np.flatnonzero(query.usable), query.cells.sample, held.counts
    profiles = Profiles.fit(cells.expression, held.peaks)
    score = partial(score_cells, Panels.of(profiles.loadings))
    parts, others = list(in_parallel(score, counts.blocks)), np.setdiff1d(np.arange(len(rows)), sample)
    order = np.empty(len(rows), int)
    order[sample] = np.arange(len(sample))
    if len(others):
        more, order_of_others = activity.map(score, rows[others])
        parts, order[others] = parts + more, len(sample) + order_of_others
    scores = CellScores(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))
    return GeneData(cells.expression, profiles.places, held, scores)
