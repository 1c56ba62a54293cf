"""Where the gene coordinates come from: the argument `genes`, the object itself, or the genome that the peaks fit."""

import warnings
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._embed import Modality
from .._files import readable
from .._genome import UnknownGenomeError, describe, find_genome, genome_build, holds_regions, located, read_genes
from .._inputs import FEWEST_GENES, NoCountsError, find_modality
from .._messages import log
from .inputs import Inputs

GeneSource: TypeAlias = str | PathLike[str] | pd.DataFrame | AnnData | None
_MOST_PLACED_BY_CHANCE = 0.1


class Genes(NamedTuple):
    #: Gene coordinates, or a gene-activity matrix; None leaves it to the object's annotations.
    table: pd.DataFrame | AnnData | None = None
    #: The genome build, if it is known, and whether it was found from the peaks.
    build: str | None = None
    found: bool = False
    #: Else the name of the file that they were read from.
    file: str | None = None


def settle_genes(
    genes: GeneSource, data: AnnData | MuData, inputs: Inputs, *, required: bool, search: bool = True
) -> Genes:
    """What was given; or else, if it may `search`, the genes of the genome that the peaks fit."""
    if inputs.query.is_rna:
        return Genes()
    given = _given(genes, data, inputs.query)
    lacking = search and given.table is None and _lacks_coordinates(inputs)
    return _found(inputs.query, required=required) if lacking else given


def _given(genes: GeneSource, data: AnnData | MuData, query: Modality) -> Genes:
    if isinstance(data, MuData):
        name = find_modality(data, "activity") if genes is None else genes
        if isinstance(name, str) and name in data.mod and name != query.name:
            activity = data.mod[name]
            whole = genes is not None or query.adata.obs_names.isin(activity.obs_names).all()
            return Genes(activity if whole else None)
    if genes is None or isinstance(genes, AnnData):
        return Genes(genes)
    if not isinstance(genes, str | PathLike | pd.DataFrame):
        raise TypeError(f"`genes` must be a path, a DataFrame or an AnnData; got {type(genes).__name__}.")
    if isinstance(genes, pd.DataFrame) and query.adata.obs_names.isin(genes.index).any():
        return Genes(AnnData(genes))
    build = genome_build(genes)
    return Genes(
        read_genes(genes), build, file=None if build or isinstance(genes, pd.DataFrame) else readable(Path(genes).name)
    )


def _lacks_coordinates(inputs: Inputs) -> bool:
    """Whether the query has peaks and the reference has genes, and nothing in them says which lie near which."""
    query = inputs.query.adata
    own = describe(pd.DataFrame() if inputs.gene_var is None else inputs.gene_var)
    genes = own if inputs.atlas is None else inputs.atlas.cells.genes
    notes = query.uns.get("atac")
    annotated = hasattr(notes, "get") and notes.get("peak_annotation") is not None
    # The names of a few clones read like intervals.
    placed = max(located(own), located(genes)) > _MOST_PLACED_BY_CHANCE
    return len(genes) >= FEWEST_GENES and not (annotated or placed) and holds_regions(query.var)


def _found(query: Modality, *, required: bool) -> Genes:
    """If they are not `required` and cannot be had, the work goes on without them at once."""
    try:
        build, table = find_genome(query.counts, query.kind, patient=required)
    except (OSError, ValueError) as error:
        if required:
            raise
        if not isinstance(error, UnknownGenomeError | NoCountsError):
            warnings.warn(f"Genes are not used as evidence. {error}", stacklevel=5)
        return Genes()
    log.info(f"Genome: {build}, found from the peaks and confirmed by its genes. To overrule that, pass `genes`.")
    return Genes(table, build, found=True)
