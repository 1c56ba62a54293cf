"""The stages from the query's clusters to the evidence on each cell, in order."""

from typing import NamedTuple

import numpy as np

from ..._cells import Clusters, QueryCells, ReferenceCells, Scaling
from ..._numerics import Discriminant, SparseRows, in_chunks
from ..evidence import Evidence
from .activity import GeneActivity, Peaks
from .calibration import calibrated, measure, novelty
from .cell_scores import CellScores
from .cluster_scores import fits_by_type, score_clusters, state_shares
from .probabilities import fit_cells

# See `Evidence.penalty`.
_PENALTY = 25.0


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
