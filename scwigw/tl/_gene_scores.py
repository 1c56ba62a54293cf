"""Scoring each batch of the query against the reference's states."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from .._atlas import EmbeddedQuery, LabelledCells
from .._embed import Modality, fit_projection
from .._genome import Activity
from .._labels import GeneData, Profiles, Scores, score
from .._numerics import FITTED_CELLS, bounded_sample, rms

# A batch this large gets an LSI of its own too, since batch effects take up axes of the shared one.
_OWN_EMBEDDING = 500
# With this many counts in its usual peak, a batch's empty peaks were called in other batches only.
_WELL_COVERED = 10


def score_batches(
    activity: Activity, cells: LabelledCells, query: EmbeddedQuery, modality: Modality, seed: int
) -> Iterator[GeneData]:
    """One batch at a time, so that memory does not grow with their number."""
    used, groups = np.flatnonzero(query.usable), query.cells.groups
    for rows in groups:
        embedding = query.cells.embedding[rows if len(groups) > 1 else slice(None)]
        if len(groups) > 1 and len(rows) >= _OWN_EMBEDDING and modality.use_rep is None:
            counts, n_comps = replace(modality.counts, kept=used[rows]), embedding.shape[1]
            own = fit_projection(counts, peaks=modality.peaks, paper=False, n_comps=n_comps, seed=seed)[1].points
            embedding = np.hstack([own, embedding / rms(embedding - embedding.mean(axis=0))])
        sample = bounded_sample(len(rows), FITTED_CELLS, seed)
        yield GeneData(rows, sample, embedding, *_score(activity, cells, used[rows], sample, len(groups) > 1))


def _score(
    activity: Activity, cells: LabelledCells, rows: np.ndarray, sample: np.ndarray, among_batches: bool
) -> tuple[Profiles, sparse.csr_matrix, Scores]:
    values = activity.read(rows[sample])
    totals = np.bincount(values.indices, values.data, values.shape[1])
    if not (totals @ activity.links.weights).any():
        raise ValueError("No query cell has counts in any linked gene; check `genes`, or pass prior=None.")
    kept = _measured(totals, among_batches)
    weights, covariates = activity.links
    profiles = Profiles.fit(cells.expression, weights[kept], covariates[kept], totals[kept])
    values = _columns(kept, values)
    if len(sample) == len(rows):
        return profiles, values, score(profiles.loadings, values)
    parts, order = activity.map(partial(_score_block, kept, profiles.loadings), rows)
    return profiles, values, Scores(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))


def _measured(totals: np.ndarray, among_batches: bool) -> np.ndarray:
    """The features that count. Closed peaks do, unless they are other batches' peaks."""
    seen = np.flatnonzero(totals)
    return seen if among_batches and totals[seen].mean() > _WELL_COVERED else np.arange(len(totals))


def _columns(kept: np.ndarray, values: sparse.csr_matrix) -> sparse.csr_matrix:
    return values if len(kept) == values.shape[1] else values[:, kept]


def _score_block(kept: np.ndarray, loadings: np.ndarray, values: sparse.csr_matrix) -> Scores:
    return score(loadings, _columns(kept, values))
