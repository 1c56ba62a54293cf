"""Our PCA and LSI: fitted once on a bounded sample of the cells, and then applied unchanged to any cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.counts import Counts, rows_to_read
from .._data.features import features_of, match_features
from .._utils.arrays import FITTED_CELLS, bounded_sample, rms, row_sums, scale_rows, signed, signs, sparse_one_hot
from .._utils.messages import option, progress
from .._utils.sparse_rows import PANEL, Block, Panels, SparseRows
from .._utils.threads import in_parallel, joined_rows

#: "rna": log1p of counts per 10,000. "peaks": presence, in rows of unit length. "tfidf": muon's TF-IDF.
Weighting = Literal["rna", "peaks", "tfidf"]
_VARIABLE_GENES = 2000
_FEWEST_FEATURES = 10
_PROBED_CELLS = 1000
# Deep cells say more each, so past this many counts half as many cells are enough.
_FITTED_COUNTS = 60_000_000
LARGEST_Z = 10
#: A projection that is not yet centred and scaled, the columns of its features, and the fitted cells in it.
Fitted: TypeAlias = "tuple[Projection, np.ndarray, Embedded]"
#: Past this many stored values ARPACK's hundreds of passes are slower than a few block passes.
MOST_EXACT = 5_000_000
# More passes resolve the weak components that rare cell types live in; each costs two sparse products.
_FEWEST_PASSES = 4
_MOST_PASSES = 7
# The passes visit about this many counts in all. More counts lift a cell type above the noise, and it is found sooner.
_VISITED = 150_000_000
_BINS = 20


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
        if self.recipe != "peaks":
            return _embedded(counts, partial(self._embed, features, counts.raw))
        if sparse.issparse(features):
            counts = counts.summed(features, self.features)
            features = np.arange(len(self.features))
        factor = self._on_presence(features, len(counts.var))
        return _embedded(counts, partial(_embed_presence, factor, self.offset))


def _embedded(counts: Counts, embed: Callable[[sparse.csr_matrix], Embedded]) -> Embedded:
    return Embedded(*joined_rows(counts.stream(embed, f"Embedding {counts.name}"), counts.n_cells))


def _embed_presence(factor: Panels, offset: np.ndarray, counts: sparse.csr_matrix) -> Embedded:
    """The same as weighing and projecting, with all weights folded into the dense factor."""
    sums = Block.of(counts, presence=True).times(factor)
    points = sums[:, :-1] / np.sqrt(np.maximum(sums[:, -1:], 1e-12)) - offset
    return Embedded(points, np.diff(counts.indptr).astype(np.int64) * (sums[:, -1] > 0))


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
    length = counts.n_cells + len(points) - len(rows)
    # The fitted cells come later, and so replace any that were read again.
    places = np.concatenate([read, rows, np.arange(counts.n_cells, length)])
    return projection, Embedded(*joined_rows([rest, embedded], length, places))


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
    return fitted, features, Embedded(*joined_rows(in_parallel(fitted.project, blocks), len(rows)))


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
    if seen.sum() <= MOST_EXACT:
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
        counts.map(_cells_and_counts, f"Reading {counts.name}", bounded_sample(counts.n_cells, _PROBED_CELLS, 0)),
        axis=0,
    )
    _require_size(counts, int(tally[0, -1]), int(np.count_nonzero(tally[0, :-1])), "are detected")


def _require_size(counts: Counts, cells: int, features: int, rule: str) -> None:
    if min(cells, features) < _FEWEST_FEATURES:
        raise ValueError(
            f"{counts.name!r} has {cells} cells with counts and {features} features that {rule}: too few, since "
            f"{_FEWEST_FEATURES} of each are needed. Bring more, or start from an embedding with {option.use_rep}."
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


def _cells_and_counts(block: sparse.csr_matrix) -> np.ndarray:
    """For each feature the cells that have it and their counts; last, the cells that have any."""
    cells, totals = (np.bincount(block.indices, weights, block.shape[1]) for weights in (None, block.data))
    return np.column_stack([np.stack([cells, totals]), [np.count_nonzero(np.diff(block.indptr))] * 2])


def _tfidf_peaks(counts: Counts, rows: np.ndarray) -> tuple[Projection, np.ndarray]:
    """The peaks seen in ten cells, with muon's inverse document frequency."""
    tally = np.sum(counts.map(_cells_and_counts, f"Reading {counts.name}", rows), axis=0)
    (seen, totals) = tally[:, :-1]
    cells = int(tally[0, -1])
    kept = np.flatnonzero(seen >= 10)
    _require_size(counts, cells, len(kept), "are seen in 10 cells or more")
    return _unfitted(counts, "tfidf", kept, np.log1p(cells / totals[kept])), kept


