"""Gathering the evidence that the user's objects offer."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData

from .._log import listed, log
from .._reference import Cells, Reference
from .._transfer.genes import GeneData
from .._transfer.pairs import Pairs
from .._transfer.profiles import Profiles, Scores, score
from ..pp._activity import FEWEST_GENES, Activity, from_annotations, from_coordinates, from_matrix
from ..pp._counts import NoCountsError
from ._request import FEWEST_PAIRS, Sides


def find_activity(
    genes: pd.DataFrame | AnnData | None, cells: Cells, sides: Sides, *, required: bool
) -> Activity | None:
    """The target's gene activity. If it is not `required` and cannot be had, there is none."""
    target, nearby = sides.target, None if sides.source is None else sides.source.adata.var
    try:
        if cells.genes.empty:
            raise NoCountsError("Genes as evidence need the source's RNA counts, and it has none; add them to .X.")
        if isinstance(genes, AnnData):
            activity = from_matrix(genes, cells.genes, target.adata.obs_names)
        elif genes is None:
            activity = from_annotations(target.counts, cells.genes, target.adata, nearby)
        else:
            activity = from_coordinates(target.counts, cells.genes, genes)
    except NoCountsError:
        if required:
            raise
        return None
    if activity.n_genes >= FEWEST_GENES:
        return activity
    shortfall = f"{activity.n_genes} of the source's {len(cells.genes):,} genes could be linked to the target"
    if required:
        remedy = (
            "Pass a BED or GTF file as `genes`."
            if genes is None
            else (
                f"Check that `genes` is of the same species and genome, and names genes as the source does "
                f"({listed(cells.genes['name'][:3])}); a GTF file has both symbols and Ensembl ids."
            )
        )
        raise ValueError(f"Only {shortfall}; {FEWEST_GENES} are needed. {remedy}")
    if activity.n_genes:
        log.info(f"Only {shortfall}, too few to serve as evidence.")
    return None


def gene_data(activity: Activity, cells: Cells, used: np.ndarray, sample: np.ndarray) -> GeneData:
    """`used` are the target's rows that take part, and `sample` indexes those."""
    values = activity.read(used[sample])
    totals = np.bincount(values.indices, values.data, values.shape[1])
    if not (totals @ activity.links.weights).any():
        raise ValueError("No target cell has counts in any linked gene; check `genes`, or pass prior=None.")
    profiles = Profiles.fit(cells.expression, *activity.links, totals)
    if len(sample) == len(used):
        return GeneData(profiles, values, score(profiles.loadings, values))
    parts = zip(*activity.map(partial(score, profiles.loadings)), strict=True)
    return GeneData(profiles, values, Scores(*(np.concatenate(part)[activity.locate(used)] for part in parts)))


def atlas_pairs(atlas: Reference, cells: Cells, embedding: np.ndarray | None) -> Pairs | None:
    """The atlas's paired cells, with their classes numbered as in `cells`. `embedding` replaces the atlas's own."""
    if (own := atlas.target) is None:
        return None
    paired = np.flatnonzero(own.partners >= 0) if embedding is None else own.guests
    rows = own.partners[paired]
    classes = pd.Index(cells.classes).get_indexer(atlas.cells.classes)[atlas.cells.groups[rows]]
    if np.count_nonzero(classes >= 0) < FEWEST_PAIRS:
        return None
    return Pairs(atlas.cells.embedding[rows], own.embedding[paired] if embedding is None else embedding, classes)


def declared_pairs(cells: Cells, names: pd.Index, embedding: np.ndarray) -> Pairs:
    """The target cells whose barcode is also that of a source cell."""
    partners = pd.Index(cells.names).get_indexer(names)
    rows = np.flatnonzero((partners >= 0) & (cells.groups[partners] >= 0))
    if len(rows) < FEWEST_PAIRS:
        raise ValueError(f"Only {len(rows)} paired cells have a label and counts; {FEWEST_PAIRS} are needed.")
    return Pairs(cells.embedding[partners[rows]], embedding[rows], cells.groups[partners[rows]], rows)
