"""Counts to an embedding: fitted once on a bounded sample, then applied unchanged to any cells."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.sparsefuncs import inplace_column_scale, inplace_row_scale

from .._genome import describe, match_features
from .._inputs import Counts
from .._numerics import FITTED_CELLS, bounded_sample, in_parallel, rms, row_sums
from .decompose import leading_axes
from .variable_genes import variable_genes

_VARIABLE_GENES = 2000
_FEWEST_FEATURES = 10
LARGEST_Z = 10

#: "rna": log1p of counts per 10,000. "peaks": presence, in rows of unit length. "tfidf": muon's TF-IDF.
Recipe = Literal["rna", "peaks", "tfidf"]


class Embedded(NamedTuple):
    points: np.ndarray
    #: False for a cell without a count in any fitted feature.
    usable: np.ndarray


def component_count(n_types: int, paper: bool) -> int:
    """Many cell types need more than the usual number of components to stay apart."""
    return 8 if paper else int(np.clip(n_types + 5, 30, 100))


def per_10k(block: sparse.csr_matrix, totals: np.ndarray | None = None) -> sparse.csr_matrix:
    """Counts per 10,000, in place."""
    inplace_row_scale(block, 1e4 / np.maximum(row_sums(block) if totals is None else totals, 1e-12))
    return block


def log_normalise(block: sparse.csr_matrix, totals: np.ndarray | None = None) -> sparse.csr_matrix:
    """log1p of counts per 10,000, in place."""
    np.log1p(per_10k(block, totals).data, out=block.data)
    return block


def select(block: sparse.csr_matrix, features: np.ndarray | sparse.csr_matrix) -> sparse.csr_matrix:
    """The block in other features: chosen by position, or summed through a matrix of matches."""
    return block @ features if sparse.issparse(features) else block[:, features]


@dataclass(frozen=True)
class Projection:
    recipe: Recipe
    #: The fitted features, as :func:`describe` gives them.
    features: pd.DataFrame
    weights: np.ndarray
    #: The largest weighted value of each feature.
    ceilings: np.ndarray
    #: Features by components; with `offset`, it leaves the fitted cells centred and of mean square length 1.
    loadings: np.ndarray
    offset: np.ndarray
    #: How many features they were chosen from; None from an atlas of format 1.
    n_features: int | None = None

    def locate(self, counts: Counts) -> np.ndarray | sparse.csr_matrix:
        """Where the fitted features are among those of `counts`, for :func:`select`."""
        matches = match_features(
            describe(counts.var), self.features, counts.name, self.n_features, peaks=self.recipe != "rna"
        ).tocsc()
        return matches.indices if (np.diff(matches.indptr) == 1).all() else matches.tocsr()

    def weigh(self, features: np.ndarray | sparse.csr_matrix, raw: bool, block: sparse.csr_matrix) -> sparse.csr_matrix:
        values = select(block, features)
        if self.recipe == "tfidf" and not raw:
            return values
        if self.recipe == "peaks":
            # Presence alone is the same before and after any TF-IDF, so nothing can be transformed twice.
            values.data = self.weights[values.indices]
            inplace_row_scale(values, 1 / np.sqrt(np.maximum(row_sums(values.power(2)), 1e-12)))
            return values
        inplace_column_scale(log_normalise(values, row_sums(block) if self.recipe == "rna" else None), self.weights)
        np.minimum(values.data, self.ceilings[values.indices], out=values.data)
        return values

    def project(self, values: sparse.csr_matrix) -> Embedded:
        return Embedded(values @ self.loadings - self.offset, np.diff(values.indptr) > 0)

    def _embed(self, features: np.ndarray | sparse.csr_matrix, raw: bool, block: sparse.csr_matrix) -> Embedded:
        return self.project(self.weigh(features, raw, block))

    def __call__(self, counts: Counts, features: np.ndarray | sparse.csr_matrix | None = None) -> Embedded:
        features = self.locate(counts) if features is None else features
        return joined(counts.map(partial(self._embed, features, counts.raw), f"Embedding {counts.name}"))


def joined(parts: list[Embedded]) -> Embedded:
    return Embedded(*map(np.concatenate, zip(*parts, strict=True)))


def fit_projection(
    counts: Counts, *, peaks: bool, paper: bool, n_comps: int, seed: int, guests: sparse.csr_matrix | None = None
) -> tuple[Projection, Embedded]:
    """PCA of variable genes, or LSI of peaks without its depth component.

    `guests` are more cells in the same peaks. They take part in the fit, and come last in the embedding.
    """
    rows = bounded_sample(counts.n_cells, FITTED_CELLS, seed)
    unfitted, features = choose_peaks(counts, rows, paper, guests) if peaks else choose_genes(counts, rows, paper)
    blocks = counts.map(partial(unfitted.weigh, features, counts.raw), f"Weighting {counts.name}", rows)
    guest_blocks = [] if guests is None else [unfitted.weigh(features, True, guests)]
    blocks += guest_blocks
    axes = leading_axes(blocks, n_comps + peaks, centre=not peaks, exact=paper, seed=seed)[:, int(peaks) :]

    points, usable = joined(list(in_parallel(replace(unfitted, loadings=axes).project, blocks)))
    del blocks
    centre = points[usable].mean(axis=0, dtype=float)
    radius = rms(points[usable] - centre)
    projection = replace(
        unfitted, loadings=(axes / radius).astype(np.float32), offset=(centre / radius).astype(np.float32)
    )
    if len(rows) == counts.n_cells:
        return projection, Embedded(((points - centre) / radius).astype(np.float32), usable)
    return projection, joined([projection(counts, features), *map(projection.project, guest_blocks)])


def _unfitted(
    counts: Counts, recipe: Recipe, kept: np.ndarray, weights: np.ndarray, ceilings: np.ndarray | None = None
) -> Projection:
    ceilings = np.full(len(kept), np.inf) if ceilings is None else ceilings
    features, nothing = describe(counts.var.iloc[kept]).assign(column=kept), np.zeros((len(kept), 0), np.float32)
    return Projection(
        recipe,
        features,
        weights.astype(np.float32),
        ceilings.astype(np.float32),
        nothing,
        np.zeros(1, np.float32),
        len(counts.var),
    )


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


def choose_genes(counts: Counts, rows: np.ndarray, paper: bool) -> tuple[Projection, np.ndarray]:
    """The variable genes. Outside the paper's recipe each is scaled to unit variance, which keeps rare cell types."""
    sums = np.sum(counts.map(_moments, f"Reading {counts.name}", rows), axis=0)
    cells, kept = int(sums[0, -1]), np.flatnonzero(sums[0, :-1] > 0)
    _require_size(counts, cells, len(kept), "are detected")
    if len(kept) > _VARIABLE_GENES:
        mean, square = sums[:2, kept] / cells
        kept = kept[variable_genes(mean, np.maximum(square - mean**2, 0) * cells / (cells - 1), _VARIABLE_GENES)]
    if paper:
        return _unfitted(counts, "rna", kept, np.ones(len(kept))), kept
    mean, square = sums[2:, kept] / cells
    variance = square - mean**2
    weights = 1 / np.sqrt(np.maximum(variance, 1e-6))
    return _unfitted(counts, "rna", kept, weights, mean * weights + LARGEST_Z), kept