def exact_axes(matrix: sparse.csr_matrix, count: int, *, centre: bool, seed: int) -> np.ndarray:
    """Features by `count` right singular vectors, by ARPACK. Empty rows are ignored."""
    from sklearn.decomposition import PCA, TruncatedSVD

    matrix = matrix[np.diff(matrix.indptr) > 0]
    count = min(count, min(matrix.shape) - 1)
    model = (
        PCA(count, svd_solver="arpack", random_state=seed)
        if centre
        else TruncatedSVD(count, algorithm="arpack", random_state=seed)
    )
    return np.ascontiguousarray(signed(model.fit(matrix).components_.T), np.float32)


def krylov_axes(
    pattern: SparseRows, column_weights: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the pattern with weighted columns and rows of unit length, and the rows on those axes.

    This is block Lanczos on X X'. Unlike subspace iteration it keeps every block, so each pass gains more. The blocks
    are as tall as the cells are many, which makes them cheap to orthogonalise.
    """
    squares = (column_weights**2).astype(np.float32)
    scale = np.maximum(pattern.weighted_sums(squares)[:, None], 1e-12) ** -0.5
    count = min(count, len(scale) - 1, int(np.count_nonzero(column_weights)) - 1)
    width = min(-(-(count) // PANEL) * PANEL, len(scale))
    passes = min(int(np.clip(_VISITED // pattern.row_sums().sum(), _FEWEST_PASSES, _MOST_PASSES)), len(scale) // width)
    room = np.empty((2, passes * width, len(scale)))
    basis = room[0, :0].T
    block = np.random.default_rng(seed).normal(size=(len(scale), width))
    gram = pattern.gram(squares, width)
    for _ in progress(range(passes), "Decomposing"):
        for _twice in range(2):
            block = block - basis @ (basis.T @ block)
            variances, directions = np.linalg.eigh(block.T @ block)
            kept = variances > 1e-12 * variances[-1]
            block = block @ (directions[:, kept] / np.sqrt(variances[kept]))
        new = slice(basis.shape[1], basis.shape[1] + block.shape[1])
        room[0, new] = block.T
        block = (scale * gram(scale * block)).astype(float)
        room[1, new] = block.T
        basis, images = (each[: new.stop].T for each in room)
    vectors = np.linalg.eigh(basis.T @ images)[1][:, ::-1][:, :count]
    del gram
    axes = pattern.transposed_times(scale * (basis @ vectors)) * column_weights.astype(np.float32)[:, None]
    sizes = signs(axes) * np.sqrt(np.maximum(np.einsum("ij,ij->j", axes, axes), 1e-24))
    return axes / sizes, (images @ vectors / sizes).astype(np.float32)


def variable_genes(mean: np.ndarray, variance: np.ndarray, count: int) -> np.ndarray:
    """A mask of the genes whose log dispersion is highest among genes of like mean, in counts per 10,000.

    This is Seurat's choice. scanpy's function for it starts numba's thread pool, after which a forked process dies and
    two threads can abort.
    """
    with np.errstate(divide="ignore"):
        dispersion = pd.Series(np.log(variance / mean)).replace(-np.inf, np.nan)
    alike = dispersion.groupby(pd.cut(np.log1p(mean), _BINS), observed=True)
    centre = alike.transform("mean")
    spread = alike.transform("std")
    scores = ((dispersion - centre) / spread).where(spread.notna(), dispersion / centre).fillna(-np.inf).to_numpy()
    return scores >= np.sort(scores)[-count]
