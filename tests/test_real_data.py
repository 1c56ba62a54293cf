import mudata
import numpy as np
import pytest

import scwigw
from scwigw import tl

from .helpers import EMBEDDINGS, accuracy, joined, read_real, renamed


def halves(folder, name, shared=0):
    rna, atac = read_real(folder, name)
    first, second = np.array_split(np.random.default_rng(5).permutation(rna.n_obs), 2)
    return joined(rna[first], atac[np.concatenate([first[:shared], second])])


@pytest.mark.parametrize("name", ["pbmc3k_embeddings", "snare_cell_lines_embeddings"])
def test_geometry_alone_names_the_classes(real_data, name):
    assert accuracy(tl.align(halves(real_data, name), use_rep=EMBEDDINGS, copy=True)["atac"]) > 0.9


def test_sixty_pairs_give_right_and_confident_labels(real_data):
    mdata = tl.align(halves(real_data, "pbmc3k_embeddings", 60), use_rep=EMBEDDINGS, prior="pairs", copy=True)
    assert mdata.uns["wigw"]["metrics"]["accuracy"] > 0.93
    assert (mdata["atac"].obs["wigw_confidence"] > 0.9).mean() > 0.7


def test_genes_label_the_cortex_with_a_confidence_near_its_accuracy(real_data):
    rna, atac = read_real(real_data, "snare_cortex_counts")
    cells = np.random.default_rng(5).permutation(np.flatnonzero(rna.obs["cell_type"] != "Mis"))
    mdata = joined(rna[cells[:4000]], renamed(atac[cells[4000:]]))
    tl.align(mdata, genes=real_data / "mm10_genes.bed")
    assert accuracy(mdata["atac"]) > 0.7
    assert mdata["atac"].obs["wigw_confidence"].mean() == pytest.approx(accuracy(mdata["atac"]), abs=0.1)


@pytest.mark.parametrize("genes", [None, "hg38_genes.bed"])
def test_a_sample_without_signal_draws_a_warning_and_no_confidence(real_data, genes):
    mdata = mudata.read_h5mu(real_data / "bone_marrow_weak_counts.h5mu")
    with pytest.warns(scwigw.DoubtWarning):
        tl.align(mdata, genes=genes and real_data / genes)
    assert (mdata["atac"].obs["wigw_confidence"] >= 0.9).mean() < 0.02
    assert mdata["atac"].obs["wigw_confidence"].median() < 0.5


def test_genes_are_found_in_muons_layout(real_data):
    mdata = scwigw.io.read(real_data / "muon_layout.h5mu")
    tl.align(mdata)
    assert mdata.uns["wigw"]["evidence"]["n_genes"] >= 40
    assert mdata.uns["wigw"]["metrics"]["foscttm"] < 0.45
