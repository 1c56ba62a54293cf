"""Finding the query and the reference in the user's object."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._atlas import Reference, of_rows
from .._embed import Modality, PerModality, Projection, check_choices
from .._genome import holds_both_modalities, holds_regions
from .._inputs import (
    DEFAULT_LABEL_KEY,
    FEWEST_CELLS,
    Annotation,
    check_cells,
    check_choice,
    find_column,
    find_modality,
    holds_profiles,
    label_keys,
    read_annotation,
    require_column,
    require_modality,
)
from .._messages import listed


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
    #: The atlas that was given, or that the object's RNA is if it has one row for each cell type.
    atlas: Reference | None

    @property
    def own_modality(self) -> str | None:
        """The name of the modality that holds the reference cells alone, if there is one."""
        return self.reference.name if self.reference and self.reference.adata is not self.query.adata else None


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
    query, paired = Modality.of(data, query_name, use_rep, layer), None if atlas is None else atlas.paired
    check_cells(query.adata, query_name, 1 if paired and paired.embedder else FEWEST_CELLS)
    if not paired:
        query.check()
    elif atlas and _holds_the_genes(query, atlas):
        # Gene intervals overlap peaks, so expression would pass for accessibility.
        raise ValueError(f"The features of {query_name!r} are the atlas's genes; pass the ATAC cells as the query.")

    keys = label_keys(label_key) or (list(atlas.levels) if atlas else [DEFAULT_LABEL_KEY])
    key = keys[-1]
    rna = None if rna_name is None else Modality.of(data, rna_name, use_rep, layer)
    column = None if rna is None else find_column(data, rna_name, key)
    # An atlas brings the reference cells, unless cell mode is asked for and the object has labelled ones of its own.
    if atlas and not (mode == "cell" and column is not None and names[0]):
        if keys not in (list(atlas.levels), [atlas.label_key]):
            raise ValueError(
                f"The atlas holds the labels {listed(atlas.levels)}, not {listed(keys)}; leave out `label_key`."
            )
        return Inputs(query, None, None, mode or "prototype", None if rna is None else rna.adata.var, atlas)

    assert rna is not None
    column = column if label_key is None else require_column(data, rna_name, key)
    if mode == "prototype" and column is None:
        raise ValueError(f"Prototype mode needs labels, and {rna_name!r} has no {key!r}; pass `label_key`.")
    if atlas is None and column is not None and holds_profiles(rna.adata, column, rna.layer):
        profiles = of_rows(rna.adata, {each: require_column(data, rna_name, each) for each in keys}, rna.layer)
        return Inputs(query, None, None, mode or "prototype", rna.adata.var, profiles)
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
    return Inputs(query, rna, annotation, mode, rna.adata.var, atlas)


def lone_query(data: object, source: str | None, target: str) -> bool:
    """Whether the object has the query's peaks, and no RNA to label them from."""
    if isinstance(data, AnnData):
        return not holds_both_modalities(data) and holds_regions(data.var)
    if not isinstance(data, MuData) or source not in (None, "rna") or (source and find_modality(data, source)):
        return False
    name = find_modality(data, target)
    return name is not None and holds_regions(data.mod[name].var)


def _modality_names(data: AnnData | MuData, source: str | None, target: str, *, with_atlas: bool) -> tuple[Any, str]:
    if not with_atlas and holds_both_modalities(data):
        return "rna", "atac"
    if not with_atlas and (isinstance(data, AnnData) or source is None):
        raise ValueError(
            "A query without peaks needs `atlas`, such as datasets.atlas('body'). Or join both modalities: "
            "MuData({'rna': rna, 'atac': atac})."
        )
    if isinstance(data, AnnData):
        return None, target
    query = require_modality(data, target, "target")
    rna = find_modality(data, source or "rna") if with_atlas else require_modality(data, str(source), "source")
    if rna == query:
        raise ValueError(f"`source` and `target` are both {query!r}; name two modalities.")
    return rna, query


def _holds_the_genes(query: Modality, atlas: Reference) -> bool:
    """Whether a query for an atlas of peaks is made of its genes."""
    embedder = None if atlas.paired is None else atlas.paired.embedder
    genes, names = atlas.cells.genes, query.adata.var_names
    if not isinstance(embedder, Projection) or genes.empty:
        return False
    return not holds_both_modalities(query.adata) and bool(
        genes["name"].isin(names).mean() > 0.5 > embedder.features["name"].isin(names).mean()
    )
