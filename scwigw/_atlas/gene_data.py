"""A query under an atlas: its counts near the atlas's genes, and each cell's scores against the atlas's states."""

from functools import partial

import numpy as np

from .._embed import enough_cells
from .._evidence import (
    CellScores,
    GeneData,
    GeneSample,
    Peaks,
    Profiles,
    cluster_expression,
    expression_loadings,
    fullness,
    gene_activity,
    score_cells,
)
from .._genome import Activity
from .._inputs import rows_to_read
from .._numerics import Panels, in_parallel, sample_of_each
from .query import EmbeddedQuery
from .reference import LabelledCells


def read_sample(activity: Activity, rows: np.ndarray, groups: np.ndarray, n_groups: int) -> GeneSample:
    """Of the query's `rows`, whose clusters are the `groups`. No other counts are held."""
    places = sample_of_each(groups, enough_cells(activity.counts))
    counts = activity.read(rows[places])
    totals = counts.column_sums()
    if not (totals @ activity.links.weights).any():
        raise ValueError("No query cell has counts in any linked gene; check `genes`, or pass prior=None.")
    peaks = Peaks.of(*activity.links, totals)
    sizes = np.bincount(groups, minlength=n_groups).astype(np.float32)
    if not activity.is_expression:
        return GeneSample(counts, places, peaks, gene_activity(counts, peaks, groups[places], n_groups), sizes)
    expression = cluster_expression(counts, peaks.links, groups[places], n_groups)
    # Squared, since RNA fits several times as well as ATAC does.
    weight = float(fullness(np.concatenate([np.diff(block.indptr) for block in counts.blocks])).mean()) ** 2
    return GeneSample(counts, places, peaks, expression, sizes, weight)


def score_query(activity: Activity, held: GeneSample, cells: LabelledCells, query: EmbeddedQuery) -> GeneData:
    """The cells outside the `held` sample are read and scored a block at a time."""
    rows = np.flatnonzero(query.usable)
    sample = query.cells.sample[held.places]
    counts = held.counts
    if activity.is_expression:
        profiles = Profiles(expression_loadings(cells.expression, held.peaks.links), places=np.empty(0))
    else:
        profiles = Profiles.fit(cells.expression, held.peaks)
    score = partial(score_cells, Panels.of(profiles.loadings))
    parts = list(in_parallel(score, counts.blocks))
    others = np.delete(np.arange(len(rows)), sample)
    order = np.empty(len(rows), int)
    order[sample] = np.arange(len(sample))
    if len(others):
        read = rows_to_read(rows[others], len(query.usable))
        more, order_of_read = activity.map(score, read)
        parts = parts + more
        order[others] = len(sample) + order_of_read[np.searchsorted(read, rows[others])]
    scores = CellScores(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))
    return GeneData(cells.expression, profiles.places, held, scores)
