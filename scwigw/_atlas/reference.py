"""What an atlas holds, and how it is fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._cells import AXES, Scaling, find_states, mean_expression
from .._embed import Embedded, Embedder, Modality, Recipe
from .._genome import features_of
from .._inputs import FEWEST_CELLS, Annotation, NoCountsError, reference_batches
from .._messages import log
from .._numerics import centre_within_types, cluster, sample_of_each
from .signatures import signatures

# Without labels, clusters play the part of cell types.
_UNLABELLED_CLUSTERS = 16
#: The most paired cells whose open peaks an atlas keeps. More would teach little more, and make a larger file.
MOST_GUESTS = 3000
#: In an atlas of ATAC cells, this label is no cell type. Cells like those that have it are novel.
NOVEL_LABEL = "novel"


@dataclass(frozen=True)
class LabelledCells:
    names: np.ndarray
    embedding: np.ndarray
    #: The type of each cell, or -1 if it is left out for having no label or no counts. Types are numbered as they
    #: first appear, so that renaming them cannot change a result.
    cell_types: np.ndarray
    #: The name of each type, and the order in which the user lists them; both empty without labels.
    type_names: np.ndarray
    order: np.ndarray
    #: The state of each cell, or -1: a cluster inside its type.
    states: np.ndarray
    #: The detected genes, and their log expression in each state; empty without RNA counts.
    genes: pd.DataFrame
    expression: np.ndarray
    #: The fraction of each state's cells in which each gene is detected; None from a file of format 1.
    detection: np.ndarray | None = None

    @property
    def used(self) -> np.ndarray:
        return self.cell_types >= 0


@dataclass(frozen=True)
class PairedCells:
    """The atlas's own cells of the query's modality."""

    #: None if they are too few to fit one on.
    embedder: Embedder | None
    embedding: np.ndarray
    #: For each of them, its row among the labelled cells, or -1.
    partners: np.ndarray
    #: Paired cells that can be embedded along with a query: their rows, the atlas's peaks, and their open ones.
    guests: np.ndarray | None = None
    peaks: pd.DataFrame | None = None
    open_peaks: sparse.csr_matrix | None = None


@dataclass(frozen=True)
class Anatomy:
    """What the body atlas knows of its cell types."""

    #: The Cell Ontology's terms, of the cell types and of their coarser levels.
    term_names: np.ndarray
    term_ids: np.ndarray
    #: The organs, and cell types by organs: where each is found.
    organs: np.ndarray
    in_organ: np.ndarray
    #: For each cell type, the studies that it is pooled from, joined by "; ".
    studies: np.ndarray


@dataclass(frozen=True)
class Reference:
    """The content of an atlas."""

    label_key: str | None
    paper: bool
    embedder: Embedder
    cells: LabelledCells
    #: The colour of each cell type in the user's order, or empty.
    colors: np.ndarray
    #: For each cell type, its name at every level of the labels, from coarse to fine.
    levels: pd.DataFrame
    paired: PairedCells | None = None
    #: If `cells` have replaced the atlas's own: those, which its scaling and its pairs still refer to.
    replaced: LabelledCells | None = None
    #: Whether each of the `cells` is a whole state, from a table of means. Only this class asks.
    of_profiles: bool = False
    #: Whose data it is, for a ready atlas.
    credit: str | None = None
    anatomy: Anatomy | None = None
    #: Whether the labelled cells are ATAC cells. Each is then its own pair, and there are no genes.
    of_atac: bool = False

    @property
    def has_many_organs(self) -> bool:
        return self.anatomy is not None and len(self.anatomy.organs) > 1

    @property
    def novel_types(self) -> np.ndarray:
        return np.flatnonzero((self.cells.type_names == NOVEL_LABEL) & self.of_atac)

    @property
    def types_to_part(self) -> int:
        """How many cell types the query's embedding must keep apart. No sample has all of its organ's."""
        return 0 if self.anatomy else len(self.fitted_cells.order)

    @property
    def fitted_cells(self) -> LabelledCells:
        return self.replaced or self.cells

    @property
    def n_pairs(self) -> int:
        return 0 if self.paired is None else int(np.count_nonzero(self.paired.partners >= 0))

    @property
    def needs_genes(self) -> bool:
        return self.of_profiles

    def require_cells(self, purpose: str) -> None:
        if self.of_profiles:
            raise ValueError(
                f"{purpose} needs the reference's cells, and this one has only each cell type's mean expression. Leave "
                "it out, or bring labelled RNA cells."
            )

    @property
    def sizes(self) -> np.ndarray:
        """The number of cells of each type. A table of means does not say, and has NaN."""
        return np.bincount(self.cells.cell_types[self.cells.used]) * (np.nan if self.of_profiles else 1)

    def kept_in_results(self) -> dict[str, Any]:
        """Its credit, and the expression of a table of means, since no cells could be asked for that later."""
        kept: dict[str, Any] = {"credit": self.credit} if self.credit else {}
        if self.anatomy:
            kept["terms"] = {"names": self.anatomy.term_names, "ids": self.anatomy.term_ids}
            kept["studies"] = np.unique("; ".join(self.anatomy.studies).split("; ")).astype(object)
        if self.of_profiles:
            genes = {name: self.cells.genes[name].to_numpy(object) for name in ("name", "symbol", "id")}
            kept["profiles"] = {"genes": genes, "expression": np.log1p(mean_expression(self.cells.expression))}
        return kept

    def __str__(self) -> str:
        types = f"{len(self.cells.type_names)} cell types"
        if self.of_profiles:
            return f"the mean expression of {types}" + (f", {self.credit}" if self.credit else "")
        if self.of_atac:
            return f"{np.count_nonzero(self.cells.used):,} ATAC cells in {types}"
        return f"{np.count_nonzero(self.cells.used):,} cells in {types}, {self.n_pairs:,} of them paired"


def fit_reference(
    modality: Modality,
    annotation: Annotation | None,
    recipe: Recipe,
    base: Reference | None = None,
    *,
    with_genes: bool,
    batch_key: str | None,
) -> Reference:
    """Make an atlas of labelled cells. With a `base`, they replace its cells, under its preprocessing."""
    if base is None:
        n_types = len(annotation.labels.categories) if annotation else 0
        embedder, embedded = modality.fit(recipe, n_types)
    else:
        embedder, embedded = base.embedder, modality.embed(base.embedder, base.cells.embedding.shape[1])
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
        cell_types[used], type_names, order = pd.factorize(clusters)[0], np.array([], object), np.array([], int)
    else:
        cell_types[used], codes = pd.factorize(labels.codes[used])
        type_names, order = labels.categories.to_numpy(object)[codes], np.argsort(codes)
    if cell_types.max() < 1:
        raise ValueError(f"The cells of {modality.name!r} that have counts form only one cell type; two are needed.")
    states = find_states(embedded.points, cell_types, seed)
    genes, expression, detection = pd.DataFrame(), np.zeros((0, 0)), None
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
        embedder, points, usable = None, np.zeros((len(partners), 0), np.float32), np.ones(len(partners), bool)
    else:
        embedder, embedded = modality.fit(recipe, len(labelled.order))
        points, usable = embedded.points, embedded.usable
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
