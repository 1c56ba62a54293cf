"""The arguments of `align`, checked against the data before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._atlas import Atlas, LabelledCells, Reference
from .._embed import Modality, PerModality, Projection, check_choices
from .._genome import holds_both_modalities, read_genes
from .._inputs import (
    DEFAULT_LABEL_KEY,
    FEWEST_CELLS,
    FEWEST_PAIRS,
    Annotation,
    check_cells,
    check_choice,
    find_column,
    find_modality,
    label_keys,
    read_annotation,
    read_batches,
    require_column,
    require_modality,
)
from .._messages import listed
from .._numerics import refuse_dense
from ..transport import FastSettings, PaperSettings

GeneSource: TypeAlias = str | PathLike[str] | pd.DataFrame | AnnData | None
Proportions = str | Mapping[str, float]


@dataclass(frozen=True)
class Inputs:
    """What `align` found in the user's object."""

    query: Modality
    #: The reference cells in the object, and their labels; None if an atlas brings its own.
    reference: Modality | None
    annotation: Annotation | None
    mode: str
    #: The `.var` of the object's RNA, which may have gene coordinates even if its cells are not the reference.
    gene_var: pd.DataFrame | None

    @property
    def own_modality(self) -> str | None:
        """The name of the modality that holds the reference cells alone, if there is one."""
        return self.reference.name if self.reference and self.reference.adata is not self.query.adata else None


def checked_atlas(data: AnnData | MuData, atlas: Atlas | None, preset: str | None, copy: bool) -> Reference | None:
    if not isinstance(data, AnnData | MuData):
        raise TypeError(f"`data` must be a MuData, or an AnnData with `atlas`; got {type(data).__name__}.")
    if atlas is not None and not isinstance(atlas, Atlas):
        raise TypeError("`atlas` must be an Atlas; get one from Atlas.fit or Atlas.load.")
    if preset == "paper" and atlas and not atlas._reference.paper:
        raise ValueError('preset="paper" needs an atlas that was fitted with it too; fit the atlas again.')
    if copy and data.isbacked:
        raise ValueError("A backed object cannot be copied; leave out copy=True. Its file is not written to.")
    return atlas._reference if atlas else None


def check_options(
    prior: str | None,
    genes: GeneSource,
    proportions: Proportions,
    paper: bool,
    min_confidence: float | None,
    solver: FastSettings | PaperSettings | None,
) -> None:
    check_choice("prior", prior, ("auto", "genes", "pairs", None))
    if not isinstance(proportions, Mapping):
        check_choice("proportions", proportions, ("auto", "source", "uniform"))
    if min_confidence is not None and not (isinstance(min_confidence, Real) and 0 <= min_confidence <= 1):
        raise ValueError(f"`min_confidence` must lie between 0 and 1; got {min_confidence!r}.")
    if paper and (prior in ("genes", "pairs") or genes is not None or proportions != "auto"):
        raise ValueError(
            'preset="paper" uses no evidence and uniform masses; leave out `prior`, `genes` and `proportions`.'
        )
    kind = PaperSettings if paper else FastSettings
    if solver is not None and not isinstance(solver, kind):
        raise TypeError(f"With this preset, `solver` must be a transport.{kind.__name__}; got {type(solver).__name__}.")


def take_inputs(
    data: AnnData | MuData,
    label_key: str | Sequence[str] | None,
    names: tuple[str | None, str],
    mode: str | None,
    atlas: Reference | None,
    use_rep: PerModality,
    layer: PerModality,
) -> Inputs:
    check_choice("mode", mode, (None, "prototype", "cell"))
    rna_name, query_name = _modality_names(data, *names, with_atlas=atlas is not None)
    check_choices(["rna", *filter(None, names), *getattr(data, "mod", ())], use_rep=use_rep, layer=layer)
    query, paired = Modality.of(data, query_name, use_rep, layer), atlas and atlas.paired
    check_cells(query.adata, query_name, 1 if paired and paired.embedder else FEWEST_CELLS)
    if not paired:
        query.check()
    elif atlas and _holds_the_genes(query, atlas):
        # Gene intervals overlap peaks, so expression would pass for accessibility.
        raise ValueError(f"The features of {query_name!r} are the atlas's genes; pass the ATAC cells as the query.")

    keys = label_keys(label_key) or (list(atlas.levels) if atlas else [DEFAULT_LABEL_KEY])
    key = keys[-1]
    rna = None if rna_name is None else Modality.of(data, rna_name, use_rep, layer)
    column = rna and find_column(data, rna_name, key)
    # An atlas brings the reference cells, unless cell mode is asked for and the object has labelled ones of its own.
    if atlas and not (mode == "cell" and column is not None and names[0]):
        if keys not in (list(atlas.levels), [atlas.label_key]):
            raise ValueError(
                f"The atlas holds the labels {listed(atlas.levels)}, not {listed(keys)}; leave out `label_key`."
            )
        return Inputs(query, None, None, mode or "prototype", rna and rna.adata.var)

    assert rna is not None
    column = column if label_key is None else require_column(data, rna_name, key)
    if mode == "prototype" and column is None:
        raise ValueError(f"Prototype mode needs labels, and {rna_name!r} has no {key!r}; pass `label_key`.")
    check_cells(rna.adata, rna.name, FEWEST_CELLS)
    annotation = (
        None
        if column is None
        else read_annotation(rna.adata, {each: require_column(data, rna_name, each) for each in keys})
    )
    mode, cells = mode or ("prototype" if annotation else "cell"), rna.adata.obs_names.append(query.adata.obs_names)
    if atlas is None:
        rna.check()
    if mode == "cell" and not (data.obs_names.is_unique and cells.isin(data.obs_names).all()):
        raise ValueError("The MuData's own cell names are behind those of its modalities; call .update() on it.")
    return Inputs(query, rna, annotation, mode, rna.adata.var)


