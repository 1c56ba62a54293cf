"""What an atlas holds, and how it is fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ._log import listed, log
from ._modalities import MOST_CLASSES, as_labels, check_cells
from ._side import Embedder, Side
from ._transfer.scaling import AXES, Scaling, bounded_sample
from ._transfer.states import find_states, log_expression, one_hot
from .pp._counts import NoCountsError
from .pp._features import describe
from .pp._projection import FITTED_CELLS, Embedded, component_count, per_10k
from .transport._landmarks import cluster

FEWEST_CELLS = 10
# Without labels, clusters play the part of classes.
_UNLABELLED_GROUPS = 16
_SIGNATURE_CELLS = 100
#: The most paired cells whose open peaks an atlas keeps. More would teach little more, and make a larger file.
MOST_GUESTS = 3000


@dataclass(frozen=True)
class Cells:
    """The source cells of a coupling."""

    names: np.ndarray
    embedding: np.ndarray
    #: The class of each cell, or -1 if it is left out for having no label or no counts. Classes are numbered
    #: as they first appear, so that renaming them cannot change a result.
    groups: np.ndarray
    #: The name of each class, and the order in which the user lists them; both empty without labels.
    classes: np.ndarray
    order: np.ndarray
    #: The state of each cell, or -1: a cluster inside its class.
    states: np.ndarray
    #: The detected genes, and their log expression in each state; empty without RNA counts.
    genes: pd.DataFrame
    expression: np.ndarray


@dataclass(frozen=True)
class Paired:
    """The atlas's own cells of the target modality."""

    #: None if they are too few to fit one on.
    embedder: Embedder | None
    embedding: np.ndarray
    #: For each of them, its row among the source cells, or -1.
    partners: np.ndarray
    #: Paired cells that can be embedded along with a query: their rows, the atlas's peaks, and their open ones.
    guests: np.ndarray | None = None
    peaks: pd.DataFrame | None = None
    open_peaks: sparse.csr_matrix | None = None


@dataclass(frozen=True)
class Reference:
    label_key: str | None
    paper: bool
    embedder: Embedder
    cells: Cells
    #: The colour of each class in the user's order, or empty.
    colors: np.ndarray
    target: Paired | None = None


def checked_labels(column: pd.Series | None, side: Side) -> pd.Categorical | None:
    check_cells(side.adata, side.name, FEWEST_CELLS)
    if column is None:
        return None
    labels = as_labels(column)
    if len(labels.categories) < 2:
        raise ValueError(f"{column.name!r} has only one class or none ({listed(labels.categories)}); two are needed.")
    if len(labels.categories) > MOST_CLASSES:
        raise ValueError(
            f"{column.name!r} has {len(labels.categories):,} classes, past the limit of {MOST_CLASSES}. Name a column "
            "of cell types; carry finer or continuous ones over afterwards with tl.transfer."
        )
    if (labelled := int((labels.codes >= 0).sum())) >= FEWEST_CELLS and len(labels.categories) == labelled:
        raise ValueError(
            f"{column.name!r} differs for every cell, so it holds no classes; name a column of cell types."
        )
    if labelled < FEWEST_CELLS:
        raise ValueError(f"Only {labelled} cells have a {column.name!r}, too few: at least {FEWEST_CELLS} are needed.")
    return labels


def fit_reference(
    side: Side, column: pd.Series | None, *, paper: bool, n_comps: int | None, with_genes: bool, seed: int
) -> Reference:
    labels = checked_labels(column, side)
    if labels is not None and not paper:
        n_comps = n_comps or component_count(len(labels.categories))
    embedder, embedded = side.fit(paper=paper, n_comps=n_comps, seed=seed)
    cells = source_cells(side, embedded, labels, with_genes=with_genes, seed=seed)
    key = None if column is None else str(column.name)
    return Reference(key, paper, embedder, cells, class_colors(side, column, cells))


