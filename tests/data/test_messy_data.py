"""Data as people hold it must give the labels of clean data."""

import anndata
import mudata
import muon
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from scwigw import get, tl

from ..helpers import accuracy, gene_table, joined, renamed, snapshot


def assert_clean(atac, clean_labels, names=None):
    obs = atac.obs.loc[clean_labels.index]
    assert obs["wigw_label"].astype(str).tolist() == [
        (names or {}).get(name, name) for name in clean_labels["wigw_label"]
    ]
    np.testing.assert_allclose(obs["wigw_confidence"], clean_labels["wigw_confidence"], atol=0.02)


@pytest.mark.parametrize(
    "spelling",
    [r"chr\1-\2-\3", r"chr\1_\2_\3", r"\1:\2-\3", r"GRCh38_chr\1:\2-\3", r"mm10___Chr\1:\2-\3", r"hg38.chr\1-\2-\3"],
)
def test_peak_spellings(mdata, clean_labels, spelling):
    atac = mdata["atac"]
    atac.var = pd.DataFrame(index=atac.var_names.str.replace(r"chr(\d):(\d+)-(\d+)", spelling, regex=True))
    assert_clean(tl.align(joined(mdata["rna"], atac), copy=True)["atac"], clean_labels)


def test_scaffolds(mdata, clean_labels):
    rna = mdata["rna"]
    atac = mdata["atac"]
    rna.var["interval"] = rna.var["interval"].str.replace("chr2", "chrUn_KI270.1").str.replace("chr3", "GL000194.1")
    names = atac.var_names.str.replace("chr2", "chrUn_KI270.1").str.replace("chr3", "GL000194.1")
    atac.var = pd.DataFrame(index=names.str.replace("[:-]", "_", regex=True))
    assert_clean(tl.align(joined(rna, atac), copy=True)["atac"], clean_labels)


@pytest.mark.filterwarnings("ignore:Variable names")
@pytest.mark.parametrize("kind", ["ids", "case", "flawed"])
def test_gene_names(mdata, kind):
    rna = mdata["rna"]
    genes = gene_table(mdata["rna"])
    expected = tl.align(mdata, genes=genes, copy=True)["atac"].obs["wigw_label"]
    if kind == "ids":
        rna.var = pd.DataFrame({"gene_symbols": rna.var_names}, index=[f"ENSG{row:011d}.2" for row in range(400)])
    elif kind == "case":
        rna.var_names = rna.var_names.str.capitalize()
    else:
        rna.var_names = ["", "", "SIM4", *rna.var_names[3:]]
        genes = genes.iloc[:-5]
    labels = tl.align(joined(rna, mdata["atac"]), genes=genes, copy=True)["atac"].obs["wigw_label"]
    assert (labels == expected).mean() >= (0.99 if kind == "flawed" else 1)


def _log(rna, atac, **options):
    sc.pp.normalize_total(rna)
    sc.pp.log1p(rna, **options)
    muon.atac.pp.tfidf(atac)


def _in_layer(rna, atac):
    for adata in (rna, atac):
        adata.layers["counts"] = adata.X.copy()
        adata.X = sc.pp.scale(adata.X.toarray())


def _in_raw(rna, atac):
    _log(rna, atac)
    rna.raw = rna.copy()
    rna.X = sc.pp.scale(rna.X.toarray())


def _stored_as(convert):
    def change(*modalities):
        for adata in modalities:
            adata.X = convert(adata.X)

    return change


@pytest.mark.parametrize(
    "change",
    [
        _log,
        lambda rna, atac: _log(rna, atac, base=2),
        lambda rna, _: sc.pp.normalize_total(rna, target_sum=1),
        _in_layer,
        _in_raw,
        _stored_as(lambda counts: counts.toarray().astype(np.uint16)),
        _stored_as(lambda counts: sparse.csc_matrix(counts, dtype=np.int64)),
        _stored_as(lambda counts: sparse.csr_array(counts, dtype=np.float64)),
    ],
)
def test_forms_of_the_counts(mdata, clean_labels, change):
    change(mdata["rna"], mdata["atac"])
    tl.align(mdata)
    assert_clean(mdata["atac"], clean_labels)


