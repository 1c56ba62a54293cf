"""How counts become scaled points: our way, or the paper's."""

from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._cells import PAPER_AXES, Scaling
from .._inputs import Counts, check_choice
from .fitting import fit_lsi, fit_pca, fit_projection, fit_tfidf, fitted_rows
from .projection import Embedded, Projection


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
        raise ValueError(f"`random_state` must be a whole number from 0 to 2**32 - 1; got {random_state!r}.")
    return (PaperRecipe if preset else Recipe)(n_comps, int(random_state))
