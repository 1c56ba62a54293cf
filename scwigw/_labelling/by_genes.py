"""Evidence from genes: the peaks near a cell type's markers are open in its ATAC cells.

Stage 3: give each cell its probabilities, by one rule for all samples.

    p(state s | cell) is proportional to  n_s N(point; mean_s, covariance) N(scores; expected_s, noise / depth)

The first two factors are a linear discriminant in the query's embedding, where similar cells lend each other their
counts. The last is the cell's own gene evidence. The reference fixes what a state is expected to score, which keeps
the states from drifting. Expectation-maximisation starts from what each cell's cluster seems to hold.

Then only what the cells show is kept: a type that explains too little is absent, and states that the cells cannot tell
apart share their probability.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._utils.arrays import orthonormal, without
from .._utils.groups import Discriminant, softmax
from .._utils.sparse_rows import Block, Panels, SparseRows
from .._utils.threads import in_chunks
from .calibration import calibrated, measure, novelty, shortfall
from .cells import QueryCells, ReferenceCells, Scaling
from .cluster_fits import GeneActivity, Peaks, fits_by_type, score_clusters, state_shares
from .clusters import Clusters
from .evidence import Evidence
from .yardsticks import Yardstick

# See `Evidence.penalty`.
_PENALTY = 25.0
# More axes tell more states apart, and each costs a pass's worth of arithmetic on every count.
_MOST_AXES = 128
# Accessibility follows expression with about this slope, in real and in simulated tissues.
_SLOPE = 0.45
# This part of what a whole cluster departs from its states' scores is put down to the reference's errors.
_REFERENCE_ERROR = 0.25
# At the start, this fraction of every cluster is open to all states, so that a rare type can find its cells.
_OPEN = 0.02
# The model learns from no cluster that may be of a new type. Under this shortfall, a usual cluster is not.
_SLIGHT_SHORTFALL = 0.02
# More steps find more rare states, and let noise split the common ones.
_STEPS = 3
# The clusters of a small query leave more to be found.
_SMALL_QUERY = 2500
_SMALL_STEPS = 5
# The log likelihood that a type must add: in all, and for each cell that it takes. Real types add 1 to 8 a cell.
_LEAST_GAIN = 10
_GAIN_A_CELL = 0.6
# Past this fraction, its cells are no strays. It may have a twin, but to drop it would make that one look sure.
_MOST_STRAYS = 0.03
# At a tie between two lists, the loser gets this part as much as the winner.
_RIVALS_SHARE = 2 / 3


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
    yardstick: Yardstick


def label_by_genes(
    reference: ReferenceCells, query: QueryCells, clusters: Clusters, genes: GeneData, paired: np.ndarray | None
) -> Evidence:
    """`paired` are any paired cells, scaled."""
    sample = query.sample
    groups = clusters.groups
    state_types = reference.state_types
    sizes = genes.sample.sizes
    scores = score_clusters(genes.sample.activity, sizes, genes.log_expression, state_types, genes.yardstick)

    scaling = Scaling.without_pairs(clusters.points[sample], reference.n_types)

    def cells(rows: slice | np.ndarray) -> Cells:
        return Cells(scaling(clusters.points[rows]), genes.scores.of(rows), clusters.membership[rows])

    start = state_shares(scores.fits, sizes)[groups[sample]]
    known = shortfall(scores, state_types)[groups[sample]] < _SLIGHT_SHORTFALL
    model, states = fit_cells(cells(sample), start, genes.places, known)

    is_present = present_types(reference.by_type(states), state_types[scores.fits.argmax(axis=1)])
    model = model._replace(is_present=is_present[state_types])
    states = model(cells(sample), model.membership)
    as_types = model.shared_with_twins(state_types, genes.yardstick.blur)
    cluster_fits = fits_by_type(scores.fits, state_types)

    def by_type(of_states: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        of_types = of_states @ as_types
        rivalry = genes.yardstick.rivalry
        return shared_with_rivals(of_types, groups[rows], cluster_fits / rivalry) if rivalry else of_types

    probabilities = in_chunks(lambda span: calibrated(by_type(model(cells(span)), span)), len(groups))
    # A cell that the model was fitted on must not vouch for itself.
    of_sample = by_type(states, sample)
    probabilities[sample] = calibrated(of_sample)
    # A cluster that fits no type well can drift to any type that is free, so it is judged by the one that it got.
    called = (clusters.membership[sample].T @ of_sample).argmax(axis=1)
    measures = measure(scores, sizes, state_types, called)
    on_pairs = None
    if paired is not None:
        # Paired cells may have no scores, so they are judged by where they lie among the query's cells.
        on_pairs = calibrated(reference.by_type(Discriminant.fit(query.scaled(sample), states)(paired)))
    return Evidence(
        probabilities,
        clusters.membership @ novelty(measures).astype(np.float32),
        states @ reference.state_means,
        on_pairs=on_pairs,
        penalty=_PENALTY,
        cluster_fits=cluster_fits,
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


class Cells(NamedTuple):
    #: In the scaled embedding; their scores; and cells by clusters.
    points: np.ndarray
    scores: CellScores
    clusters: np.ndarray


class CellModel(NamedTuple):
    discriminant: Discriminant
    #: The cells by states that it was fitted on.
    membership: np.ndarray
    #: For each cluster the scores of a mean cell, and how each state is expected to depart from them.
    centres: np.ndarray
    expected: np.ndarray
    #: The variance of the scores at a depth of 1, and the usual depth.
    noise: float
    depth: float
    is_present: np.ndarray

    @classmethod
    def fit(cls, cells: Cells, membership: np.ndarray, places: np.ndarray, known: np.ndarray) -> CellModel:
        """It learns from the `known` cells alone, since a new type would pull its relative's states away."""
        scores = cells.scores
        weights = (scores.depth * known / (scores.depth @ known)).astype(np.float32)
        centre = weights @ scores.points
        expected = _SLOPE * (places - weights @ membership @ places)
        noise = float((scores.depth * known) @ ((scores.points - centre) ** 2).mean(axis=1)) / known.sum() + 1e-12
        in_clusters = cells.clusters.T * scores.depth.astype(np.float32)
        departures = in_clusters @ (scores.points - centre - membership @ expected)
        centres = centre + _REFERENCE_ERROR * departures / in_clusters.sum(axis=1, keepdims=True)
        discriminant = Discriminant.fit(cells.points[known], membership[known])
        depth = float(np.median(scores.depth))
        return cls(
            discriminant, membership * known[:, None], centres, expected, noise, depth, np.ones(len(places), bool)
        )

    def by_genes(self, cells: Cells) -> np.ndarray:
        """Cells by states: the log likelihood of each cell's own scores."""
        departures = cells.scores.points - cells.clusters @ self.centres
        fits = departures @ self.expected.T - (self.expected**2).sum(axis=1) / 2
        return fits * (cells.scores.depth / self.noise)[:, None]

    def __call__(self, cells: Cells, own: np.ndarray | None = None) -> np.ndarray:
        """Cells by states. Cells that it was fitted on pass their `own` membership, which is then left out."""
        by_embedding = self.discriminant(cells.points) if own is None else self.discriminant(cells.points, own)
        return softmax(np.where(self.is_present, np.log(by_embedding) + self.by_genes(cells), -np.inf))

    def shared_with_twins(self, state_types: np.ndarray, blur: float) -> np.ndarray:
        """States by types: how a state's probability is shared among the types that lie too near to tell.

        Which of two such twins wins follows the reference's errors, and no number of cells would mend that.
        """
        means = self.discriminant.sums / (self.discriminant.sizes[:, None] + 1)
        places = np.hstack([means, self.expected * np.sqrt(self.depth / self.noise)])
        nearness = np.exp(-cdist(places, places, "sqeuclidean") / (2 * blur**2)) + 1e-30
        by_type = fits_by_type(nearness, state_types)
        return (by_type / by_type.sum(axis=1, keepdims=True)).astype(np.float32)


