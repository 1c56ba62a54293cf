import sys
from functools import cache

import muon
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse
from scipy.linalg import subspace_angles

import scwigw
from scwigw import Atlas
from scwigw._atlas import pca_lsi as decompose
from scwigw._atlas import pca_lsi as fitting
from scwigw._utils import sparse_rows as kernels
from scwigw._utils import sparse_rows as rows


def standardised(points):
    points = points - points.mean(axis=0)
    return points / np.sqrt((points**2).sum(axis=1).mean())


def assert_same_axes(ours, theirs):
    np.testing.assert_allclose(ours * np.sign((ours * theirs).sum(axis=0)), theirs, atol=2e-3)


def test_the_paper_recipe_is_scanpys_pca_and_muons_lsi():
    mdata = scwigw.datasets.simulated_multiome(300, n_genes=2500, n_peaks=2500)
    atlas = Atlas.fit(mdata, preset="paper")
    rna = mdata["rna"].copy()
    atac = mdata["atac"].copy()
    sc.pp.filter_genes(rna, min_cells=1)
    sc.pp.normalize_total(rna, target_sum=1e4)
    sc.pp.log1p(rna)
    sc.pp.highly_variable_genes(rna, n_top_genes=2000, subset=True)
    sc.pp.pca(rna, 8)
    assert_same_axes(atlas.transform(mdata["rna"]), standardised(rna.obsm["X_pca"]))
    np.testing.assert_allclose(
        atlas.prototypes.loc["Type 2"],
        atlas.transform(mdata["rna"])[rna.obs["cell_type"] == "Type 2"].mean(axis=0),
        atol=1e-5,
    )

    sc.pp.filter_genes(atac, min_cells=10)
    muon.atac.pp.tfidf(atac)
    weighted = atac.copy()
    muon.atac.tl.lsi(atac, n_comps=9, scale_embeddings=False)
    theirs = standardised(atac.X @ atac.varm["LSI"][:, 1:])
    assert_same_axes(atlas.transform(mdata["atac"], "atac"), theirs)
    assert_same_axes(atlas.transform(weighted, "atac"), theirs)


@pytest.mark.parametrize(("width", "compiles"), [(5, True), (32, True), (70, True), (70, False)])
def test_the_compiled_products_are_scipys(monkeypatch, width, compiles):
    if not compiles:
        monkeypatch.setitem(sys.modules, "scwigw._utils.vectors", None)
    monkeypatch.setattr(kernels, "_fastest", cache(kernels._fastest.__wrapped__))
    assert (kernels._fastest() is not kernels.add_rows_by_loops) == compiles
    monkeypatch.setattr(rows, "_FEWEST_COMPILED", 0)
    rng = np.random.default_rng(0)
    matrix = sparse.csr_matrix((rng.random((90, 5000)) < 0.02) * (np.arange(90) % 7 > 0)[:, None], dtype="f4")
    pattern = rows.SparseRows([rows.Block.of(matrix[k : k + 20], presence=True) for k in range(0, 90, 20)])
    left = rng.normal(size=(90, width))
    right = rng.normal(size=(5000, width))
    np.testing.assert_allclose(pattern.times(right), matrix @ right, atol=1e-4)
    np.testing.assert_allclose(pattern.transposed_times(left), matrix.T @ left, atol=1e-4)
    np.testing.assert_array_equal(pattern.column_sums(), matrix.getnnz(axis=0))
    np.testing.assert_array_equal(pattern.sums_by_group(np.arange(90) % 2, 3)[1], matrix[1::2].getnnz(axis=0))


def test_block_lanczos_finds_the_exact_leading_axes(mdata, monkeypatch):
    exact = Atlas.fit(mdata).transform(mdata["atac"], "atac")
    monkeypatch.setattr(decompose, "MOST_EXACT", 0)
    monkeypatch.setattr(rows, "_FEWEST_COMPILED", 0)
    found = Atlas.fit(mdata).transform(mdata["atac"], "atac")
    assert subspace_angles(exact[:, :4], found[:, :4]).max() < 5e-3


@pytest.mark.parametrize(("preset", "changes"), [(None, True), ("paper", False)])
def test_deep_counts_are_fitted_on_fewer_cells_but_not_under_the_papers_recipe(mdata, monkeypatch, preset, changes):
    monkeypatch.setattr(fitting, "FITTED_CELLS", 500)
    before = Atlas.fit(mdata["rna"], preset=preset).transform(mdata["rna"])
    monkeypatch.setattr(fitting, "_FITTED_COUNTS", 1)
    assert np.allclose(Atlas.fit(mdata["rna"], preset=preset).transform(mdata["rna"]), before) is not changes
