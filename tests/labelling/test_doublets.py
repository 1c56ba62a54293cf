"""On simulated cells."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import roc_auc_score

import scwigw
from scwigw import Atlas, tl
from scwigw._labelling.screening import find_doublets


def lsi(profiles, rng):
    depth = 1000 * rng.lognormal(0, 0.4, len(profiles))
    return np.sqrt(depth / 1000)[:, None] * profiles + rng.normal(size=profiles.shape), depth


@pytest.fixture
def centres():
    return 14 * (np.eye(5, 30) - np.eye(5, 30).mean(axis=0))


def test_doublets_are_found_though_they_are_no_deeper(centres):
    rng = np.random.default_rng(0)
    one, other = rng.integers(5, size=(2, 2000))
    double = (np.arange(2000) < 200) & (one != other)
    chances = find_doublets(*lsi((centres[one] + centres[np.where(double, other, one)]) / 2, rng), rng)
    assert (chances[double] > 0.5).mean() > 0.9
    assert (chances[~double] > 0.5).mean() < 0.03


def test_a_cell_type_between_two_others_is_no_doublet(centres):
    rng = np.random.default_rng(0)
    types = np.vstack([centres, (centres[0] + centres[1]) / 2])
    assert (find_doublets(*lsi(types[rng.integers(6, size=2000)], rng), rng) > 0.5).mean() < 0.01


@pytest.mark.parametrize("count", [1, 19, 20, 1000])
def test_one_cell_type_has_no_doublets(count):
    rng = np.random.default_rng(0)
    assert not find_doublets(*lsi(np.zeros((count, 30)), rng), rng).any()


@pytest.fixture(scope="module")
def cells():
    mdata = scwigw.datasets.simulated_multiome(1200, n_genes=800, n_peaks=6000, n_classes=4)
    return Atlas.fit(mdata["rna"][:400]), mdata["atac"][400:].copy()


def with_barcodes(atac, counts, name):
    obs = pd.DataFrame({"cell_type": name}, [f"{name}-{row}" for row in range(counts.shape[0])])
    return anndata.concat([atac, anndata.AnnData(sparse.csr_matrix(counts), obs, atac.var)], merge="same")


@pytest.mark.doubts("novel")
def test_doublets_are_doubted_in_their_own_sample_and_are_not_novel(cells):
    atlas, atac = cells
    one, other = np.random.default_rng(0).integers(400, size=(2, 90))
    unlike = atac.obs["cell_type"].to_numpy()[one] != atac.obs["cell_type"].to_numpy()[other]
    study = with_barcodes(atac[400:], atac.X[one[unlike]] + atac.X[other[unlike]], "two")
    study = scwigw.pp.concat({"clean": atac[:400], "mixed": study})
    obs = tl.align(study, atlas=atlas, batch_key="sample", copy=True).obs
    double = obs["cell_type"] == "two"
    assert roc_auc_score(double, obs["wigw_doublet"]) > 0.9
    assert (obs["wigw_doublet"][obs["sample"] == "clean"] > 0.5).mean() < 0.01
    assert (obs[["wigw_confidence", "wigw_novelty"]].max(axis=1) <= 1.001 - obs["wigw_doublet"]).all()
    assert (obs["wigw_novelty"][~double] > 0.5).mean() < 0.03


@pytest.mark.doubts("ambient")
def test_nearly_empty_barcodes_are_neither_confident_nor_novel(cells):
    atlas, atac = cells
    counts = atac.X[:600].copy()
    counts.data *= np.random.default_rng(0).random(counts.nnz) < 0.02
    obs = tl.align(with_barcodes(atac, counts, "empty"), atlas=atlas, copy=True).obs
    empty = obs["cell_type"] == "empty"
    assert obs["wigw_confidence"][empty].max() < 0.6
    assert (obs["wigw_novelty"] > 0.5).mean() < 0.01
    assert (obs["wigw_label"].astype(str) == obs["cell_type"])[~empty].mean() > 0.95


def test_a_level_named_group_keeps_its_column(mdata):
    mdata["rna"].obs["group"] = np.where(mdata["rna"].obs["cell_type"] == "Type 1", "first", "rest")
    assert set(tl.align(mdata, ["group", "cell_type"], copy=True)["atac"].obs["wigw_group"]) == {"first", "rest"}


def test_cells_with_much_ambient_dna_are_no_doublets(centres):
    """They lie on their type's line to the origin, where the commonest type is too."""
    rng = np.random.default_rng(0)
    types = np.vstack([0.2 * centres[0], 2 * centres[1:]])[rng.choice(5, 2000, p=[0.6, 0.1, 0.1, 0.1, 0.1])]
    assert (find_doublets(*lsi(types * rng.normal(1, 0.25, (2000, 1)), rng), rng) > 0.5).mean() < 0.02
