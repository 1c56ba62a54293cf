"""Fitting a projection on a bounded sample of the cells."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .._genome import features_of
from .._inputs import Counts, rows_to_read
from .._numerics import FITTED_CELLS, Block, SparseRows, bounded_sample, in_parallel, rms
from . import decompose
from .decompose import exact_axes, krylov_axes
from .projection import Embedded, Projection, Weighting, joined, per_10k
from .variable_genes import variable_genes

_VARIABLE_GENES = 2000
_FEWEST_FEATURES = 10
_PROBED_CELLS = 1000
# Deep cells say more each, so past this many counts half as many cells are enough.
_FITTED_COUNTS = 60_000_000
LARGEST_Z = 10
#: A projection that is not yet centred and scaled, the columns of its features, and the fitted cells in it.
Fitted: TypeAlias = tuple[Projection, np.ndarray, Embedded]


def enough_cells(counts: Counts) -> int:
    """For a fit on the counts themselves."""
    return int(
        np.clip(_FITTED_COUNTS / max(counts.density * counts.matrix.shape[1], 1), FITTED_CELLS // 2, FITTED_CELLS)
    )


def fitted_rows(counts: Counts, seed: int, *, fewer_if_deep: bool) -> np.ndarray:
    return bounded_sample(counts.n_cells, enough_cells(counts) if fewer_if_deep else FITTED_CELLS, seed)


def fit_projection(
    counts: Counts, fit: Callable[[Counts, np.ndarray], Fitted], rows: np.ndarray
) -> tuple[Projection, Embedded]:
    """`fit` sees the `rows`. Any guests that it embeds come last in the embedding."""
    unscaled, features, (points, depth) = fit(counts, rows)
    usable = depth > 0
    centre = points[usable].mean(axis=0, dtype=float)
    radius = rms(points[usable] - centre)
    projection = replace(
        unscaled, loadings=unscaled.loadings / np.float32(radius), offset=(centre / radius).astype("f4")
    )
    embedded = Embedded(((points - centre) / radius).astype(np.float32), depth)
    if len(rows) == counts.n_cells:
        return projection, embedded
    others = np.delete(np.arange(counts.n_cells), rows)
    read = rows_to_read(others, counts.n_cells)
    rest = projection(replace(counts, kept=read if counts.kept is None else counts.kept[read]), features)
    places = np.arange(counts.n_cells + len(points) - len(rows)) - (counts.n_cells - len(rows))
    places[rows] = np.arange(len(rows))
    places[others] = len(points) + np.searchsorted(read, others)
    return projection, joined([embedded, rest]).of(places)


def fit_pca(counts: Counts, rows: np.ndarray, *, n_comps: int, seed: int, scaled: bool = True) -> Fitted:
    """On the variable genes. If each is `scaled` to unit variance, rare cell types are kept."""
    return _decomposed(counts, rows, *_choose_genes(counts, rows, scaled), n_comps, seed)


def fit_tfidf(counts: Counts, rows: np.ndarray, *, n_comps: int, seed: int) -> Fitted:
    """muon's LSI, without its depth component."""
    return _decomposed(counts, rows, *_tfidf_peaks(counts, rows), n_comps, seed)


def _decomposed(
    counts: Counts, rows: np.ndarray, unfitted: Projection, features: np.ndarray, n_comps: int, seed: int
) -> Fitted:
    peaks = unfitted.recipe != "rna"
    blocks = counts.map(partial(unfitted.weigh, features, counts.raw), f"Weighting {counts.name}", rows)
    axes = exact_axes(sparse.vstack(blocks, format="csr"), n_comps + peaks, centre=not peaks, seed=seed)
    fitted = replace(unfitted, loadings=np.ascontiguousarray(axes[:, int(peaks) :]))
    return fitted, features, joined(list(in_parallel(fitted.project, blocks)))


