"""A multiome without labels. The cells are simulated, and the atlas is of other cells of the same simulation."""

import logging
import re
import warnings

import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, concat
from mudata import MuData

import scwigw
from scwigw import Atlas, DoubtWarning, get, io, pl, pp, tl
from scwigw.cli import main

from ..helpers import joined, renamed, write_arc_h5

COLUMNS = ["wigw_label", "wigw_confidence", "wigw_novelty", "wigw_group", "wigw_doublet"]


@pytest.fixture(scope="module")
def cells():
    return scwigw.datasets.simulated_multiome(800, n_genes=400, n_peaks=1600, n_classes=4)


@pytest.fixture(scope="module")
def truth(cells):
    return cells["rna"].obs["cell_type"].astype(str)


@pytest.fixture(scope="module")
def atlases(cells):
    known = cells[:300]
    return {
        "means": Atlas.from_profiles(known["rna"].to_df().groupby(known["rna"].obs["cell_type"], observed=True).sum()),
        "rna": Atlas.fit(known["rna"].copy()),
        "atac": Atlas.fit(known["atac"].copy()),
        "multiome": Atlas.fit(known.copy()),
    }


@pytest.fixture
def fresh(cells):
    mdata = joined(cells["rna"][300:], cells["atac"][300:])
    for adata in mdata.mod.values():
        adata.obs = adata.obs[[]]
    return MuData(dict(mdata.mod))


def right(adata, truth):
    believed = adata.obs["wigw_confidence"] >= 0.5
    return (believed & (adata.obs["wigw_label"].astype(str) == truth[adata.obs_names])).mean()


def thinned(adata, kept):
    adata = adata.copy()
    adata.X.data = np.random.default_rng(0).binomial(adata.X.data.astype(int), kept).astype(np.float32)
    adata.X.eliminate_zeros()
    return adata


def assert_one_label(mdata):
    shared = mdata["rna"].obs_names.intersection(mdata["atac"].obs_names)
    pd.testing.assert_frame_equal(
        *(mdata[name].obs.loc[shared, COLUMNS] for name in ("rna", "atac")), check_categorical=False
    )


@pytest.mark.parametrize("kind", ["means", "rna", "atac", "multiome"])
def test_any_atlas_labels_both_assays_through_correcting_counting_and_the_report(fresh, atlases, truth, kind, tmp_path):
    mdata = joined(fresh["rna"][:400], fresh["atac"][100:])
    with warnings.catch_warnings():
        warnings.simplefilter("error", DoubtWarning)
        tl.align(mdata, atlas=atlases[kind])
    assert_one_label(mdata)
    assert right(mdata["rna"][:100], truth) > 0.9
    assert right(mdata["atac"][300:], truth) > 0.9
    assert mdata["rna"].obsm["X_wigw"].shape == mdata["atac"].obsm["X_wigw"].shape
    assert "accuracy" not in mdata.uns["wigw"].get("metrics", {})
    first = mdata["rna"].obs.copy()

    group = mdata["atac"].obs["wigw_group"].iloc[0]
    tl.relabel(mdata, {group: "Mine"})
    mdata.write(tmp_path / "saved.h5mu")
    mdata = mudata.read_h5mu(tmp_path / "saved.h5mu")
    assert_one_label(mdata)
    rna = mdata["rna"].obs
    assert ((rna["wigw_label"] == "Mine") == (rna["wigw_group"] == group)).all()
    counted = get.composition(mdata).set_index("label")[["cells", "doubted"]].sum(axis=1)
    assert counted.sum() == fresh.n_obs
    assert (
        counted["Mine"] == (rna["wigw_label"][:100] == "Mine").sum() + (mdata["atac"].obs["wigw_label"] == "Mine").sum()
    )
    pl.report(mdata, tmp_path / "report.html")
    assert "100 more barcodes have RNA alone" in (tmp_path / "report.html").read_text(encoding="utf-8")

    tl.relabel(mdata, None)
    assert (mdata["rna"].obs["wigw_label"].astype(str) == first["wigw_label"].astype(str)).all()
    np.testing.assert_array_equal(mdata["rna"].obs["wigw_confidence"], first["wigw_confidence"])


