"""From labelled cells to an atlas."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._cells import AXES, Scaling, find_states
from .._embed import Embedded, Embedder, GivenEmbedding, Modality, Recipe
from .._genome import features_of
from .._inputs import FEWEST_CELLS, Annotation, NoCountsError, reference_batches
from .._messages import log
from .._numerics import centre_within_types, cluster, sample_of_each
from .reference import MOST_GUESTS, LabelledCells, PairedCells, Reference
from .signatures import signatures

# Without labels, clusters play the part of cell types.
_UNLABELLED_CLUSTERS = 16


def fit_reference(
    modality: Modality,
    annotation: Annotation | None,
    recipe: Recipe,
    base: Reference | None = None,
    *,
    with_genes: bool,
    batch_key: str | None,
    embedded: Embedded | None = None,
) -> Reference:
    """Make an atlas of labelled cells. With a `base`, they replace its cells, under its preprocessing.

    Cells that are `embedded` already are not embedded again, and that atlas can then embed no others.
    """
    embedder: Embedder
    if embedded is not None:
        embedder = GivenEmbedding(modality.use_rep or "")
    elif base is None:
        n_types = len(annotation.labels.categories) if annotation else 0
        embedder, embedded = modality.fit(recipe, n_types)
    else:
        embedder = base.embedder
        embedded = modality.embed(base.embedder, base.cells.embedding.shape[1])
    batches = reference_batches(modality.adata, batch_key) if annotation and recipe.adapts and not base else None
    if annotation and batches is not None:
        embedded = embedded._replace(
            points=centre_within_types(embedded.points, annotation.labels.codes.astype(int), batches)
        )
    labels = None if annotation is None else annotation.labels
    cells = _labelled_cells(modality, embedded, labels, batches, with_genes, recipe.seed)
    key, colors = (annotation.key, annotation.colors) if annotation else (None, {})
    ordered = np.array([colors[name] for name in cells.type_names[cells.order]] if colors else [], dtype=object)
    levels = annotation.levels.loc[cells.type_names] if annotation else pd.DataFrame()
    fitted = Reference(key, recipe.preset == "paper", embedder, cells, ordered, levels)
    return replace(fitted, paired=base.paired, replaced=base.cells) if base else fitted


def _labelled_cells(
    modality: Modality,
    embedded: Embedded,
    labels: pd.Categorical | None,
    batches: np.ndarray | None,
    with_genes: bool,
    seed: int,
) -> LabelledCells:
    used = embedded.usable if labels is None else embedded.usable & (labels.codes >= 0)
    if not used.all():
        log.info(f"{modality.name}: leaving out {np.count_nonzero(~used):,} cells without a label or without counts.")
    cell_types = np.full(len(used), -1)
    if labels is None:
        points = Scaling.fit(embedded.points[used], AXES)(embedded.points[used])
        clusters = cluster(points, min(_UNLABELLED_CLUSTERS, len(points) // 3), np.random.default_rng(seed))
        cell_types[used] = pd.factorize(clusters)[0]
        type_names = np.array([], object)
        order = np.array([], int)
    else:
        cell_types[used], codes = pd.factorize(labels.codes[used])
        type_names = labels.categories.to_numpy(object)[codes]
        order = np.argsort(codes)
    if cell_types.max() < 1:
        raise ValueError(f"The cells of {modality.name!r} that have counts form only one cell type; two are needed.")
    states = find_states(embedded.points, cell_types, seed)
    genes = pd.DataFrame()
    expression = np.zeros((0, 0))
    detection = None
    if with_genes and not modality.is_atac:
        try:
            genes, expression, detection = signatures(modality.counts, cell_types, states, batches, seed)
        except NoCountsError:
            log.info(f"{modality.name}: no counts beside the embedding, so genes cannot serve as evidence.")
    names = modality.adata.obs_names.to_numpy(object)
    return LabelledCells(names, embedded.points, cell_types, type_names, order, states, genes, expression, detection)


def fit_paired(modality: Modality, partners: np.ndarray, recipe: Recipe, labelled: LabelledCells) -> PairedCells:
    """`partners` gives each cell of `modality` its row among the `labelled` cells, or -1."""
    if _keeps_peaks(modality, recipe) and modality.adata.n_obs < FEWEST_CELLS:
        embedder = None
        points = np.zeros((len(partners), 0), np.float32)
        usable = np.ones(len(partners), bool)
    else:
        embedder, embedded = modality.fit(recipe, len(labelled.order))
        points = embedded.points
        usable = embedded.usable
    paired = PairedCells(embedder, points[usable], partners[usable])
    return _with_guests(paired, modality, np.flatnonzero(usable), recipe, labelled)


def as_own_pairs(reference: Reference, modality: Modality, recipe: Recipe) -> Reference:
    """An atlas of labelled ATAC: the cells of `modality` are both the labelled cells and their pairs."""
    rows = np.flatnonzero(reference.cells.used)
    paired = PairedCells(reference.embedder, reference.cells.embedding[rows], rows)
    return replace(reference, paired=_with_guests(paired, modality, rows, recipe, reference.cells), of_atac=True)


def _keeps_peaks(modality: Modality, recipe: Recipe) -> bool:
    return modality.use_rep is None and modality.peaks and recipe.adapts


def _with_guests(
    paired: PairedCells, modality: Modality, rows: np.ndarray, recipe: Recipe, labelled: LabelledCells
) -> PairedCells:
    """`rows` are the `paired` cells in the `modality`. Rare types get more than their share of the guests."""
    if not _keeps_peaks(modality, recipe):
        return paired
    guests = np.flatnonzero(paired.partners >= 0)
    guests = guests[sample_of_each(labelled.cell_types[paired.partners[guests]], MOST_GUESTS)]
    blocks = modality.counts.read(rows[guests]) or [sparse.csr_matrix((0, len(modality.counts.var)))]
    open_peaks = sparse.vstack(blocks, format="csr", dtype=bool)
    peaks = features_of(modality.counts).assign(column=np.arange(open_peaks.shape[1]))
    return replace(paired, guests=guests, peaks=peaks, open_peaks=open_peaks)
