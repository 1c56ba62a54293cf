"""One modality on its way to an embedding, by our recipe or by the paper's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._data.counts import Counts, find_counts
from .._data.features import FeatureKind, holds_regions
from .._data.merging import tidy_features
from .._data.objects import canonical, read_embedding
from .._labelling.cells import PAPER_AXES, Scaling
from .._utils.messages import check_choice, listed, log, option
from .given_embeddings import GivenEmbedding, interpret
from .pca_lsi import Embedded, Projection, fit_lsi, fit_pca, fit_projection, fit_tfidf, fitted_rows, require_counts

#: One value for all modalities, or a value for each by name.
PerModality = str | Mapping[str, str] | None
Embedder = Projection | GivenEmbedding


@dataclass(frozen=True)
class Recipe:
    n_comps: int | None
    seed: int
    preset: ClassVar[str | None] = None
    #: Whether a reference's donors are centred, and its paired cells embedded anew with each query.
    adapts: ClassVar[bool] = True

    def fit(
        self, counts: Counts, *, peaks: bool, n_types: int, guests: sparse.csr_matrix | None
    ) -> tuple[Projection, Embedded]:
        # Many cell types need more than the usual number of components to stay apart.
        n_comps = self.n_comps or int(np.clip(n_types + 5, 30, 100))
        fit: Any = partial(fit_lsi, guests=guests) if peaks else fit_pca
        rows = fitted_rows(counts, self.seed, fewer_if_deep=True)
        return fit_projection(counts, partial(fit, n_comps=n_comps, seed=self.seed), rows)

    def reference_scaling(self, cells: np.ndarray, n_types: int) -> Scaling:
        return Scaling.of_reference(cells, n_types)

    def query_scaling(self, cells: np.ndarray, paired: np.ndarray | None, n_types: int) -> Scaling:
        """`paired` are an atlas's cells in the query's embedding."""
        return Scaling.of_query(cells if paired is None else np.vstack([cells, paired]), n_types)


class PaperRecipe(Recipe):
    preset = "paper"
    adapts = False

    def fit(
        self, counts: Counts, *, peaks: bool, n_types: int, guests: sparse.csr_matrix | None
    ) -> tuple[Projection, Embedded]:
        fit: Any = fit_tfidf if peaks else partial(fit_pca, scaled=False)
        rows = fitted_rows(counts, self.seed, fewer_if_deep=False)
        return fit_projection(counts, partial(fit, n_comps=PAPER_AXES, seed=self.seed), rows)

    def reference_scaling(self, cells: np.ndarray, n_types: int) -> Scaling:
        return Scaling.paper(cells)

    def query_scaling(self, cells: np.ndarray, paired: np.ndarray | None, n_types: int) -> Scaling:
        return Scaling.paper(cells if paired is None else paired)


def choose_recipe(preset: str | None, n_comps: int | None, random_state: int) -> Recipe:
    check_choice("preset", preset, (None, "paper"))
    if n_comps is not None and not (isinstance(n_comps, Integral) and 2 <= n_comps <= 200):
        raise ValueError(f"`n_comps` must be a whole number from 2 to 200; got {n_comps!r}.")
    if preset == "paper" and n_comps is not None:
        raise ValueError('preset="paper" fixes eight components; leave out `n_comps` or the preset.')
    if not (isinstance(random_state, Integral) and 0 <= random_state < 2**32):
        raise ValueError(f"{option.random_state} must be a whole number from 0 to 2**32 - 1; got {random_state!r}.")
    return (PaperRecipe if preset else Recipe)(n_comps, int(random_state))


@dataclass(frozen=True)
class Modality:
    adata: AnnData
    name: str
    use_rep: str | None
    layer: str | None

    @classmethod
    def of(cls, data: AnnData | MuData, name: str, use_rep: PerModality, layer: PerModality) -> Modality:
        adata = data if isinstance(data, AnnData) else data.mod[name]
        return cls(adata, name, _choice(use_rep, name), _choice(layer, name))

    @cached_property
    def is_atac(self) -> bool:
        role = canonical(self.name)
        return role == "atac" or (role != "rna" and holds_regions(self.adata.var))

    @property
    def is_rna(self) -> bool:
        return canonical(self.name) == "rna"

    @cached_property
    def _found(self) -> tuple[Counts, FeatureKind, bool]:
        counts = find_counts(self.adata, self.name, self.layer, maybe_log=not self.is_atac)
        return tidy_features(counts, is_atac=self.is_atac)

    @property
    def counts(self) -> Counts:
        return self._found[0]

    @property
    def kind(self) -> FeatureKind:
        return self._found[1]

    @property
    def has_merged_peaks(self) -> bool:
        return self.use_rep is None and self.adata.X is not None and self._found[2]

    @property
    def peaks(self) -> bool:
        """Whether it is embedded by what is open. In smoothed gene scores, everything is."""
        return self.is_atac and (self.kind != "genes" or self.counts.density < 0.5)

    def check(self) -> None:
        """Raise now what would otherwise stop the embedding later."""
        _ = self.counts if self.use_rep is None else read_embedding(self.adata, self.name, self.use_rep)

    def check_size(self) -> None:
        """As :meth:`check`, and that a sample of the cells has counts enough to be embedded."""
        self.check()
        if self.use_rep is None:
            require_counts(self.counts)

    def fit(self, recipe: Recipe, n_types: int, guests: sparse.csr_matrix | None = None) -> tuple[Embedder, Embedded]:
        embedder: Embedder
        if self.use_rep is not None:
            points = read_embedding(self.adata, self.name, self.use_rep)
            embedder, kind = interpret(self.use_rep, points, paper=recipe.preset == "paper")
            log.info(f"{self.name}: {self.use_rep!r} is taken for {kind}.")
            embedded = Embedded.without_counts(embedder(points))
        else:
            embedder, embedded = recipe.fit(self.counts, peaks=self.peaks, n_types=n_types, guests=guests)
        if np.ptp(embedded.points, axis=0).max() <= 1e-6 * np.abs(embedded.points[0]).max():
            raise ValueError(
                f"All cells of {self.name!r} are the same, so there is nothing to align; check the matrix."
            )
        return embedder, embedded

    def embed(self, embedder: Embedder, dimensions: int) -> Embedded:
        """Apply what was fitted on other cells."""
        if isinstance(embedder, Projection):
            if self.use_rep is not None:
                raise ValueError(
                    f"The atlas embeds {self.name!r} from counts itself; leave it out of {option.use_rep}."
                )
            return embedder(self.counts)
        points = read_embedding(self.adata, self.name, self.use_rep or embedder.key)
        if points.shape[1] != (width := dimensions if embedder.weights is None else len(embedder.weights)):
            raise ValueError(
                f"The embedding of {self.name!r} has {points.shape[1]} dimensions and the atlas's {width}; project "
                "these cells into the atlas's embedding first."
            )
        return Embedded.without_counts(embedder(points))


def _choice(choices: PerModality, name: str) -> str | None:
    if choices is None or isinstance(choices, str):
        return choices
    return choices.get(name) or next(
        (value for key, value in choices.items() if canonical(key) == canonical(name)), None
    )


def check_choices(names: list[str], **arguments: PerModality) -> None:
    """A misspelt modality would silently fall back on the counts."""
    for argument, choices in arguments.items():
        if not (choices is None or isinstance(choices, str | Mapping)):
            raise TypeError(f"`{argument}` must be a name, or a dict of names by modality; got {choices!r}.")
        if isinstance(choices, Mapping) and (
            unknown := [key for key in choices if canonical(key) not in map(canonical, names)]
        ):
            raise ValueError(f"`{argument}` names {listed(unknown)}, but the modalities are {listed(names)}.")