def test_cells_and_features_that_are_all_zero(mdata, clean_labels):
    def padded(adata):
        var = pd.DataFrame({"interval": ["chr9:1-9"]}, index=[f"chr9:1-{adata.n_vars}"])
        blank = AnnData(sparse.csr_matrix((1, 1), dtype=np.float32), adata.obs[:1].set_axis(["blank"]), var)
        whole = anndata.concat([blank, adata], join="outer")[:, [*var.index, *adata.var_names]].copy()
        whole.var = pd.concat([var, adata.var])
        return whole

    mdata = joined(padded(mdata["rna"]), padded(mdata["atac"]))
    tl.align(mdata)
    assert_clean(mdata["atac"], clean_labels)
    assert mdata["atac"].obs.loc["blank", ["wigw_label", "wigw_confidence"]].tolist() == ["Unknown", 0]
    assert get.coupling(mdata)["blank"].sum() == 0


@pytest.mark.parametrize("names", [["L2/3", "Ténia", "_x", "$a$"], [3, 2, 10, 0], [3.0, 2.0, 10.0, 0.0]])
def test_odd_labels_survive_a_save(mdata, clean_labels, names, tmp_path):
    mapping = dict(zip(["Type 1", "Type 2", "Type 3", "Type 4"], names, strict=True))
    mdata["rna"].obs["cell_type"] = mdata["rna"].obs["cell_type"].astype(object).map(mapping)
    del mdata["atac"].obs["cell_type"]
    tl.align(mdata)
    mdata.write(tmp_path / "out.h5mu")
    texts = {old: str(new).removesuffix(".0") for old, new in mapping.items()}
    assert_clean(mudata.read_h5mu(tmp_path / "out.h5mu")["atac"], clean_labels, texts)


def test_missing_labels_unused_categories_and_a_class_of_one(mdata):
    labels = mdata["rna"].obs["cell_type"].cat.add_categories(["unused", "lone", ""])
    labels.iloc[:40] = np.nan
    labels.iloc[40:50] = ""
    labels.iloc[50] = "lone"
    mdata["rna"].obs["cell_type"] = labels
    mdata["rna"].uns["cell_type_colors"] = [f"#00000{digit}" for digit in range(7)]
    tl.align(mdata, mode="cell")
    assert list(mdata.uns["wigw"]["classes"]) == ["Type 1", "Type 2", "Type 3", "Type 4", "lone"]
    assert list(mdata["atac"].uns["wigw_label_colors"]) == [f"#00000{digit}" for digit in (0, 1, 2, 3, 5)]
    assert accuracy(mdata["atac"]) > 0.95
    assert get.coupling(mdata).iloc[:50].to_numpy().sum() == 0


def test_labels_in_the_global_obs_and_other_modality_names(mdata, clean_labels):
    labels = mdata["rna"].obs.pop("cell_type")
    del mdata["atac"].obs["cell_type"]
    mdata = MuData({"peaks": mdata["atac"], "GEX": mdata["rna"]})
    mdata.obs["cell_type"] = labels
    tl.align(mdata)
    assert_clean(mdata["peaks"], clean_labels)


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
def test_a_view_gets_the_result_and_its_parent_does_not(mdata):
    before = snapshot(mdata)
    view = mdata[:300]
    expected = tl.align(view.copy(), mode="cell", copy=True)
    tl.align(view, mode="cell")
    assert_clean(view["atac"], expected["atac"].obs)
    assert (view.obsp["wigw"] != expected.obsp["wigw"]).nnz == 0
    assert snapshot(mdata) == before


def test_barcodes_that_collide_by_chance_are_neither_evidence_nor_truth(mdata, clean_labels):
    atac = renamed(mdata["atac"])
    names = mdata["rna"].obs_names
    del atac.obs["cell_type"]
    atac.obs_names = [*names[-20:], *atac.obs_names[20:]]
    mdata = joined(mdata["rna"], atac)
    tl.align(mdata)
    assert mdata["atac"].obs["wigw_label"].tolist() == clean_labels["wigw_label"].tolist()
    assert "metrics" not in mdata.uns["wigw"]


@pytest.mark.parametrize("logged", [slice(0, 350), slice(350, None)])
def test_a_reference_joined_from_logarithms_and_counts_is_read_row_by_row(mdata, clean_labels, logged):
    values = mdata["rna"].X.toarray()
    values[logged] = np.log1p(1e4 * values[logged] / values[logged].sum(axis=1, keepdims=True))
    mdata["rna"].X = values
    obs = tl.align(mdata, copy=True)["atac"].obs
    np.testing.assert_allclose(obs["wigw_confidence"], clean_labels["wigw_confidence"], atol=0.02)