def fit_cells(cells: Cells, start: np.ndarray, places: np.ndarray, known: np.ndarray) -> tuple[CellModel, np.ndarray]:
    """The model for other cells, and these cells' probabilities. `start` is cells by states."""
    model = CellModel.fit(cells, start, places, known)
    membership = softmax(np.log(start + _OPEN / len(places)) + model.by_genes(cells))
    for _ in range(_SMALL_STEPS if len(start) < _SMALL_QUERY else _STEPS):
        model = CellModel.fit(cells, membership, places, known)
        membership = model(cells, model.membership)
    return model, membership


def present_types(probabilities: np.ndarray, of_clusters: np.ndarray) -> np.ndarray:
    """Which types the cells need: the best ones `of_clusters`, and those that explain some cells clearly better.

    The gain of a type is the log likelihood that the cells would lose without it. The weakest goes first, since two
    relatives may share one rare population.
    """
    is_certain = np.isin(np.arange(probabilities.shape[1]), of_clusters)
    kept = np.flatnonzero(is_certain | (probabilities.sum(axis=0) >= 1))
    least = min(_LEAST_GAIN, len(probabilities) / 100)
    while True:
        shares = probabilities[:, kept].astype(float) + 1e-12
        shares /= shares.sum(axis=1, keepdims=True)
        sizes = shares.sum(axis=0)
        gains = len(shares) * np.log(1 - sizes / len(shares) + 1e-9) - np.log(np.maximum(1 - shares, 1e-6)).sum(axis=0)
        worth = np.where(
            is_certain[kept], np.inf, gains / (least + _GAIN_A_CELL * np.minimum(sizes, _MOST_STRAYS * len(shares)))
        )
        if worth.min() >= 1:
            return np.isin(np.arange(len(is_certain)), kept)
        kept = np.delete(kept, worth.argmin())


def shared_with_rivals(probabilities: np.ndarray, groups: np.ndarray, fits: np.ndarray) -> np.ndarray:
    """Among the types that fit a cluster about as well as its best one, luck with a few genes has picked the winner.

    `fits` are clusters by types, in units of the widest gap between rivals.
    """
    for group, own in enumerate(fits):
        is_rival = own > own.max() - 1
        nearness = np.exp(-((own - own[:, None]) ** 2)) * np.outer(is_rival, is_rival)
        shares = _RIVALS_SHARE * nearness
        np.fill_diagonal(shares, 1)
        probabilities[groups == group] @= (shares / shares.sum(axis=1, keepdims=True)).astype(np.float32)
    return probabilities
