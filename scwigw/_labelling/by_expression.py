"""The same stages for RNA cells, whose counts can be compared with the reference's expression directly.

    p(state s | cell) is proportional to  n_s N(point; mean_s, covariance) prod_g (factor_g share[s, g] / Z_s) ^ count_g

Nuclei and whole cells, or two chemistries, capture each gene to another degree. So each gene has a factor, which makes
the states that were found add up to the query's own total of it. The idea is RCTD's (Cable et al. 2022).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._utils.groups import Discriminant, softmax
from .._utils.sparse_rows import SparseRows
from .._utils.threads import in_chunks
from .by_genes import CellScores, GeneData
from .cells import QueryCells, ReferenceCells, Scaling
from .cluster_fits import GeneActivity, fits_by_type, score_clusters, state_shares
from .clusters import Clusters
from .evidence import Evidence, tempered
from .states import log_expression, mean_expression

# In counts per 10,000: what a state may show of a gene that it does not express.
_BACKGROUND = 0.3
# Genes rise and fall together, so a count tells this much of what an independent one would.
_WORTH_OF_A_COUNT = 0.3
_STEPS = 8
# Of real cells thinned to this many genes, nine in ten still get their class.
_ENOUGH_GENES = 30
# Real clusters fit their own type by 0.3 to 0.6. Under another organ's types, most fit by less than this.
_NOVEL_FIT = 0.22
_NOVEL_WIDTH = 0.025
# See `tempered`.
_KNEE = 0.9
_SLOPE = 1.5


def cluster_expression(counts: SparseRows, links: sparse.csr_matrix, groups: np.ndarray, n_groups: int) -> GeneActivity:
    """Each cluster's log expression. Its noise is left in, so that nearly empty cells fit nothing well."""
    genes = np.flatnonzero(links.getnnz(axis=0))
    sums = counts.sums_by_group(groups, n_groups) @ links[:, genes]
    sums = np.vstack([sums, sums.sum(axis=0)])
    logs = log_expression(1e4 * sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-20))
    clusters = logs[:-1] - logs[-1]
    return GeneActivity(genes, np.ones(len(genes)), logs[-1], clusters, noise=np.zeros_like(clusters))


def expression_loadings(logs: np.ndarray, links: sparse.csr_matrix) -> np.ndarray:
    """Features by states: the log shares. A last column marks the features that are genes of the reference."""
    genes = np.flatnonzero(links.getnnz(axis=0))
    log_shares = np.log(_shares(logs[:, genes]))
    return links[:, genes] @ np.column_stack([(log_shares - log_shares.mean(axis=0)).T, np.ones(len(genes))])


def expression_novelty(fits: np.ndarray) -> np.ndarray:
    """For each cluster, the chance that the reference lacks its cell type."""
    return expit((_NOVEL_FIT - fits.max(axis=1)) / _NOVEL_WIDTH).astype(np.float32)


def label_by_expression(reference: ReferenceCells, query: QueryCells, clusters: Clusters, genes: GeneData) -> Evidence:
    held = genes.sample
    sample = query.sample
    fits = score_clusters(held.activity, held.sizes, genes.log_expression, reference.state_types, genes.yardstick).fits

    points = Scaling.without_pairs(clusters.points[sample], reference.n_types)(clusters.points)
    shares = _shares(genes.log_expression[:, held.activity.genes])
    totals = (held.peaks.frequency @ held.peaks.links)[held.activity.genes]
    states = state_shares(fits, held.sizes)[clusters.groups[sample]]
    for _ in range(_STEPS):
        model = _CellModel.fit(points[sample], genes.scores.of(sample), states, shares, totals)
        states = model(points[sample], genes.scores.of(sample), states)

    def by_type(of_states: np.ndarray) -> np.ndarray:
        return tempered(reference.by_type(of_states), _KNEE, _SLOPE)

    probabilities = in_chunks(lambda span: by_type(model(points[span], genes.scores.of(span))), len(points))
    # A cell that the model was fitted on must not vouch for itself.
    probabilities[sample] = by_type(states)
    return Evidence(
        probabilities,
        clusters.membership @ expression_novelty(fits),
        states @ reference.state_means,
        trust=fullness(genes.scores.depth),
        cluster_fits=fits_by_type(fits, reference.state_types),
    )


class _CellModel(NamedTuple):
    discriminant: Discriminant
    #: log Z of each state.
    log_totals: np.ndarray

    @classmethod
    def fit(
        cls, points: np.ndarray, scores: CellScores, states: np.ndarray, shares: np.ndarray, totals: np.ndarray
    ) -> _CellModel:
        """`states` are the cells' probabilities so far, and `totals` the genes' shares of the query's counts."""
        counts = scores.depth * scores.points[:, -1]
        factors = (counts.sum() * totals / totals.sum() + 1) / (counts @ states @ shares + 1)
        return cls(Discriminant.fit(points, states), np.log(shares @ factors))

    def __call__(self, points: np.ndarray, scores: CellScores, own: np.ndarray | None = None) -> np.ndarray:
        by_embedding = self.discriminant(points) if own is None else self.discriminant(points, own)
        by_genes = scores.points[:, :-1] - scores.points[:, -1:] * self.log_totals
        return softmax(np.log(by_embedding) + _WORTH_OF_A_COUNT * scores.depth[:, None] * by_genes)


def fullness(depth: np.ndarray) -> np.ndarray:
    """From 0 to 1. A nearly empty cell is clustered by whichever few genes it has, and the model cannot see that."""
    return np.minimum(depth / _ENOUGH_GENES, 1).astype(np.float32)


def _shares(logs: np.ndarray) -> np.ndarray:
    means = mean_expression(logs) + np.float32(_BACKGROUND)
    return means / means.sum(axis=1, keepdims=True)
