"""Finding the query in the user's object, and choosing the reference that names its cells."""

import warnings
from dataclasses import dataclass, replace

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._atlas.modality import Modality, PerModality, check_choices
from .._atlas.of_means import holds_profiles, of_rows
from .._atlas.pca_lsi import Projection
from .._atlas.reference import Reference
from .._data.features import feature_kind, holds_both_modalities, holds_expression
from .._data.labels import DEFAULT_LABEL_KEY, Annotation, label_keys, likely_label_columns, read_annotation
from .._data.objects import (
    FEWEST_CELLS,
    FEWEST_GENES,
    canonical,
    check_cells,
    find_column,
    find_modality,
    require_column,
    require_modality,
)
from .._utils.messages import listed, log, option
from ..datasets._atlases import body
from ._options import Options


@dataclass(frozen=True)
class Inputs:
    """What `align` found in the user's object."""

    query: Modality
    #: The cells in the object that the query is coupled to, and their labels; None if an atlas brings its own.
    coupled_rna: Modality | None
    annotation: Annotation | None
    mode: str
    #: The `.var` of the object's RNA, which may have gene coordinates even if its cells are not the reference.
    gene_var: pd.DataFrame | None
    #: The atlas that was given or chosen, or that the object's RNA is if it has one row for each cell type.
    atlas: Reference | None
    #: RNA without labels, which the `atlas` names together with the query.
    partner: Modality | None = None
    #: Why there is nothing to name the cells by, if there is not.
    unnamed: str | None = None

    @property
    def own_modality(self) -> str | None:
        """The name of the modality that holds the reference cells alone, if there is one."""
        return self.coupled_rna.name if self.coupled_rna and self.coupled_rna.adata is not self.query.adata else None

    def without_labels(self, cause: str) -> "Inputs":
        return replace(self, atlas=None, partner=None, unnamed=cause)


def choose_reference(data: AnnData | MuData, options: Options) -> Inputs:
    """The labels come from the given atlas; or else from the object's labelled RNA; or else from the body atlas."""
    atlas = options.atlas._reference if options.atlas else None
    label_key = options.label_key
    source = options.source
    mode = options.mode
    use_rep = options.use_rep
    layer = options.layer
    check_choices(["rna", options.target, source or "rna", *getattr(data, "mod", ())], use_rep=use_rep, layer=layer)
    query = Modality.of(data, _query_name(data, options.target, atlas, layer), use_rep, layer)
    rna_name = _rna_name(data, source, query, needed=atlas is None and label_key is not None)
    rna = None if rna_name is None else Modality.of(data, rna_name, use_rep, layer)
    if atlas and query.is_rna:
        atlas = replace(atlas, paired=None)
    _check_query(query, atlas)

    keys = label_keys(label_key) or (list(atlas.levels) if atlas else [DEFAULT_LABEL_KEY])
    gene_var = None if rna is None else rna.adata.var
    rna = rna if source else None
    has_labels = rna is not None and find_column(data, rna.name, keys[-1]) is not None
    replaces_atlas_cells = has_labels and mode == "cell" and isinstance(data, MuData)
    if rna and (replaces_atlas_cells if atlas else has_labels or label_key is not None):
        return _with_labelled_rna(data, query, rna, keys, mode, atlas)

    if atlas and keys not in (list(atlas.levels), [atlas.label_key]):
        raise ValueError(
            f"The atlas holds the labels {listed(atlas.levels)}, not {listed(keys)}; leave out {option.label_key}."
        )
    is_unlabelled = rna is not None and not has_labels and find_column(data, rna.name, DEFAULT_LABEL_KEY) is None
    if rna and is_unlabelled and (options.allows_evidence or not atlas):
        if atlas is None:
            _tell_of_other_columns(data, rna)
        if _can_be_read(rna, needed=atlas is None and (mode == "cell" or not options.allows_evidence)):
            return _with_unlabelled_rna(data, query, rna, atlas, options)

    log.info(f"Labelling {query.name!r} from {_in_words(atlas)}.")
    if atlas is None and not (options.allows_evidence and _has_named_features(query)):
        raise ValueError(
            f"A query needs {option.atlas}, unless the body atlas can name it by its peaks or genes. Or join it with "
            "labelled RNA: MuData({'rna': rna, 'atac': atac})."
        )
    return Inputs(query, None, None, mode or "prototype", gene_var, atlas or body(None, None))


def _with_labelled_rna(
    data: AnnData | MuData, query: Modality, rna: Modality, keys: list[str], mode: str | None, atlas: Reference | None
) -> Inputs:
    columns = {key: require_column(data, rna.name, key) for key in keys}
    log.info(f"Labelling {query.name!r} from the column {keys[-1]!r} of {rna.name!r}.")
    mode = mode or "prototype"
    if atlas is None and holds_profiles(rna.adata, columns[keys[-1]], rna.layer):
        return Inputs(query, None, None, mode, rna.adata.var, of_rows(rna.adata, columns, rna.layer))
    check_cells(rna.adata, rna.name, FEWEST_CELLS)
    annotation = read_annotation(rna.adata, columns)
    if atlas is None:
        rna.check()
    if mode == "cell":
        _check_global_names(data, query, rna)
    return Inputs(query, rna, annotation, mode, rna.adata.var, atlas)


