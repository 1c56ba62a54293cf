"""One assay of the query, from its counts to the evidence on each of its cells."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._atlas.modality import Modality, Recipe
from .._atlas.organs import FoundOrgan, find_organ, of_organ
from .._atlas.query import (
    EmbeddedQuery,
    atlas_pairs,
    declared_pairs,
    embed_query,
    read_sample,
    reference_cells,
    score_query,
)
from .._atlas.reference import LabelledCells, Reference
from .._data.activity import Activity, from_annotations, from_coordinates, from_expression, from_matrix
from .._data.counts import NoCountsError
from .._data.features import holds_regions
from .._data.objects import FEWEST_CELLS, FEWEST_GENES
from .._labelling.batch_effects import remove_batch_effects
from .._labelling.by_expression import label_by_expression
from .._labelling.by_genes import GeneSample
from .._labelling.by_pairs import Pairs
from .._labelling.clusters import Clusters, cluster_cells
from .._labelling.evidence import Evidence
from .._labelling.screening import Screening, screen_barcodes
from .._labelling.weighing import weigh_evidence
from .._utils.messages import listed, log
from ._choice import Inputs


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


def find_activity(
    genes: pd.DataFrame | AnnData | None, cells: LabelledCells, inputs: Inputs, *, required: bool
) -> Activity | None:
    """The query's gene activity. If it is not `required` and cannot be had, there is none."""
    query = inputs.query
    reference = inputs.reference
    if (
        required
        and reference
        and reference.use_rep is None
        and not holds_regions(query.adata.var)
        and holds_regions(reference.adata.var)
    ):
        raise ValueError(
            f"The reference {reference.name!r} has peaks and the query {query.name!r} has none, so they seem to be "
            "swapped. The labelled RNA is the `source`, and the ATAC the `target`."
        )
    try:
        if cells.genes.empty:
            raise NoCountsError("Genes as evidence need the reference's RNA counts, and it has none; add them to .X.")
        if query.is_rna:
            activity = from_expression(query.counts, cells.genes)
        elif isinstance(genes, AnnData):
            activity = from_matrix(genes, cells.genes, query.adata.obs_names)
        elif genes is None:
            activity = from_annotations(query.counts, query.kind, cells.genes, query.adata, inputs.gene_var)
        else:
            activity = from_coordinates(query.counts, query.kind, cells.genes, genes)
    except NoCountsError:
        if required:
            raise
        return None
    if activity.n_genes >= FEWEST_GENES:
        return activity
    shortfall = f"{activity.n_genes} of the reference's {len(cells.genes):,} genes could be linked to the query"
    if required:
        if (n_features := len(activity.counts.var)) < 5 * FEWEST_GENES:
            remedy = f"The query has only {n_features} features; give the counts or fragments of the whole genome."
        elif query.is_rna:
            remedy = (
                f"Check its species, and that it names genes as the reference does ({listed(cells.genes['name'][:3])})."
            )
        elif genes is None:
            remedy = "Pass a BED or GTF file as `genes`, or a genome build such as 'hg38'."
        else:
            remedy = (
                f"Check that `genes` is of the same species and genome, and names genes as the reference does "
                f"({listed(cells.genes['name'][:3])}); a GTF file has both symbols and Ensembl ids."
            )
        raise ValueError(f"Only {shortfall}; {FEWEST_GENES} are needed. {remedy}")
    if activity.n_genes:
        log.info(f"Only {shortfall}, too few to serve as evidence.")
    return None


def could_link_genes(inputs: Inputs) -> bool:
    return inputs.query.adata.n_vars > 0 and inputs.gene_var is not None and len(inputs.gene_var) >= FEWEST_GENES


def find_pairs(reference: Reference, names: pd.Index, query: EmbeddedQuery, prior: str | None) -> Pairs | None:
    pairs = atlas_pairs(reference, query) if prior in ("auto", "pairs") else None
    return declared_pairs(reference.cells, names, query.cells.embedding) if not pairs and prior == "pairs" else pairs


def account_of(
    activity: Activity | None, pairs: Pairs | None, names: pd.Index, *, of_atac: bool = False
) -> dict[str, Any]:
    """The cells of a reference `of_atac` are their own pairs."""
    found = {}
    if pairs is not None:
        kind = "labelled ATAC" if of_atac else "paired"
        found["pairs"] = f"{len(pairs.query):,} {kind} cells" + (" of the atlas" if pairs.rows is None else "")
    if activity is not None and activity.is_expression:
        found["expression"] = f"the RNA of {activity.n_genes:,} genes"
    elif activity is not None:
        found["genes"] = f"{activity.n_genes:,} genes, linked through {activity.origin}"
    summary = " and ".join(found.values()) or "none, geometry alone"
    return {
        "used": np.array(list(found), dtype=object),
        "summary": summary,
        "n_pairs": 0 if pairs is None else len(pairs.query),
        "n_genes": 0 if activity is None else activity.n_genes,
        "paired_cells": names[[] if pairs is None or pairs.rows is None else pairs.rows].to_numpy(object),
    }