def class_colors(side: Side, column: pd.Series | None, cells: Cells) -> np.ndarray:
    """The colours that scanpy stored for the label column, if they still fit it."""
    if column is not None and isinstance(column.dtype, pd.CategoricalDtype):
        stored = side.adata.uns.get(f"{column.name}_colors", [])
        if len(stored) == len(column.cat.categories) and all(isinstance(color, str) for color in stored):
            color = dict(zip(as_labels(column.cat.categories.to_series()), stored, strict=True))
            return np.array([color[name] for name in cells.classes[cells.order]], dtype=object)
    return np.array([], dtype=object)


def source_cells(
    side: Side, embedded: Embedded, labels: pd.Categorical | None, *, with_genes: bool, seed: int
) -> Cells:
    used = embedded.usable if labels is None else embedded.usable & (labels.codes >= 0)
    if not used.all():
        log.info(f"{side.name}: leaving out {np.count_nonzero(~used):,} cells without a label or without counts.")
    groups = np.full(len(used), -1)
    if labels is None:
        points = embedded.points[used]
        count = min(_UNLABELLED_GROUPS, len(points) // 3)
        groups[used] = pd.factorize(cluster(Scaling.fit(points, AXES)(points), count, np.random.default_rng(seed)))[0]
        classes, order = np.array([], dtype=object), np.array([], dtype=int)
    else:
        groups[used], codes = pd.factorize(labels.codes[used])
        classes, order = labels.categories.to_numpy(object)[codes], np.argsort(codes)
    if groups.max() < 1:
        raise ValueError(f"The cells of {side.name!r} that have counts form only one class; two are needed.")
    states = states_of(embedded.points, groups, seed)
    genes, expression = pd.DataFrame(), np.zeros((0, 0))
    if with_genes and not side.peaks:
        try:
            genes, expression = _expression(side, states, seed)
        except NoCountsError:
            log.info(f"{side.name}: no counts beside the embedding, so genes cannot serve as evidence.")
    return Cells(
        side.adata.obs_names.to_numpy(object), embedded.points, groups, classes, order, states, genes, expression
    )


def states_of(embedding: np.ndarray, groups: np.ndarray, seed: int) -> np.ndarray:
    states, used = np.full(len(groups), -1), groups >= 0
    states[used] = find_states(embedding[used], groups[used], seed)
    return states


def _expression(side: Side, states: np.ndarray, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    used = np.flatnonzero(states >= 0)
    of_each_state = pd.Series(used).groupby(states[used]).head(_SIGNATURE_CELLS)
    rows = np.union1d(used[bounded_sample(len(used), FITTED_CELLS, seed)], of_each_state)
    totals, start = 0.0, 0
    for block in side.counts.map(per_10k, "Gene signatures", rows):
        members = one_hot(states[rows[start : start + block.shape[0]]], states.max() + 1)
        totals, start = totals + (sparse.csr_matrix(members.T) @ block).toarray(), start + block.shape[0]
    detected = np.flatnonzero(np.sum(totals, axis=0) > 0)
    expression = log_expression(np.asarray(totals, float)[:, detected], np.bincount(states[rows]))
    return describe(side.counts.var.iloc[detected]), expression


def fit_paired(side: Side, partners: np.ndarray, *, paper: bool, n_comps: int | None, seed: int) -> Paired:
    """`partners` gives each cell of `side` its row among the source cells, or -1."""
    with_peaks = side.use_rep is None and side.peaks and not paper
    if with_peaks and side.adata.n_obs < FEWEST_CELLS:
        embedder, points, usable = None, np.zeros((len(partners), 0), np.float32), np.ones(len(partners), bool)
    else:
        embedder, (points, usable) = side.fit(paper=paper, n_comps=n_comps, seed=seed)
    if not with_peaks:
        return Paired(embedder, points[usable], partners[usable])
    guests = np.flatnonzero(partners[usable] >= 0)
    guests = guests[bounded_sample(len(guests), MOST_GUESTS, seed)]
    blocks = side.counts.read(np.flatnonzero(usable)[guests]) or [sparse.csr_matrix((0, len(side.counts.var)))]
    open_peaks = sparse.vstack(blocks, format="csr", dtype=bool)
    return Paired(embedder, points[usable], partners[usable], guests, describe(side.counts.var), open_peaks)
