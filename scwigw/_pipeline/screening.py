"""Setting aside the barcodes that are not one whole cell, and grouping the rest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._atlas import EmbeddedQuery, Reference, embed_query
from .._cells import DOUBLET, POOL_CELLS, find_doublets, find_groups, lone_outliers
from .._embed import remove_batch_effects
from .._evidence import Evidence
from .._numerics import FITTED_CELLS, bounded_sample
from .arguments import Job

# A barcode with less than this part of its batch's usual depth may be ambient fragments alone.
_NEARLY_EMPTY = 0.1
# Merely suspect barcodes are kept out of the fits too, if they are this much deeper than usual. Else they are more
# often of rare types.
_SUSPECT, _DEEPER = 0.1, 1.3
# Doublets blur the weak axes of a shallow sample's LSI, which is then fitted again, and once more without the cells
# that hold an axis alone. A deep one would gain nothing.
_MANY_DOUBLETS, _FEW_COUNTS = 0.035, 5_000_000


class Screening(NamedTuple):
    """For each query cell that has counts."""

    doublet: np.ndarray
    #: From 0 to 1: how far it can be taken for one whole cell.
    whole: np.ndarray
    #: Whether it may shape a fit.
    fitted: np.ndarray
    groups: np.ndarray
    #: The embedding that the groups were found in, without the differences between batches. The labels gain nothing
    #: from that.
    mixed: np.ndarray

    def applied_to(self, evidence: Evidence) -> Evidence:
        """What is not one cell has no type, and no new one either."""
        return replace(evidence, trust=evidence.trust * self.whole, novelty=evidence.novelty * self.whole)


def embed_and_screen(job: Job, reference: Reference) -> tuple[EmbeddedQuery, Screening]:
    """The query's sample holds whole cells only, so that the other barcodes shape no fit."""
    embed = partial(embed_query, reference, job.inputs.query, job.batches, job.recipe)
    query, seed = embed(), job.recipe.seed
    rng = np.random.default_rng(seed)
    # Doublets lie between their cells' groups in our LSI. Another embedding may put any cell there.
    in_our_lsi = query.depth.max() > 1 and job.inputs.query.peaks
    doublet, whole = _judge_barcodes(query, rng, in_our_lsi=in_our_lsi)
    many = (doublet > DOUBLET).mean() > _MANY_DOUBLETS
    suspects = query.depth[(doublet > _SUSPECT) & (doublet <= DOUBLET)]
    strict = many and len(suspects) > 0 and np.median(suspects) > _DEEPER * np.median(query.depth)
    fitted = whole > 1 - (_SUSPECT if strict else DOUBLET)
    sample = whole_cells(fitted, FITTED_CELLS, seed)
    if many and query.depth.sum() <= _FEW_COUNTS:
        query = _embedded_again(embed, query, sample)
        if len(outliers := lone_outliers(query.cells.embedding[sample])):
            fitted[sample[outliers]] = False
            sample = whole_cells(fitted, FITTED_CELLS, seed)
            query = _embedded_again(embed, query, sample)
    points, batches = query.cells.embedding, query.cells.batches
    if batches is not None and batches.any():
        points = remove_batch_effects(points, batches, seed)
    groups = find_groups(points, sample, rng, POOL_CELLS)
    return query._replace(cells=replace(query.cells, sample=sample)), Screening(doublet, whole, fitted, groups, points)


def _embedded_again(
    embed: Callable[[np.ndarray], EmbeddedQuery], query: EmbeddedQuery, sample: np.ndarray
) -> EmbeddedQuery:
    """With axes fitted on the `sample`, unless that leaves some cell without counts in the fitted peaks."""
    again = embed(np.flatnonzero(query.usable)[sample])
    return again if np.array_equal(again.usable, query.usable) else query


def _judge_barcodes(
    query: EmbeddedQuery, rng: np.random.Generator, *, in_our_lsi: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Batch by batch, since cells meet only in their own sample's droplets."""
    doublet, filled = np.zeros((2, len(query.cells.embedding)), np.float32)
    for rows in query.cells.batch_rows:
        points, depth = query.cells.embedding[rows], query.depth[rows]
        # Weighted by the depth itself, the mean is that of the cells, however many empty droplets there are.
        filled[rows] = np.minimum(depth / (_NEARLY_EMPTY * np.average(depth, weights=depth)), 1)
        if in_our_lsi:
            full = filled[rows] > 0.5
            doublet[rows[full]] = find_doublets(points[full], depth[full], rng)
    return doublet, filled * (1 - doublet)


def whole_cells(fitted: np.ndarray, most: int, seed: int) -> np.ndarray:
    """A bounded sample of them. Where they are too few to fit anything on, all barcodes count."""
    rows = np.flatnonzero(fitted)
    rows = rows if len(rows) >= POOL_CELLS else np.arange(len(fitted))
    return rows[bounded_sample(len(rows), most, seed)]
