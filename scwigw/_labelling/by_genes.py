"""Evidence from genes: the peaks near a cell type's markers are open in its ATAC cells.

Stage 3: give each cell its probabilities, by one rule for all samples.

    p(state s | cell) is proportional to  n_s N(point; mean_s, covariance) N(scores; expected_s, noise / depth)

The first two factors are a linear discriminant in the query's embedding, where similar cells lend each other their
counts. The last is the cell's own gene evidence. The reference fixes what a state is expected to score, which keeps
the states from drifting. Expectation-maximisation starts from what each cell's cluster seems to hold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.arrays import orthonormal, without
from .._utils.groups import Discriminant, softmax
from .._utils.sparse_rows import Block, Panels, SparseRows
from .._utils.threads import in_chunks
from .calibration import calibrated, measure, novelty
from .cells import QueryCells, ReferenceCells, Scaling
from .cluster_fits import GeneActivity, Peaks, fits_by_type, score_clusters, state_shares
from .clusters import Clusters
from .evidence import Evidence

# See `Evidence.penalty`.
_PENALTY = 25.0
# More axes tell more states apart, and each costs a pass's worth of arithmetic on every count.
_MOST_AXES = 128
# Accessibility follows expression with about this slope, in real and in simulated tissues.
_SLOPE = 0.4
# More steps find more rare states, and let noise split the common ones.
_STEPS = 3
# The clusters of a small query leave more to be found.
_SMALL_QUERY = 1000
_SMALL_STEPS = 5


class GeneSample(NamedTuple):
    """The query's sample, as far as it does not depend on the reference's cell types."""

    #: Of the cells at these places in the sample: all, unless they are many and deep.
    counts: SparseRows
    places: np.ndarray
    peaks: Peaks
    #: The clusters' gene activity, and their numbers of cells.
    activity: GeneActivity
    sizes: np.ndarray
    #: How much its clusters count beside those of another assay, from 0 to 1.
    weight: float = 1.0


class GeneData(NamedTuple):
    #: The reference's states by genes, and by the axes of the scores.
    log_expression: np.ndarray
    places: np.ndarray
    sample: GeneSample
    #: Of all the query's cells.
    scores: CellScores


def label_by_genes(
    reference: ReferenceCells, query: QueryCells, clusters: Clusters, genes: GeneData, paired: np.ndarray | None
) -> Evidence:
    """`paired` are any paired cells, scaled."""
    sample = query.sample
    groups = clusters.groups
    state_types = reference.state_types
    sizes = genes.sample.sizes
    scores = score_clusters(genes.sample.activity, sizes, genes.log_expression, state_types)
    measures = measure(scores, sizes, state_types)

    points = Scaling.without_pairs(clusters.points[sample], reference.n_types)(clusters.points)
    start = state_shares(scores.fits, sizes)[groups[sample]]
    known = measures.shortfall[groups[sample]] == 0
    model, states = fit_cells(points[sample], genes.scores.of(sample), start, genes.places, known)
    probabilities = in_chunks(lambda span: reference.by_type(model(points[span], genes.scores.of(span))), len(points))
    # A cell that the model was fitted on must not vouch for itself.
    probabilities[sample] = reference.by_type(states)

    on_pairs = None
    if paired is not None:
        # Paired cells may have no scores, so they are judged by where they lie among the query's cells.
        on_pairs = calibrated(reference.by_type(Discriminant.fit(query.scaled[sample], states)(paired)))
    return Evidence(
        in_chunks(lambda span: calibrated(probabilities[span]), len(points)),
        clusters.membership @ novelty(measures).astype(np.float32),
        states @ reference.state_means,
        on_pairs=on_pairs,
        penalty=_PENALTY,
        cluster_fits=fits_by_type(scores.fits, state_types),
    )


class CellScores(NamedTuple):
    #: Cells by axes: each cell's departure from the query's mean, with a noise of about 1 / depth on each axis.
    points: np.ndarray
    #: The number of open peaks; for other values, (sum x)^2 / sum x^2.
    depth: np.ndarray

    def of(self, rows: slice | np.ndarray) -> CellScores:
        return CellScores(self.points[rows], self.depth[rows])


class Profiles(NamedTuple):
    """State s predicts the log fold change sum_g links[p, g] fold_change[s, g] for peak p."""

    #: Peaks by axes that span the predictions. A cell's scores are its counts, as shares, times these.
    loadings: np.ndarray
    #: States by axes: where each state's cells would score if accessibility followed expression one to one.
    places: np.ndarray

    @classmethod
    def fit(cls, log_expression: np.ndarray, peaks: Peaks) -> Profiles:
        # Weighted by the root of its frequency, every peak has the same noise.
        root = np.sqrt(peaks.frequency, dtype=np.float32)[:, None]
        predicted = root * (peaks.links @ (log_expression - log_expression.mean(axis=0)).T)
        predicted = without(orthonormal(root * np.column_stack([peaks.covariates, peaks.log_frequency])), predicted)
        variances, directions = np.linalg.eigh((predicted.T @ predicted).astype(float))
        kept = np.flatnonzero(variances >= 1e-6 * variances[-1])[::-1][:_MOST_AXES]
        strengths = np.sqrt(np.maximum(variances[kept], 1e-20))
        directions = directions[:, kept]
        loadings = predicted @ (directions / strengths).astype(np.float32) / np.where(root > 0, root, np.inf)
        return cls(loadings, (directions * strengths).astype(np.float32))


def score_cells(loadings: Panels, values: Block) -> CellScores:
    """The loadings are free of the constant, so the query's mean scores zero."""
    totals = values.row_sums()
    depth = totals**2 / np.maximum(values.row_sums(2), 1e-20)
    return CellScores(
        values.times(loadings) / np.maximum(totals, 1e-20)[:, None].astype(np.float32), np.maximum(depth, 1e-3)
    )


class CellModel(NamedTuple):
    discriminant: Discriminant
    #: The mean scores of the fitted cells, and how each state is expected to depart from them.
    centre: np.ndarray
    expected: np.ndarray
    noise: float

    @classmethod
    def fit(cls, points: np.ndarray, scores: CellScores, membership: np.ndarray, places: np.ndarray) -> CellModel:
        weights = (scores.depth / scores.depth.sum()).astype(np.float32)
        centre = weights @ scores.points
        expected = _SLOPE * (places - weights @ membership @ places)
        noise = float(scores.depth @ ((scores.points - centre) ** 2).mean(axis=1)) / len(points) + 1e-12
        return cls(Discriminant.fit(points, membership), centre, expected, noise)

    def __call__(self, points: np.ndarray, scores: CellScores, own: np.ndarray | None = None) -> np.ndarray:
        """Cells by states. Cells that it was fitted on pass their `own` membership, which is then left out."""
        by_embedding = self.discriminant(points) if own is None else self.discriminant(points, own)
        by_genes = (scores.points - self.centre) @ self.expected.T - (self.expected**2).sum(axis=1) / 2
        return softmax(np.log(by_embedding) + by_genes * (scores.depth / self.noise)[:, None])


def fit_cells(
    points: np.ndarray, scores: CellScores, start: np.ndarray, places: np.ndarray, known: np.ndarray
) -> tuple[CellModel, np.ndarray]:
    """The model for other cells, and these cells' probabilities. `start` is cells by states.

    It learns from the `known` cells alone, since a new type would pull its relative's states away.
    """
    membership = start
    for _ in range(_SMALL_STEPS if len(points) < _SMALL_QUERY else _STEPS):
        model = CellModel.fit(points[known], scores.of(known), membership[known], places)
        membership = model(points, scores, membership * known[:, None])
    return model, membership
