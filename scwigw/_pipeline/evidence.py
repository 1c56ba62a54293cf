"""Gathering the evidence that the user's objects offer."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._atlas import (
    EmbeddedQuery,
    LabelledCells,
    Reference,
    atlas_pairs,
    declared_pairs,
)
from .._evidence import Pairs
from .._genome import Activity, from_annotations, from_coordinates, from_expression, from_matrix, holds_regions
from .._inputs import FEWEST_GENES, NoCountsError
from .._messages import listed, log
from .inputs import Inputs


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
