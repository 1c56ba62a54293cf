import logging

import mudata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from mudata import MuData

import scwigw
from scwigw import pp

from ..helpers import joined, snapshot


@pytest.fixture
def seven_cells():
    """One good cell, and one for each rule to remove."""
    counts = np.zeros((7, 7000), np.float32)
    for row, (genes, each) in enumerate([(1000, 2), (499, 9), (6001, 1), (600, 1), (1000, 2), (1000, 2), (1000, 2)]):
        counts[row, 1 : genes + 1] = each
    counts[4, 0] = 400
    names = pd.DataFrame(index=list("abcdefg"))
    rna = AnnData(counts, names, pd.DataFrame(index=["mt-Co1", *(f"g{gene}" for gene in range(6999))]))
    metrics = names.assign(atac_fragments=[3000] * 5 + [2999, 4000], atac_peak_region_fragments=[450] * 5 + [2000, 599])
    return MuData({"rna": rna, "atac": AnnData(np.ones((7, 2)), metrics, pd.DataFrame(index=["chr1:1-2", "chr1:3-4"]))})


def test_each_rule_of_the_paper_removes_its_cell(seven_cells, tmp_path):
    table = pp.qc(seven_cells)
    assert table["failed"].tolist() == table["only"].tolist() == [1] * 6
    assert list(seven_cells.obs_names) == list(seven_cells["atac"].obs_names) == ["a"]
    seven_cells.write(tmp_path / "out.h5mu")
    assert mudata.read_h5mu(tmp_path / "out.h5mu").uns["qc"]["cells"]["passed"].sum() == 1


def test_what_cannot_be_judged_removes_nothing(seven_cells):
    rna = seven_cells["rna"][:, 1:].copy()
    table = pp.qc(rna, max_genes=None, subset=False)
    assert table["not_judged"].to_dict() == {
        "min_genes": 0,
        "min_counts": 0,
        "max_mito": 7,
        "min_fragments": 7,
        "min_frip": 7,
    }
    assert rna.obs["qc_pass"].tolist() == [True, False, True, False, True, True, True]
    pp.qc(atac := seven_cells["atac"].copy())
    assert list(atac.obs_names) == list("abcde")


def test_a_filter_that_leaves_nothing_is_an_error(mdata):
    before = snapshot(mdata)
    with pytest.raises(ValueError, match=r"No cell passes.*min_genes 500"):
        pp.qc(mdata)
    assert snapshot(mdata) == before


def test_splits_are_balanced_disjoint_and_seeded(mdata):
    mdata = joined(mdata["rna"], mdata["atac"][:450])
    (atlas, evaluation), (again, _), (other, _) = (
        pp.split(mdata, n_atlas=20, n_evaluation=10, random_state=seed) for seed in (1, 1, 2)
    )
    assert set(atlas["atac"].obs["cell_type"].value_counts()) == {20}
    assert set(evaluation["rna"].obs["cell_type"].value_counts()) == {10}
    assert not atlas.obs_names.isin(evaluation.obs_names).any()
    assert list(atlas.obs_names) == list(again.obs_names) != list(other.obs_names)
    with pytest.raises(ValueError, match=r"needs 230 cells.*Type 4"):
        pp.split(mdata)


def test_the_simulation_is_seeded_sparse_uneven_and_says_what_it_is():
    one, again = (scwigw.datasets.simulated_multiome(300) for _ in range(2))
    assert (one["atac"].X != again["atac"].X).nnz == 0
    sizes = one["rna"].obs["cell_type"].value_counts()
    depth = np.asarray(one["atac"].X.sum(axis=1))
    assert sizes.max() > 3 * sizes.min()
    assert depth.max() > 5 * depth.min()
    assert "simulated" in one.uns["simulated"]


@pytest.fixture
def pbmc(real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("CELLTYPIST_FOLDER", str(tmp_path))
    return mudata.read_h5mu(real_data / "pbmc10k_100_cells_counts.h5mu")["rna"].copy(), real_data / "Immune_All_Low.pkl"


def test_annotate_is_celltypists_call_mapped_to_six_classes(pbmc):
    rna, model = pbmc
    counts = rna.X.copy()
    root = (logging.root.level, len(logging.root.handlers))
    pp.annotate(rna, model, key_added="six")
    assert (counts != rna.X).nnz == 0
    assert (logging.root.level, len(logging.root.handlers)) == root

    import celltypist

    prepared = rna.copy()
    sc.pp.normalize_total(prepared, target_sum=1e4)
    sc.pp.log1p(prepared)
    theirs = celltypist.annotate(prepared, model=str(model)).predicted_labels["predicted_labels"]
    assert rna.obs["celltypist_label"].tolist() == theirs.tolist()
    assert set(rna.obs["six"].dropna()) <= set(pp.PBMC_CLASSES.values())
    assert rna.obs["six"][rna.obs["cell_type"] == "B cells"].mode().tolist() == ["B cells"]

    prepared.var = pd.DataFrame({"gene_symbols": rna.var_names.str.lower()}, index=rna.var["gene_ids"].to_numpy())
    pp.annotate(prepared, model, label_map={"Classical monocytes": "myeloid"}, key_added="mine")
    assert (prepared.obs["mine"] == "myeloid").tolist() == (theirs == "Classical monocytes").tolist()


def test_annotate_refuses_few_genes_bad_models_and_silent_overwrites(pbmc, tmp_path):
    rna, model = pbmc
    (tmp_path / "junk.pkl").write_text("junk")
    for data, options, message in [
        (rna, {"model": model}, "already"),
        (rna[:, :300].copy(), {"model": model, "key_added": "new"}, "of the model's 6,639 genes"),
        (rna, {"model": tmp_path / "junk.pkl", "key_added": "new"}, "could not be loaded"),
        (rna, {"model": tmp_path / "absent.pkl", "key_added": "new"}, "no model file"),
        (rna, {"model": model, "key_added": "new", "label_map": {"a": "b"}}, "none of the model's types"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            pp.annotate(data, **options)
        assert list(data.obs) == ["cell_type"]


def test_quality_control_says_when_it_checked_nothing(mdata, caplog):
    pp.qc(mdata["atac"].copy())
    assert "no rule could be judged" in caplog.text