def test_corrections_by_cell_and_by_a_column_of_the_rna_reach_both(fresh, atlases):
    mdata = joined(fresh["rna"][:400], fresh["atac"][100:])
    tl.align(mdata, atlas=atlases["means"])
    names = fresh.obs_names
    tl.relabel(mdata, pd.Series("Odd", names[[0, 200, 450]]))
    mdata["rna"].obs["leiden"] = np.where(np.arange(400) % 50 == 7, "7", "0")
    tl.relabel(mdata, {"7": "Seventh"}, groupby="leiden")

    assert_one_label(mdata)
    rna, atac = (mdata[name].obs["wigw_label"] for name in ("rna", "atac"))
    assert list(rna.index[rna == "Odd"]) == list(names[[0, 200]])
    assert list(atac.index[atac == "Odd"]) == list(names[[200, 450]])
    assert [(labels == "Seventh").sum() for labels in (rna, atac)] == [8, 6]


@pytest.mark.parametrize(("empty", "kept"), [("rna", 0.015), ("atac", 0.05)])
@pytest.mark.doubts("weak_coupling")
def test_a_nearly_empty_assay_does_no_harm(fresh, atlases, truth, empty, kept):
    mdata = MuData({name: thinned(adata, kept) if name == empty else adata for name, adata in fresh.mod.items()})
    tl.align(mdata, atlas=atlases["means"])
    assert_one_label(mdata)
    assert right(mdata[empty], truth) > 0.9


def test_rna_without_any_counts_leaves_the_labels_to_the_atac(fresh, atlases, truth):
    mdata = joined(thinned(fresh["rna"], 0), fresh["atac"])
    with pytest.warns(UserWarning, match="The RNA is not used"):
        tl.align(mdata, atlas=atlases["rna"])
    assert right(mdata["atac"], truth) > 0.9


def test_shuffled_cells_keep_their_own_labels_and_only_their_sample_is_blamed(fresh, atlases, truth):
    rna = fresh["rna"].copy()
    order = np.r_[np.arange(250), 250 + np.random.default_rng(0).permutation(250)]
    rna.obs_names = rna.obs_names[order]
    mdata = joined(rna, fresh["atac"])
    mdata["atac"].obs["sample"] = np.repeat(["good", "mixed up"], 250)
    with pytest.warns(DoubtWarning, match="of 'mixed up' share their barcodes, but agree no better than shuffled"):
        tl.align(mdata, atlas=atlases["means"], batch_key="sample")
    assert right(mdata["atac"], truth) > 0.9
    assert right(mdata["rna"], truth[fresh.obs_names].set_axis(rna.obs_names)) > 0.9
    assert list(mdata.uns["wigw"]["partner"]["same_cells"]) == list(fresh.obs_names[:250])


def test_other_cells_are_labelled_apart_and_not_counted_with_the_query(fresh, atlases, truth):
    mdata = joined(fresh["rna"][:200], fresh["atac"][200:])
    with warnings.catch_warnings():
        warnings.simplefilter("error", DoubtWarning)
        tl.align(mdata, atlas=atlases["means"])
    assert min(right(adata, truth) for adata in mdata.mod.values()) > 0.9
    assert not set(mdata["rna"].obs["wigw_group"]) & set(mdata["atac"].obs["wigw_group"])
    assert get.composition(mdata)[["cells", "doubted"]].sum().sum() == 300


def test_the_coupling_has_not_seen_the_pairs(fresh, atlases):
    hidden = joined(fresh["rna"], renamed(fresh["atac"]))
    for mdata in (fresh, hidden):
        tl.align(mdata, atlas=atlases["means"], mode="cell")
    np.testing.assert_allclose(get.coupling(fresh), get.coupling(hidden))
    assert fresh.obsp["wigw"].nnz == 10 * fresh.n_obs
    assert fresh.uns["wigw"]["metrics"]["foscttm"] < 0.25
    assert tl.impute(fresh, ["SIM1"]).shape == (500, 1)
    both = get.joint(fresh).obs
    assert (both["wigw_label"][:500].to_numpy() == both["wigw_label"][500:].to_numpy()).all()


def test_a_prototype_coupling_has_a_row_for_each_cell_type(fresh, atlases):
    tl.align(fresh, atlas=atlases["means"])
    coupling = get.coupling(fresh)
    assert (coupling.idxmax() == fresh["atac"].obs["wigw_label"].astype(str)).mean() > 0.9
    assert coupling.to_numpy().sum() == pytest.approx(1)