def fit_lsi(counts: Counts, rows: np.ndarray, *, guests: sparse.csr_matrix | None, n_comps: int, seed: int) -> Fitted:
    """On the peaks seen in enough cells, without the depth component. `guests` are more cells in the same peaks.

    The square root of the inverse frequency gives each peak the same noise.
    """
    blocks = counts.map(partial(Block.of, presence=True), f"Reading {counts.name}", rows)
    pattern = SparseRows(blocks if guests is None else [*blocks, Block.of(guests, presence=True)])
    seen = pattern.column_sums()
    cells = int(np.count_nonzero(pattern.row_sums()))
    fewest = int(np.clip(cells // 50, 2, 5))
    features = np.flatnonzero(seen >= fewest)
    _require_size(counts, cells, len(features), f"are seen in {fewest} cells or more")
    unfitted = _unfitted(counts, "peaks", features, np.sqrt(cells / seen[features]))
    if seen.sum() <= decompose.MOST_EXACT:
        weighted = sparse.vstack([unfitted.weigh(features, True, block.to_csr()) for block in pattern.blocks], "csr")
        axes = exact_axes(weighted, n_comps + 1, centre=False, seed=seed)
        points = weighted @ axes
    else:
        axes, points = krylov_axes(pattern, np.bincount(features, unfitted.weights, len(seen)), n_comps + 1, seed)
        axes = axes[features]
    depth = pattern.row_sums().astype(np.int64) * points.any(axis=1)
    return replace(unfitted, loadings=np.ascontiguousarray(axes[:, 1:])), features, Embedded(points[:, 1:], depth)


def _unfitted(
    counts: Counts, recipe: Weighting, kept: np.ndarray, weights: np.ndarray, ceilings: np.ndarray | None = None
) -> Projection:
    ceilings = np.full(len(kept), np.inf) if ceilings is None else ceilings
    features = features_of(counts).iloc[kept].reset_index(drop=True).assign(column=kept)
    nothing = np.zeros((len(kept), 0), np.float32)
    return Projection(
        recipe,
        features,
        weights.astype(np.float32),
        ceilings.astype(np.float32),
        nothing,
        np.zeros(1, np.float32),
        len(counts.var),
    )


def require_counts(counts: Counts) -> None:
    tally = np.sum(
        counts.map(_tally, f"Reading {counts.name}", bounded_sample(counts.n_cells, _PROBED_CELLS, 0)), axis=0
    )
    _require_size(counts, int(tally[0, -1]), int(np.count_nonzero(tally[0, :-1])), "are detected")


def _require_size(counts: Counts, cells: int, features: int, rule: str) -> None:
    if min(cells, features) < _FEWEST_FEATURES:
        raise ValueError(
            f"{counts.name!r} has {cells} cells with counts and {features} features that {rule}: too few, since "
            f"{_FEWEST_FEATURES} of each are needed. Bring more, or start from an embedding with `use_rep`."
        )


def _moments(block: sparse.csr_matrix) -> np.ndarray:
    """Each gene's sums of counts per 10,000, their squares, their log1p and its squares; last, the cells with any."""
    values = per_10k(block).data.astype(float)
    logs = np.log1p(values)
    sums = [np.bincount(block.indices, each, block.shape[1]) for each in (values, values**2, logs, logs**2)]
    return np.column_stack([sums, np.full(4, np.count_nonzero(np.diff(block.indptr)))])


def _choose_genes(counts: Counts, rows: np.ndarray, scaled: bool) -> tuple[Projection, np.ndarray]:
    sums = np.sum(counts.map(_moments, f"Reading {counts.name}", rows), axis=0)
    cells = int(sums[0, -1])
    kept = np.flatnonzero(sums[0, :-1] > 0)
    _require_size(counts, cells, len(kept), "are detected")
    if len(kept) > _VARIABLE_GENES:
        mean, square = sums[:2, kept] / cells
        kept = kept[variable_genes(mean, np.maximum(square - mean**2, 0) * cells / (cells - 1), _VARIABLE_GENES)]
    if not scaled:
        return _unfitted(counts, "rna", kept, np.ones(len(kept))), kept
    mean, square = sums[2:, kept] / cells
    variance = square - mean**2
    weights = 1 / np.sqrt(np.maximum(variance, 1e-6))
    return _unfitted(counts, "rna", kept, weights, mean * weights + LARGEST_Z), kept


def _tally(block: sparse.csr_matrix) -> np.ndarray:
    """For each feature the cells that have it and their counts; last, the cells that have any."""
    cells, totals = (np.bincount(block.indices, weights, block.shape[1]) for weights in (None, block.data))
    return np.column_stack([np.stack([cells, totals]), [np.count_nonzero(np.diff(block.indptr))] * 2])


def _tfidf_peaks(counts: Counts, rows: np.ndarray) -> tuple[Projection, np.ndarray]:
    """The peaks seen in ten cells, with muon's inverse document frequency."""
    tally = np.sum(counts.map(_tally, f"Reading {counts.name}", rows), axis=0)
    (seen, totals) = tally[:, :-1]
    cells = int(tally[0, -1])
    kept = np.flatnonzero(seen >= 10)
    _require_size(counts, cells, len(kept), "are seen in 10 cells or more")
    return _unfitted(counts, "tfidf", kept, np.log1p(cells / totals[kept])), kept