def _tally(block: sparse.csr_matrix) -> np.ndarray:
    """For each feature the cells that have it and their counts; last, the cells that have any."""
    cells, totals = (np.bincount(block.indices, weights, block.shape[1]) for weights in (None, block.data))
    return np.column_stack([np.stack([cells, totals]), [np.count_nonzero(np.diff(block.indptr))] * 2])


def choose_peaks(
    counts: Counts, rows: np.ndarray, paper: bool, guests: sparse.csr_matrix | None
) -> tuple[Projection, np.ndarray]:
    """The peaks seen in enough cells. The square root of the inverse frequency gives each the same noise."""
    tally = np.sum(counts.map(_tally, f"Reading {counts.name}", rows), axis=0)
    if guests is not None:
        tally += _tally(guests)
    (seen, totals), cells = tally[:, :-1], int(tally[0, -1])
    fewest = 10 if paper else int(np.clip(cells // 50, 2, 5))
    kept = np.flatnonzero(seen >= fewest)
    _require_size(counts, cells, len(kept), f"are seen in {fewest} cells or more")
    if paper:
        return _unfitted(counts, "tfidf", kept, np.log1p(cells / totals[kept])), kept
    return _unfitted(counts, "peaks", kept, np.sqrt(cells / seen[kept])), kept