def _with_unlabelled_rna(
    data: AnnData | MuData, query: Modality, rna: Modality, atlas: Reference | None, options: Options
) -> Inputs:
    """Both assays are labelled. The query is coupled to the atlas's cells, or to this RNA if the atlas has none."""
    mode = options.mode or ("prototype" if atlas else "cell")
    reference = None if atlas and atlas.has_cells else rna
    inputs = Inputs(query, reference, None, mode, rna.adata.var, atlas, partner=rna)
    if reference and mode == "cell":
        _check_global_names(data, query, rna)

    if not options.allows_evidence:
        return _coupled_without_labels(inputs, "with these options the body atlas is not used")
    if atlas is None and not (_has_named_features(rna) or _has_named_features(query)):
        return _coupled_without_labels(inputs, "neither assay has genes or peaks to name its cells by")
    log.info(f"Labelling {rna.name!r} and {query.name!r} from {_in_words(atlas)}.")
    try:
        return replace(inputs, atlas=atlas or body(None, None))
    except (OSError, ValueError) as error:
        if mode == "prototype":
            raise
        return inputs.without_labels(f"the body atlas cannot be had ({error})")


def _in_words(atlas: Reference | None) -> str:
    if atlas is None or atlas.anatomy:
        return "the body atlas"
    return f"an atlas of {len(atlas.cells.order)} cell types"


def _coupled_without_labels(inputs: Inputs, cause: str) -> Inputs:
    if inputs.mode == "prototype":
        raise ValueError(f"Prototype mode needs labels. None were given, and {cause}; pass {option.label_key}.")
    return inputs.without_labels(cause)


def _query_name(data: AnnData | MuData, target: str, atlas: Reference | None, layer: PerModality) -> str:
    """Unless another `target` is named, an object that holds nothing but RNA is itself the query."""
    if isinstance(data, MuData):
        holds_rna_alone = target == "atac" and [canonical(name) for name in data.mod] == ["rna"]
        return require_modality(data, "rna" if holds_rna_alone else target, "target")
    if holds_both_modalities(data):
        return "rna" if canonical(target) == "rna" else "atac"
    if target != "atac" or (atlas and atlas.cells.genes.empty):
        return target
    return "rna" if holds_expression(data, Modality.of(data, "rna", None, layer).layer) else "atac"


def _rna_name(data: AnnData | MuData, source: str | None, query: Modality, *, needed: bool) -> str | None:
    """Of the RNA beside the query. It is `needed` if its labels were asked for."""
    if isinstance(data, AnnData):
        name = "rna" if holds_both_modalities(data) else None
    elif source and (needed or source != "rna"):
        name = require_modality(data, source, "source")
    else:
        name = find_modality(data, "rna")
    if name == query.name and source and len(getattr(data, "mod", ())) > 1:
        raise ValueError(f"`source` and `target` are both {name!r}; name two modalities.")
    name = None if name == query.name else name
    if needed and not (name and source):
        raise ValueError(
            f"{option.label_key} names a column of the reference's RNA, and there is none. Leave it out, pass "
            f"{option.atlas}, or join both modalities: MuData({{'rna': rna, 'atac': atac}})."
        )
    return name


def _check_query(query: Modality, atlas: Reference | None) -> None:
    paired = atlas.paired if atlas else None
    check_cells(query.adata, query.name, 1 if paired and paired.embedder else FEWEST_CELLS)
    if not paired:
        query.check()
    elif atlas and _holds_the_genes(query, atlas):
        # Gene intervals overlap peaks, so expression would pass for accessibility.
        raise ValueError(f"The features of {query.name!r} are the atlas's genes; pass the ATAC cells as the query.")


def _holds_the_genes(query: Modality, atlas: Reference) -> bool:
    """Whether a query for an atlas of peaks is made of its genes."""
    embedder = None if atlas.paired is None else atlas.paired.embedder
    genes = atlas.cells.genes
    names = query.adata.var_names
    if not isinstance(embedder, Projection) or genes.empty:
        return False
    return not holds_both_modalities(query.adata) and bool(
        genes["name"].isin(names).mean() > 0.5 > embedder.features["name"].isin(names).mean()
    )


def _has_named_features(modality: Modality) -> bool:
    return modality.adata.n_vars >= FEWEST_GENES and feature_kind(modality.adata.var) != "numbered features"


def _can_be_read(rna: Modality, *, needed: bool) -> bool:
    """The ATAC can be labelled without its RNA."""
    try:
        check_cells(rna.adata, rna.name, FEWEST_CELLS)
        rna.check_size()
    except ValueError as error:
        if needed:
            raise
        warnings.warn(f"The RNA is not used. {error}", stacklevel=5)
        return False
    return True


def _tell_of_other_columns(data: AnnData | MuData, rna: Modality) -> None:
    if columns := likely_label_columns(data, rna.name):
        warnings.warn(
            f"The RNA has no column {DEFAULT_LABEL_KEY!r}, so its own labels are not used. If they are in "
            f"{listed(columns)}, name that column as {option.label_key}.",
            stacklevel=5,
        )


def _check_global_names(data: AnnData | MuData, query: Modality, rna: Modality) -> None:
    """Cell mode writes to the MuData's own `.obsp`."""
    cells = rna.adata.obs_names.append(query.adata.obs_names)
    if not (data.obs_names.is_unique and cells.isin(data.obs_names).all()):
        raise ValueError("The MuData's own cell names are behind those of its modalities; call .update() on it.")
