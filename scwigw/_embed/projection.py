"""Counts to an embedding, by a recipe that was fitted once and is applied unchanged to any cells."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._genome import features_of, match_features
from .._inputs import Counts
from .._numerics import Block, Panels, row_sums, scale_rows, sparse_one_hot

#: "rna": log1p of counts per 10,000. "peaks": presence, in rows of unit length. "tfidf": muon's TF-IDF.
Weighting = Literal["rna", "peaks", "tfidf"]


class Embedded(NamedTuple):
    points: np.ndarray
    #: Each cell's number of features with counts; 0 if it has no fitted one, and 1 if its counts are unknown.
    depth: np.ndarray

    @classmethod
    def without_counts(cls, points: np.ndarray) -> "Embedded":
        return cls(points, np.ones(len(points), int))

    @property
    def usable(self) -> np.ndarray:
        return self.depth > 0

    def of(self, rows: slice | np.ndarray) -> "Embedded":
        return Embedded(self.points[rows], self.depth[rows])


def per_10k(block: sparse.csr_matrix, totals: np.ndarray | None = None) -> sparse.csr_matrix:
    """Counts per 10,000, in place."""
    scale_rows(block, 1e4 / np.maximum(row_sums(block) if totals is None else totals, 1e-12))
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
    recipe: Weighting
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
            features_of(counts), self.features, counts.name, self.n_features, peaks=self.recipe != "rna"
        ).tocsc()
        return matches.indices if (np.diff(matches.indptr) == 1).all() else matches.tocsr()

    def weigh(self, features: np.ndarray | sparse.csr_matrix, raw: bool, block: sparse.csr_matrix) -> sparse.csr_matrix:
        values = select(block, features)
        if self.recipe == "tfidf" and not raw:
            return values
        if self.recipe == "peaks":
            # Presence alone is the same before and after any TF-IDF, so nothing can be transformed twice.
            values.data = self.weights[values.indices]
            scale_rows(values, 1 / np.sqrt(np.maximum(row_sums(values.power(2)), 1e-12)))
            return values
        log_normalise(values, row_sums(block) if self.recipe == "rna" else None).data *= self.weights[values.indices]
        np.minimum(values.data, self.ceilings[values.indices], out=values.data)
        return values

    def project(self, values: sparse.csr_matrix) -> Embedded:
        return Embedded(values @ self.loadings - self.offset, np.diff(values.indptr))

    def _embed(self, features: np.ndarray | sparse.csr_matrix, raw: bool, block: sparse.csr_matrix) -> Embedded:
        return self.project(self.weigh(features, raw, block))

    def _on_presence(self, features: np.ndarray, width: int) -> Panels:
        """The weighted loadings and the squared weights, at the `features` among all, for `_embed_presence`."""
        weights = self.weights[:, None]
        return Panels.of(sparse_one_hot(features, width).T @ np.hstack([weights * self.loadings, weights**2]))

    def __call__(self, counts: Counts, features: np.ndarray | sparse.csr_matrix | None = None) -> Embedded:
        features = self.locate(counts) if features is None else features
        description = f"Embedding {counts.name}"
        if self.recipe != "peaks":
            return joined(counts.map(partial(self._embed, features, counts.raw), description))
        if sparse.issparse(features):
            counts = counts.summed(features, self.features)
            features = np.arange(len(self.features))
        factor = self._on_presence(features, len(counts.var))
        return joined(counts.map(partial(_embed_presence, factor, self.offset), description))


def _embed_presence(factor: Panels, offset: np.ndarray, counts: sparse.csr_matrix) -> Embedded:
    """The same as weighing and projecting, with all weights folded into the dense factor."""
    sums = Block.of(counts, presence=True).times(factor)
    points = sums[:, :-1] / np.sqrt(np.maximum(sums[:, -1:], 1e-12)) - offset
    return Embedded(points, np.diff(counts.indptr).astype(np.int64) * (sums[:, -1] > 0))


def joined(parts: list[Embedded]) -> Embedded:
    return Embedded(*map(np.concatenate, zip(*parts, strict=True)))
