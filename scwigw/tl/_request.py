"""The arguments of `align`, checked against the data before any work is done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._atlas import FEWEST_PAIRS
from .._log import listed
from .._modalities import (
    DEFAULT_LABEL_KEY,
    as_labels,
    check_cells,
    find_column,
    find_modality,
    require_column,
    require_modality,
)
from .._options import check_choice
from .._reference import FEWEST_CELLS, Reference, checked_labels
from .._side import PerModality, Side, check_choices
from ..io._genes import read_genes
from ..pp._projection import Projection
from ..transport import FastSettings, PaperSettings
from ..transport._problem import refuse_dense

GeneSource: TypeAlias = str | PathLike[str] | pd.DataFrame | AnnData | None
Proportions = str | Mapping[str, float]


@dataclass(frozen=True)
class Sides:
    target: Side
    #: None if the object holds no source cells beside an atlas.
    source: Side | None
    column: pd.Series | None
    mode: str
    #: Whether the object's own source cells are coupled, and not the atlas's.
    own_source: bool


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


def find_sides(
    data: AnnData | MuData,
    label_key: str | None,
    names: tuple[str, str],
    mode: str | None,
    atlas: Reference | None,
    prior: str | None,
    use_rep: PerModality,
    layer: PerModality,
) -> Sides:
    check_choice("mode", mode, (None, "prototype", "cell"))
    source_name: str | None
    if isinstance(data, MuData):
        target_name = require_modality(data, names[1], "target")
        source_name = find_modality(data, names[0]) if atlas else require_modality(data, names[0], "source")
        if source_name == target_name:
            raise ValueError(f"`source` and `target` are both {target_name!r}; name two modalities.")
    elif atlas is None:
        raise ValueError("An AnnData alone needs `atlas`. Or join both modalities: MuData({'rna': rna, 'atac': atac}).")
    else:
        source_name, target_name = None, names[1]
    check_choices([*names, *(["rna"] if atlas else []), *getattr(data, "mod", ())], use_rep=use_rep, layer=layer)
    target = Side.of(data, target_name, use_rep, layer)
    check_cells(target.adata, target_name, 1 if atlas and atlas.target and atlas.target.embedder else FEWEST_CELLS)

    key = label_key or (atlas.label_key if atlas else None) or DEFAULT_LABEL_KEY
    source = None if source_name is None else Side.of(data, source_name, use_rep, layer)
    column = None if source is None else find_column(data, source_name, key)
    # An atlas supplies the source cells, unless cell mode is asked for and the object has labelled ones of its own.
    own_source = source is not None and (atlas is None or (mode == "cell" and column is not None))
    if own_source and label_key is not None:
        column = require_column(data, source_name, key)
    if atlas and not own_source and key != atlas.label_key:
        raise ValueError(f"The atlas holds the labels {atlas.label_key!r}, not {key!r}; leave out `label_key`.")
    column = column.rename(key) if own_source and column is not None else None
    labelled = column is not None or not own_source
    if mode == "prototype" and not labelled:
        raise ValueError(f"Prototype mode needs labels, and {source_name!r} has no {key!r}; pass `label_key`.")
    sides = Sides(target, source, column, mode or ("prototype" if labelled else "cell"), own_source)
    _check_sides(data, sides, atlas, prior)
    return sides


def _check_sides(data: AnnData | MuData, sides: Sides, atlas: Reference | None, prior: str | None) -> None:
    source, target = sides.source, sides.target
    if source is not None and sides.own_source:
        checked_labels(sides.column, source)
        if atlas is None:
            source.check()
        cells = source.adata.obs_names.append(target.adata.obs_names)
        if sides.mode == "cell" and not (data.obs_names.is_unique and cells.isin(data.obs_names).all()):
            raise ValueError("The MuData's own cell names are behind those of its modalities; call .update() on it.")
    if not (atlas and atlas.target):
        target.check()
    elif _holds_the_genes(target, atlas):
        # Gene intervals overlap peaks, so expression would pass for accessibility.
        raise ValueError(f"The features of {target.name!r} are the atlas's genes; pass the ATAC cells as the query.")
    if prior == "pairs" and not (atlas and atlas.target and (atlas.target.partners >= 0).any()):
        coupled = source.adata.obs_names if source and sides.own_source else atlas.cells.names if atlas else []
        if (shared := int(target.adata.obs_names.isin(coupled).sum())) < FEWEST_PAIRS:
            raise ValueError(
                f'prior="pairs" needs at least {FEWEST_PAIRS} cells with one barcode in both modalities, and there '
                f"are {shared}. Check for suffixes such as '-1', or use genes as evidence."
            )


def _holds_the_genes(target: Side, atlas: Reference) -> bool:
    """Whether a query for an atlas of peaks is made of its genes."""
    embedder, genes = atlas.target and atlas.target.embedder, atlas.cells.genes
    if not isinstance(embedder, Projection) or genes.empty:
        return False
    names = target.adata.var_names
    return bool(genes["name"].isin(names).mean() > 0.5 > embedder.features["name"].isin(names).mean())


def check_paper_size(sides: Sides, atlas: Reference | None) -> None:
    if sides.mode == "cell":
        n = sides.source.adata.n_obs if sides.source and sides.own_source else len(atlas.cells.names) if atlas else 0
        refuse_dense(n, sides.target.adata.n_obs, 'Leave out preset="paper", or subsample the cells.')


def check_proportions(proportions: Proportions, sides: Sides, atlas: Reference | None) -> None:
    classes = atlas.cells.classes if atlas and not sides.own_source else None
    if sides.column is not None:
        classes = as_labels(sides.column).categories
    if classes is None and proportions not in ("auto", "source"):
        raise ValueError("`proportions` are shares of classes; pass `label_key`, or leave them out.")
    if classes is not None and isinstance(proportions, Mapping):
        if unknown := [name for name in proportions if str(name) not in list(classes)]:
            raise ValueError(f"`proportions` names {listed(unknown)}, but the classes are {listed(classes, 20)}.")
        shares = np.array(list(proportions.values()), dtype=float)
        if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
            raise ValueError("`proportions` must be zero or more, and not all zero.")


def load_genes(genes: GeneSource, data: AnnData | MuData, target: Side) -> pd.DataFrame | AnnData | None:
    """Gene coordinates, or a gene-activity matrix; None leaves it to the object's annotations."""
    if isinstance(data, MuData):
        name = find_modality(data, "activity") if genes is None else genes
        if isinstance(name, str) and name in data.mod and name != target.name:
            activity = data.mod[name]
            return activity if genes is not None or target.adata.obs_names.isin(activity.obs_names).all() else None
    if genes is None or isinstance(genes, AnnData):
        return genes
    if not isinstance(genes, str | PathLike | pd.DataFrame):
        raise TypeError(f"`genes` must be a path, a DataFrame or an AnnData; got {type(genes).__name__}.")
    if isinstance(genes, pd.DataFrame) and target.adata.obs_names.isin(genes.index).any():
        return AnnData(genes)
    return read_genes(genes)
