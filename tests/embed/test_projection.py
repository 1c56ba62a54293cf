import muon
import numpy as np
import scanpy as sc
from scipy.linalg import subspace_angles

import scwigw
from scwigw import Atlas
from scwigw._embed import decompose


def standardised(points):
    points = points - points.mean(axis=0)
    return points / np.sqrt((points**2).sum(axis=1).mean())


def assert_same_axes(ours, theirs):
    np.testing.assert_allclose(ours * np.sign((ours * theirs).sum(axis=0)), theirs, atol=2e-3)


def test_the_paper_recipe_is_scanpys_pca_and_muons_lsi():
    mdata = scwigw.datasets.simulated_multiome(300, n_genes=2500, n_peaks=2500)
    atlas, rna, atac = Atlas.fit(mdata, preset="paper"), mdata["rna"].copy(), mdata["atac"].copy()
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


def test_block_iteration_finds_the_exact_leading_axes(mdata, monkeypatch):
    blocks = [mdata["atac"].X[:250].sign(), mdata["atac"].X[250:].sign()]
    exact = decompose.leading_axes(blocks, 3, centre=False, exact=True, seed=0)
    monkeypatch.setattr(decompose, "_MOST_EXACT", 0)
    assert subspace_angles(exact, decompose.leading_axes(blocks, 3, centre=False, exact=False, seed=0)).max() < 0.05