def test_the_report_shows_where_the_assays_disagree(fresh, atlases, truth, tmp_path):
    rna = fresh["rna"].copy()
    one, other = (np.flatnonzero(truth[fresh.obs_names] == name)[:20] for name in ("Type 1", "Type 2"))
    rows = np.arange(rna.n_obs)
    rows[one] = other
    rna.X = rna.X[rows]
    mdata = tl.align(joined(rna, fresh["atac"]), atlas=atlases["means"], copy=True)
    pl.report(mdata, tmp_path / "report.html")
    table = (tmp_path / "report.html").read_text(encoding="utf-8").partition("Where the assays disagree")[2]
    first_row = re.search(r'"name">([^<]+)</td><td class="name">([^<]+)</td><td class="number">(\d+)', table)
    assert first_row.groups()[:2] == ("Type 2", "Type 1")
    assert 15 <= int(first_row[3]) <= 25
    confidence = mdata["atac"].obs["wigw_confidence"].to_numpy()
    assert np.median(confidence[one]) < np.median(confidence) - 0.05


def test_one_anndata_of_both_assays_gets_the_same_labels(fresh, atlases):
    both = concat([fresh["rna"], fresh["atac"]], axis=1, join="outer")
    for data in (both, fresh):
        tl.align(data, atlas=atlases["means"])
    assert (both.obs["wigw_label"] == fresh["atac"].obs["wigw_label"]).mean() > 0.99
    assert tl.impute(both, ["SIM1"]).shape == (500, 1)


def test_without_the_rna_its_last_labels_are_removed(fresh, atlases):
    tl.align(fresh, atlas=atlases["means"])
    tl.align(fresh, atlas=atlases["means"], source=None)
    assert not list(fresh["rna"].obs)
    assert not list(fresh["rna"].obsm)
    assert not [name for name in fresh.obs if name.startswith("rna:wigw")]


def test_without_the_body_atlas_the_cells_are_coupled_and_the_user_is_told(fresh):
    fresh["rna"].obs["Cell Type"] = np.resize(["a", "b"], fresh.n_obs)
    with (
        pytest.warns(DoubtWarning, match="no labels.*the body atlas cannot be had.*`label_key`"),
        pytest.warns(UserWarning, match="If they are in 'Cell Type'"),
    ):
        tl.align(fresh)
    assert "wigw" in fresh.obsp
    assert "wigw_label" not in fresh["atac"].obs


@pytest.mark.doubts("weak_coupling")
def test_an_embedding_of_other_cells_is_left_unknown(fresh, atlases):
    atac = AnnData(obs=renamed(fresh["atac"]).obs, obsm={"X_emb": np.random.default_rng(0).normal(size=(500, 10))})
    mdata = joined(fresh["rna"], atac)
    with pytest.warns(DoubtWarning, match="The cells of 'atac' are 'Unknown'"):
        tl.align(mdata, atlas=atlases["means"], use_rep={"atac": "X_emb"})
    assert set(mdata["atac"].obs["wigw_label"]) == {"Unknown"}


def test_rna_alone_is_called_rna_and_gene_activity_is_not(fresh, atlases, truth, caplog):
    activity = fresh["rna"].copy()
    activity.X = activity.X.sign()
    with caplog.at_level(logging.INFO):
        rna = tl.align(fresh["rna"], atlas=atlases["means"], copy=True)
    assert right(rna, truth) > 0.95
    assert "rna: 500 cells" in caplog.text
    assert "atac" not in caplog.text
    assert tl.align(activity, atlas=atlases["means"], copy=True).uns["wigw"]["target"] == "atac"


def test_the_command_and_python_label_several_multiomes_alike(fresh, atlases, truth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    atlases["rna"].save("atlas.h5")
    for name, rows in {"a": slice(250), "b": slice(250, 500)}.items():
        sample = [renamed(fresh[assay][rows]) for assay in ("rna", "atac")]
        write_arc_h5(tmp_path / name / "filtered_feature_bc_matrix.h5", *sample)
    with pytest.raises(SystemExit, match="0"):
        main(["align", "a", "b", "--atlas", "atlas.h5", "--out", "out"])
    table = pd.read_csv("out/labels.csv")
    assert (table["label_rna"] == truth[fresh.obs_names].to_numpy()).mean() > 0.95

    study = pp.concat({name: io.read(name) for name in "ab"}, keep_rna=True)
    tl.align(study, atlas=atlases["rna"], batch_key="sample")
    assert_one_label(study)
    assert list(study["rna"].obs["wigw_label"]) == list(table["label"])
    assert_one_label(mudata.read_h5mu("out/aligned.h5mu"))
