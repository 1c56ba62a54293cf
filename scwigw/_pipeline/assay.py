"""One assay of the query, from its counts to the evidence on each of its cells."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._atlas import (
    EmbeddedQuery,
    FoundOrgan,
    Reference,
    embed_query,
    find_organ,
    of_organ,
    read_sample,
    reference_cells,
    score_query,
)
from .._cells import Clusters, Screening, cluster_cells, screen_barcodes
from .._embed import Modality, Recipe, remove_batch_effects
from .._evidence import Evidence, GeneSample, label_by_expression, weigh_evidence
from .._genome import Activity
from .._inputs import FEWEST_CELLS
from .evidence import account_of, find_pairs


class Assay(NamedTuple):
    """Embedded, screened and clustered. Its sample holds singlets only, so that other barcodes shape no fit."""

    modality: Modality
    query: EmbeddedQuery
    screening: Screening
    clusters: Clusters
    #: Of the cells that have counts, if there are several samples.
    samples: pd.Categorical | None

    @classmethod
    def of(cls, modality: Modality, reference: Reference, batches: pd.Categorical | None, recipe: Recipe) -> Assay:
        query = embed_query(reference, modality, batches, recipe)
        screening = screen_barcodes(query.cells, query.depth, recipe.seed)
        cells = replace(query.cells, sample=screening.sample(recipe.seed))
        points = remove_batch_effects(cells.embedding, cells.batches, recipe.seed)
        clusters = cluster_cells(points, cells.scale, cells.sample, recipe.seed)
        samples = None if batches is None else batches[query.usable]
        return cls(modality, query._replace(cells=cells), screening, clusters, samples)

    @property
    def names(self) -> pd.Index:
        """Of the cells that have counts."""
        return self.modality.adata.obs_names[self.query.usable]

    def read_genes(self, activity: Activity | None) -> AssayGenes | None:
        if activity is None:
            return None
        sample = self.query.cells.sample
        rows = np.flatnonzero(self.query.usable)[sample]
        n_groups = self.clusters.membership.shape[1]
        return AssayGenes(activity, read_sample(activity, rows, self.clusters.groups[sample], n_groups))


class AssayGenes(NamedTuple):
    """How an assay's features bear on the reference's genes, and the counts of its sample."""

    activity: Activity
    sample: GeneSample


class Weighed(NamedTuple):
    evidence: Evidence
    #: What it rests on, for the record.
    account: dict[str, Any]
    #: None if genes had no part in it.
    genes: AssayGenes | None


def cut_to_organ(reference: Reference, *genes: AssayGenes | None) -> tuple[Reference, FoundOrgan | None]:
    """An atlas of many organs is cut to the one that the clusters of all assays fit."""
    if not reference.has_many_organs:
        return reference, None
    organ = find_organ(reference, [each.sample for each in genes if each])
    return of_organ(reference, organ.name), organ


def weigh(
    assay: Assay,
    genes: AssayGenes | None,
    reference: Reference,
    recipe: Recipe,
    prior: str | None,
    proportions: np.ndarray | None,
) -> Weighed:
    query = assay.query
    pairs = find_pairs(reference, assay.names, query, prior)
    if pairs and len(assay.names) < FEWEST_CELLS:
        genes = None  # so few cells have no mean to score them against
    account = account_of(genes.activity if genes else None, pairs, assay.names, of_atac=reference.of_atac)

    cells = reference_cells(reference, recipe)
    scores = score_query(genes.activity, genes.sample, reference.cells, query) if genes else None
    if genes and scores and genes.activity.is_expression:
        evidence = label_by_expression(cells, query.cells, assay.clusters, scores)
    else:
        wrong_genome = genes is not None and not genes.activity.fits_genome
        evidence = weigh_evidence(
            cells, query.cells, assay.clusters, scores, pairs, proportions, recipe.seed, wrong_genome=wrong_genome
        )
    return Weighed(evidence.with_novel_types(reference.novel_types), account, genes)