def _modality_names(data: AnnData | MuData, source: str | None, target: str, *, with_atlas: bool) -> tuple[Any, str]:
    if not with_atlas and holds_both_modalities(data):
        return "rna", "atac"
    if not with_atlas and (isinstance(data, AnnData) or source is None):
        raise ValueError("An AnnData alone needs `atlas`. Or join both modalities: MuData({'rna': rna, 'atac': atac}).")
    if isinstance(data, AnnData):
        return None, target
    query = require_modality(data, target, "target")
    rna = find_modality(data, source or "rna") if with_atlas else require_modality(data, str(source), "source")
    if rna == query:
        raise ValueError(f"`source` and `target` are both {query!r}; name two modalities.")
    return rna, query


def _holds_the_genes(query: Modality, atlas: Reference) -> bool:
    """Whether a query for an atlas of peaks is made of its genes."""
    embedder, genes, names = atlas.paired and atlas.paired.embedder, atlas.cells.genes, query.adata.var_names
    if not isinstance(embedder, Projection) or genes.empty:
        return False
    return not holds_both_modalities(query.adata) and bool(
        genes["name"].isin(names).mean() > 0.5 > embedder.features["name"].isin(names).mean()
    )


def check_against_reference(
    inputs: Inputs, atlas: Reference | None, prior: str | None, proportions: Proportions, paper: bool
) -> None:
    """The arguments that must fit the reference's cells, whether the object or the atlas holds them."""
    if inputs.reference:
        barcodes, cell_types = (
            inputs.reference.adata.obs_names,
            inputs.annotation and inputs.annotation.labels.categories,
        )
    elif atlas:
        barcodes, cell_types = atlas.cells.names, atlas.cells.type_names
    if paper and inputs.mode == "cell":
        refuse_dense(len(barcodes), inputs.query.adata.n_obs, 'Leave out preset="paper", or subsample the cells.')
    has_pairs = atlas and atlas.n_pairs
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
    if cell_types is not None and isinstance(proportions, Mapping):
        if unknown := [name for name in proportions if str(name) not in list(cell_types)]:
            raise ValueError(f"`proportions` names {listed(unknown)}, but the cell types are {listed(cell_types, 20)}.")
        values = np.array(list(proportions.values()), dtype=float)
        if not (np.isfinite(values).all() and (values >= 0).all() and values.sum() > 0):
            raise ValueError("`proportions` must be zero or more, and not all zero.")


def query_batches(data: AnnData | MuData, query: Modality, batch_key: str | None, paper: bool) -> np.ndarray | None:
    if batch_key is not None and paper:
        raise ValueError('preset="paper" corrects no batches; leave out `batch_key` or the preset.')
    return None if batch_key is None else read_batches(require_column(data, query.name, batch_key), batch_key)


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


def load_genes(genes: GeneSource, data: AnnData | MuData, query: Modality) -> pd.DataFrame | AnnData | None:
    """Gene coordinates, or a gene-activity matrix; None leaves it to the object's annotations."""
    if isinstance(data, MuData):
        name = find_modality(data, "activity") if genes is None else genes
        if isinstance(name, str) and name in data.mod and name != query.name:
            activity = data.mod[name]
            return activity if genes is not None or query.adata.obs_names.isin(activity.obs_names).all() else None
    if genes is None or isinstance(genes, AnnData):
        return genes
    if not isinstance(genes, str | PathLike | pd.DataFrame):
        raise TypeError(f"`genes` must be a path, a DataFrame or an AnnData; got {type(genes).__name__}.")
    if isinstance(genes, pd.DataFrame) and query.adata.obs_names.isin(genes.index).any():
        return AnnData(genes)
    return read_genes(genes)
