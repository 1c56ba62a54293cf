"""Real cells, with a reference that is thin or was joined from two studies."""

import anndata
import numpy as np
import pytest

from scwigw import Atlas, tl

from ..helpers import accuracy, joined


@pytest.fixture(scope="module")
def blood(real_data):
    return anndata.read_h5ad(real_data / "blood_rna.h5ad")


@pytest.fixture(scope="module")
def label(real_data):
    atac = anndata.read_h5ad(real_data / "marrow_atac.h5ad")
    atac = atac[~atac.obs["cell_type"].isin(["B progenitor", "HSPC"])][::5]

    def run(rna, only=None):
        mdata = joined(rna, atac if only is None else atac[atac.obs["cell_type"] == only])
        tl.align(mdata, genes=real_data / "hg19_genes.bed")
        return mdata["atac"], list(mdata.uns["wigw"]["warnings"])

    return run


def thinned(rna, cell_type, count):
    is_it = (rna.obs["cell_type"] == cell_type).to_numpy()
    return rna[~is_it | (is_it.cumsum() <= count)]


def test_a_distinct_type_is_found_from_three_cells(blood, label):
    query, said = label(thinned(blood, "B", 3))
    query = query[query.obs["cell_type"] == "B"]
    assert accuracy(query) > 0.85
    assert (query.obs["wigw_novelty"] > 0.5).mean() < 0.05
    assert not said


@pytest.mark.parametrize("count", [3, 15])
@pytest.mark.doubts("thin_types")
def test_a_thin_type_beside_a_relative_is_named_in_one_warning(blood, label, count):
    said = label(thinned(blood, "NK", count))[1]
    assert len(said) == 1
    assert "too few cells (30 at most) of 'NK' to" in said[0]


@pytest.mark.doubts("no_markers")
def test_a_sorted_sample_of_another_lineage_is_not_believed(blood, label):
    query, said = label(blood[blood.obs["cell_type"].isin(["B", "CD4 T", "CD8 T", "NK"])], only="Mono")
    assert query.obs["wigw_confidence"].max() < 0.5
    assert len(said) == 1


def two_studies(rna, second, label):
    reported = np.arange(rna.n_vars) % 5 > 0
    return anndata.concat([rna[~second], rna[second][:, reported]], join="outer", label=label), rna.var_names[~reported]


@pytest.mark.parametrize("column", ["batch", None])
def test_genes_that_one_study_lacks_are_not_read_as_switched_off(blood, label, column, caplog):
    rna, _ = two_studies(blood, blood.obs["cell_type"].isin(["Mono", "cDC", "pDC"]).to_numpy(), column)
    assert accuracy(label(rna)[0]) > accuracy(label(blood)[0]) - 0.04
    assert caplog.text.count("not measured in all of its studies") == 1


def test_a_type_takes_a_gene_from_the_study_that_measured_it(blood):
    rna, unreported = two_studies(
        blood[blood.obs["cell_type"].isin(["Mono", "CD4 T"])], np.arange(1266) % 2 > 0, "batch"
    )

    def level(adata):
        cells = Atlas.fit(adata)._reference.cells
        return cells.expression[:, cells.genes["name"].isin(unreported)].mean()

    assert level(rna) == pytest.approx(level(blood[rna.obs_names]), abs=0.08)
