"""The arguments of `align`, checked against the data before any work is done."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._atlas.atlas import Atlas
from .._atlas.modality import Modality, PerModality, Recipe, choose_recipe
from .._atlas.reference import LabelledCells, Reference
from .._data.coordinates import located
from .._data.counts import NoCountsError
from .._data.features import describe, holds_regions
from .._data.gene_files import genome_build, read_genes
from .._data.genomes import UnknownGenomeError, find_genome
from .._data.objects import FEWEST_GENES, FEWEST_PAIRS, check_object, find_column, find_modality, require_column
from .._data.samples import read_batches
from .._utils.arrays import refuse_dense
from .._utils.messages import check_choice, check_key, listed, log
from .._utils.opening import readable
from ..transport import FastSettings, PaperSettings
from ._choice import Inputs, choose_reference

Proportions = str | Mapping[str, float]
GeneSource: TypeAlias = str | PathLike[str] | pd.DataFrame | AnnData | None
_MOST_PLACED_BY_CHANCE = 0.1


@dataclass(frozen=True)
class Job:
    """One call of `align`, ready to run."""

    data: AnnData | MuData
    inputs: Inputs
    recipe: Recipe
    prior: str | None
    #: Gene coordinates or gene activity, and whether the user insists on genes as evidence.
    genes: Genes
    needs_genes: bool
    batch_key: str | None
    #: The samples of the query's cells, and of the RNA that is labelled with it.
    batches: pd.Categorical | None
    partner_batches: pd.Categorical | None
    proportions: Proportions
    min_confidence: float | None
    solver: FastSettings | PaperSettings | None


def take_arguments(
    data: AnnData | MuData,
    label_key: str | Sequence[str] | None,
    names: tuple[str | None, str],
    *,
    mode: str | None,
    atlas: Atlas | None,
    body: Callable[[], Reference],
    use_rep: PerModality,
    prior: str | None,
    genes: GeneSource,
    batch_key: str | None,
    proportions: Proportions,
    preset: str | None,
    min_confidence: float | None,
    layer: PerModality,
    n_comps: int | None,
    solver: FastSettings | PaperSettings | None,
    key_added: str,
    seed: int,
    copy: bool,
) -> Job:
    reference = _checked_atlas(data, atlas, copy)
    recipe = choose_recipe(preset, n_comps, seed)
    proportions = proportions.to_dict() if isinstance(proportions, pd.Series) else proportions
    check_key("key_added", key_added)
    _check_options(prior, proportions, min_confidence)
    kind = PaperSettings if preset else FastSettings
    if solver is not None and not isinstance(solver, kind):
        raise TypeError(f"With this preset, `solver` must be a transport.{kind.__name__}; got {type(solver).__name__}.")
    inputs = choose_reference(
        data,
        label_key,
        source=names[0],
        target=names[1],
        mode=mode,
        atlas=reference,
        body=body if prior and not preset else None,
        use_rep=use_rep,
        layer=layer,
    )
    reference = inputs.atlas
    if reference and not (inputs.partner and inputs.reference):
        _require_cells(reference, inputs.mode, prior, proportions, preset)
    if preset:
        _check_for_the_paper(inputs, reference, prior, genes, proportions, batch_key)
        prior = None
    _check_against_reference(inputs, reference, prior, proportions)
    batches = _read_samples(data, inputs, batch_key)
    if reference and reference.of_atac and prior != "genes":
        genes = None
        prior = prior and "pairs"
    needs_genes = (
        prior == "genes" or genes is not None or bool(reference and reference.needs_genes and not inputs.partner)
    )
    loaded = settle_genes(genes, data, inputs, required=needs_genes, search=prior != "pairs") if prior else Genes()
    options = batch_key, *batches, proportions, min_confidence, solver
    return Job(data, inputs, recipe, prior, loaded, needs_genes, *options)


def _read_samples(
    data: AnnData | MuData, inputs: Inputs, key: str | None
) -> tuple[pd.Categorical | None, pd.Categorical | None]:
    """Of the query, and of its RNA. RNA without the column has its ATAC's samples, and its other cells are one more."""
    if key is None:
        return None, None
    column = require_column(data, inputs.query.name, key)
    batches = read_batches(column, key)
    if inputs.partner is None:
        return batches, None
    own = find_column(data, inputs.partner.name, key)
    own = (column.reindex(inputs.partner.adata.obs_names) if own is None else own).astype(object)
    return batches, read_batches(own.where(own.notna(), ""), key)


def _checked_atlas(data: AnnData | MuData, atlas: Atlas | None, copy: bool) -> Reference | None:
    check_object(data, "data", written=True)
    if atlas is not None and not isinstance(atlas, Atlas):
        raise TypeError("`atlas` must be an Atlas; get one from Atlas.fit or Atlas.load.")
    if copy and data.isbacked:
        raise ValueError("A backed object cannot be copied; leave out copy=True. Its file is not written to.")
    return atlas._reference if atlas else None


def _check_options(prior: str | None, proportions: Proportions, min_confidence: float | None) -> None:
    check_choice("prior", prior, ("auto", "genes", "pairs", None))
    if not isinstance(proportions, Mapping):
        check_choice("proportions", proportions, ("auto", "source", "uniform"))
    if min_confidence is not None and not (isinstance(min_confidence, Real) and 0 <= min_confidence <= 1):
        raise ValueError(f"`min_confidence` must lie between 0 and 1; got {min_confidence!r}.")


def _require_cells(
    reference: Reference, mode: str, prior: str | None, proportions: Proportions, preset: str | None
) -> None:
    needing_cells = {
        'mode="cell"': mode == "cell",
        'prior="pairs"': prior == "pairs",
        "prior=None": prior is None,
        'proportions="source"': proportions == "source",
        'preset="paper"': preset is not None,
    }
    for choice in (choice for choice, made in needing_cells.items() if made):
        reference.require_cells(choice)


def _check_for_the_paper(
    inputs: Inputs,
    atlas: Reference | None,
    prior: str | None,
    genes: GeneSource,
    proportions: Proportions,
    batch_key: str | None,
) -> None:
    if atlas and not atlas.paper:
        raise ValueError('preset="paper" needs an atlas that was fitted with it too; fit the atlas again.')
    if prior in ("genes", "pairs") or genes is not None or proportions != "auto":
        raise ValueError(
            'preset="paper" uses no evidence and uniform masses; leave out `prior`, `genes` and `proportions`.'
        )
    if batch_key is not None:
        raise ValueError('preset="paper" corrects no batches; leave out `batch_key` or the preset.')
    if inputs.mode == "cell":
        n_cells = len(_reference_names(inputs, atlas)[0])
        refuse_dense(n_cells, inputs.query.adata.n_obs, 'Leave out preset="paper", or subsample the cells.')


def _reference_names(inputs: Inputs, atlas: Reference | None) -> tuple[Any, Any]:
    """The reference's barcodes and cell types, whether the object or the atlas holds them."""
    if inputs.reference:
        cell_types = None if inputs.annotation is None else inputs.annotation.labels.categories
        if inputs.partner and atlas:
            cell_types = atlas.cells.type_names
        return inputs.reference.adata.obs_names, cell_types
    assert atlas is not None
    return atlas.cells.names, atlas.cells.type_names


def _check_against_reference(
    inputs: Inputs, atlas: Reference | None, prior: str | None, proportions: Proportions
) -> None:
    barcodes, cell_types = _reference_names(inputs, atlas)
    has_pairs = atlas is not None and atlas.n_pairs > 0
    if (
        prior == "pairs"
        and not has_pairs
        and (shared := inputs.query.adata.obs_names.isin(barcodes).sum()) < FEWEST_PAIRS
    ):
        raise ValueError(
            f'prior="pairs" needs at least {FEWEST_PAIRS} cells with one barcode in both modalities, and there '
            f"are {shared}. Check for suffixes such as '-1', or use genes as evidence."
        )
    if cell_types is None and proportions not in ("auto", "source"):
        raise ValueError("`proportions` are those of cell types; pass `label_key`, or leave them out.")
    if atlas and atlas.has_many_organs and proportions not in ("auto", "source"):
        raise ValueError("`proportions` need one organ's cell types; pass atlas=datasets.atlas('body', organ=...).")
    if cell_types is not None and isinstance(proportions, Mapping):
        if unknown := [name for name in proportions if str(name) not in list(cell_types)]:
            raise ValueError(f"`proportions` names {listed(unknown)}, but the cell types are {listed(cell_types, 20)}.")
        values = np.array(list(proportions.values()), dtype=float)
        if not (np.isfinite(values).all() and (values >= 0).all() and values.sum() > 0):
            raise ValueError("`proportions` must be zero or more, and not all zero.")


def given_proportions(proportions: Proportions, cells: LabelledCells) -> np.ndarray | None:
    if isinstance(proportions, Mapping):
        by_name = {str(name): value for name, value in proportions.items()}
        values = np.array([by_name.get(name, 0) for name in cells.type_names], dtype=float)
    elif proportions == "auto":
        return None
    else:
        sizes = np.bincount(cells.cell_types[cells.used])
        values = sizes if proportions == "source" else np.ones(len(sizes))
    return values / values.sum()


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
