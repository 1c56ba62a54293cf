"""Several samples, label levels, and one picture."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import scwigw
from scwigw import Atlas, DoubtWarning, get, pp, tl
from scwigw._atlas import query as atlas_query
from scwigw._data import features
from scwigw._labelling import screening

from ..helpers import accuracy, blobs, gene_table, joined


@pytest.fixture(scope="module")
def cells():
    return scwigw.datasets.simulated_multiome(1100, n_genes=400, n_peaks=1600, n_classes=4)


@pytest.fixture(scope="module")
def atlas(cells):
    return Atlas.fit(cells["rna"][:400])


def called_apart(atac, seed):
    """With shifted peaks, some of them missing, and a batch effect on the rest."""
    rng = np.random.default_rng(seed)
    atac = atac.copy()
    atac.X.data = rng.binomial(atac.X.data.astype(int), rng.uniform(0.3, 1, atac.n_vars)[atac.X.indices]).astype("f4")
    places = atac.var_names.str.extract(r"(.+):(\d+)-(\d+)").to_numpy()
    atac.var = pd.DataFrame(index=[f"{c}:{int(s) + 20 * seed}-{int(e) + 20 * seed}" for c, s, e in places])
    return atac[:, rng.random(atac.n_vars) < 0.9].copy()


@pytest.fixture
def samples(cells):
    """Only the second has Type 3."""
    one = cells["atac"][400:750]
    two = cells["atac"][750:]
    return {"one": called_apart(one[one.obs["cell_type"] != "Type 3"], 1), "two": called_apart(two, 2)}


def one_cell(features, counts):
    return anndata.AnnData(np.array([counts], "f4"), pd.DataFrame(index=["AAAC-1"]), pd.DataFrame(index=features))


def test_concat_merges_overlapping_peaks_and_keeps_every_count():
    study = pp.concat(
        {"a": one_cell(["chr1:100-200", "chrX:5-9"], [1, 2]), "b": one_cell(["chr1-150-300", "chr1-300-400"], [4, 8])}
    )
    assert study.to_df().T.to_dict("list") == {"AAAC-1_a": [1, 0, 2], "AAAC-1_b": [4, 8, 0]}
    assert list(study.var_names) == ["chr1:100-300", "chr1:300-400", "chrX:5-9"]
    assert study.obs.astype(str).to_dict("list") == {"sample": ["a", "b"], "barcode": ["AAAC-1"] * 2}


def test_merged_peaks_that_had_no_place_in_their_names_get_usual_ones():
    samples = {name: one_cell(["peak"], [1]) for name in "ab"}
    for start, sample in zip((100, 150), samples.values(), strict=True):
        sample.var[["chrom", "start", "end"]] = "chrX", start, 300
    assert list(pp.concat(samples).var_names) == ["chrX:100-300"]


def test_peaks_that_a_sample_lacked_are_marked_and_told_of_once():
    one = one_cell(["chr1:0-100", "chr1:500-600"], [1, 2])
    two = one_cell(["chr1:50-150"], [3])
    one.uns["files"] = {"fragments": "one.tsv.gz"}
    with pytest.warns(UserWarning, match="50% of the joined peaks .* zeros .* export") as told:
        study = pp.concat({"a": one, "b": two})
    assert (study.var["in_all_samples"].tolist(), len(told)) == ([True, False], 1)
    assert study.uns["files"] == {"fragments_a": "one.tsv.gz"}
    with warnings.catch_warnings(action="error"):
        assert pp.concat({"a": one, "b": one}).var["in_all_samples"].all()


def test_a_later_sample_can_bridge_the_peaks_of_earlier_ones():
    peaks = {"a": ["chr2:1-9", "chr1:100-200"], "b": ["chr1:300-400", "chr1:10-20"], "c": ["chr1:150-350", "chr2:5-20"]}
    study = pp.concat({name: one_cell(each, [1, 2]) for name, each in peaks.items()})
    assert study.to_df().to_dict("list") == {"chr1:10-20": [0, 2, 0], "chr1:100-400": [2, 1, 1], "chr2:1-20": [1, 0, 2]}


@pytest.mark.parametrize("n_last", [4, 5])
def test_tiles_stay_tiles_whether_or_not_all_samples_have_the_same(n_last):
    tiles = [f"chr1:{500 * k}-{500 * k + 500}" for k in range(5)]
    sizes = {"a": 4, "b": 4, "c": n_last, "d": 4}
    study = pp.concat({name: one_cell(tiles[:size], range(1, size + 1)) for name, size in sizes.items()})
    assert list(study.var_names) == tiles[:n_last]
    assert study.X.toarray().tolist() == [[*range(1, size + 1), 0][:n_last] for size in sizes.values()]


def test_concat_joins_gene_scores_by_name():
    genes = {"a": ["LYZ", "CD4"], "b": ["CD4", "CD19"], "c": ["CD19", "LYZ"]}
    study = pp.concat({name: one_cell(each, [1, 2]) for name, each in genes.items()})
    assert study.to_df().to_dict("list") == {"LYZ": [1, 0, 2], "CD4": [2, 1, 0], "CD19": [0, 2, 1]}


@pytest.mark.parametrize("outer", [False, True])
@pytest.mark.parametrize("fitted", [20_000, 600])
def test_samples_mix_and_a_type_of_one_sample_survives(atlas, samples, monkeypatch, outer, fitted):
    for module in (atlas_query, screening):
        monkeypatch.setattr(module, "FITTED_CELLS", fitted)
    study = anndata.concat(samples, join="outer", label="sample") if outer else pp.concat(samples)
    tl.align(study, atlas=atlas, batch_key="sample")
    counts = pd.crosstab(study.obs["sample"], study.obs["wigw_label"])["Type 3"]
    assert accuracy(study) > 0.9
    assert counts["one"] <= 5 < 40 < counts["two"]
    means = (
        pd.DataFrame(study.obsm["X_wigw"], study.obs_names)
        .groupby([study.obs["cell_type"], study.obs["sample"]], observed=True)
        .mean()
    )
    assert np.linalg.norm(means.loc["Type 1", "one"] - means.loc["Type 1", "two"]) < 0.1


def test_samples_of_one_sorted_type_each_stay_apart(atlas, cells):
    atac = cells["atac"][400:]
    study = pp.concat(
        {
            name: called_apart(atac[atac.obs["cell_type"] == name], seed)
            for seed, name in enumerate(["Type 1", "Type 2", "Type 3"])
        }
    )
    tl.align(study, atlas=atlas, batch_key="sample")
    assert accuracy(study) > 0.95
    assert adjusted_rand_score(study.obs["cell_type"], study.obs["wigw_group"]) > 0.9


@pytest.mark.doubts("unvouched")
def test_groups_hold_a_type_from_all_samples():
    mdata = blobs([200, 150, 100], [400, 300, 200], pairs=40, noise=0.15)
    obs = mdata["atac"].obs
    obs["sample"] = (np.arange(len(obs)) % 2 == 0) | (obs["cell_type"] == "c2")
    mdata["atac"].obsm["X_emb"][obs["sample"]] += 0.3
    apart, together = (
        adjusted_rand_score(
            obs["cell_type"], tl.align(mdata, use_rep="X_emb", batch_key=key, copy=True)["atac"].obs["wigw_group"]
        )
        for key in (None, "sample")
    )
    assert apart < 0.8 < 0.95 < together


def test_peak_names_are_parsed_once_for_all_samples(atlas, samples, monkeypatch):
    study = pp.concat(samples)
    parsed = []
    describe = features.describe
    monkeypatch.setattr(features, "_PROBED", 100)
    monkeypatch.setattr(features, "describe", lambda var: parsed.append(len(var)) or describe(var))
    tl.align(study, atlas=atlas, batch_key="sample")
    assert parsed.count(study.n_vars) == 1


def test_an_outer_join_without_a_batch_key_names_the_cause(atlas, samples):
    with pytest.warns(DoubtWarning, match="overlap.*batch_key"):
        tl.align(anndata.concat(samples, join="outer"), atlas=atlas)


@pytest.mark.doubts("novel")
def test_pairs_leave_a_type_empty_in_a_sample_that_lacks_it():
    mdata = blobs([150, 150, 150], [200, 200, 200], pairs=60, noise=0.6)
    obs = mdata["atac"].obs
    obs["sample"] = np.where((obs["cell_type"] == "c0") | (np.arange(len(obs)) % 2 == 0), "all", "without c0")
    tl.align(mdata, use_rep="X_emb", prior="pairs", batch_key="sample")
    assert accuracy(mdata["atac"]) > 0.9
    assert (obs["wigw_label"][obs["sample"] != "all"] == "c0").mean() < 0.05


def test_donors_of_the_reference_do_not_become_states():
    rna = blobs([300, 300], [10, 10])["rna"]
    rna.obs["donor"] = np.arange(600) % 2
    rna.obsm["X_emb"][rna.obs["donor"] == 1] += 1
    states = Atlas.fit(rna, use_rep="X_emb")._reference.cells.states
    assert rna.obs["donor"].groupby(states).mean().between(0.25, 0.75).all()


@pytest.fixture
def nested(mdata):
    obs = mdata["rna"].obs
    obs["lineage"] = np.where(obs["cell_type"].isin(["Type 1", "Type 2"]), "first", "second")
    obs["fine"] = obs["cell_type"].astype(str) + np.where(np.arange(len(obs)) % 2, " odd", " even")
    return mdata


@pytest.mark.doubts("thin_types")
def test_a_doubtful_fine_label_falls_back_on_its_parent(nested, tmp_path):
    Atlas.fit(nested["rna"], ["lineage", "cell_type", "fine"]).save(tmp_path / "atlas.h5")
    query = tl.align(nested["atac"], atlas=Atlas.load(tmp_path / "atlas.h5"), min_confidence=0.9, copy=True)
    obs = query.obs.astype(dict.fromkeys(query.obs.select_dtypes("category"), str))
    assert (obs["wigw_fine"].str[:6] == obs["wigw_cell_type"]).all()
    assert (obs["wigw_fine_confidence"] <= obs["wigw_cell_type_confidence"] + 1e-6).all()
    fallen = (obs["wigw_fine_confidence"] < 0.9) & (obs["wigw_cell_type_confidence"] >= 0.9)
    assert fallen.any()
    assert (obs["wigw_label"] == obs["wigw_cell_type"])[fallen].all()
    assert get.summary(query).loc["Type 1", "reference_proportion"] == pytest.approx(212 / 500)
    query.write_h5ad(tmp_path / "query.h5ad")
    tl.align(query, atlas=Atlas.fit(nested["rna"]))
    assert "wigw_fine" not in query.obs


def test_cells_without_a_fine_label_keep_their_coarse_one(nested):
    obs = nested["rna"].obs
    obs["cell_type"] = obs["cell_type"].where(obs["lineage"] == "first")
    assert list(tl.align(nested, ["lineage", "cell_type"], copy=True).uns["wigw"]["classes"]) == [
        "Type 1",
        "Type 2",
        "second",
    ]


def test_a_level_with_a_slash_lines_up_on_both_sides(nested):
    nested["rna"].obs["T/NK"] = nested["rna"].obs["lineage"]
    tl.align(nested, ["T/NK", "cell_type"])
    assert get.joint(nested).obs["wigw_T_NK"].notna().all()
    crosses = scwigw.pl.embedding(nested, "wigw_T_NK", layout="axes", show=False).collections[0]
    assert len(np.unique(crosses.get_facecolors(), axis=0)) == 2


def test_levels_that_do_not_nest_are_named(nested):
    with pytest.raises(ValueError, match=r"'lineage' does not nest inside 'cell_type': 'first' lies in 'Type [12]'"):
        tl.align(nested, ["cell_type", "lineage"])


def test_queries_of_one_atlas_share_their_axes(atlas, samples):
    one, two = (tl.align(query, atlas=atlas, copy=True) for query in samples.values())
    nearest = cdist(one.obsm["X_wigw"], two.obsm["X_wigw"]).argmin(axis=1)
    assert (two.obs["cell_type"].to_numpy()[nearest] == one.obs["cell_type"].to_numpy()).mean() > 0.85


def test_cells_land_on_an_island_of_their_label_and_never_between(mdata):
    rna = mdata["rna"]
    islands = np.column_stack([10 * rna.obs["cell_type"].cat.codes, 10 * (rna.obs["pseudotime"] > 0.5)])
    rna.obsm["X_umap"] = islands + np.random.default_rng(0).normal(0, 0.3, islands.shape)
    tl.align(mdata)
    tl.transfer(mdata, "X_umap")
    placed = mdata["atac"].obsm["X_wigw_umap"]
    assert (np.round(placed[:, 0] / 10) == mdata["atac"].obs["wigw_label"].cat.codes).all()
    assert (cdist(placed, islands).min(axis=1) < 1).mean() > 0.98
    tl.align(mdata)
    assert "X_wigw_umap" not in mdata["atac"].obsm


def test_a_missing_umap_is_named(aligned):
    with pytest.raises(ValueError, match=r"no \.obsm\['X_umap'\].*sc\.tl\.umap"):
        tl.transfer(aligned, "X_umap")


def test_the_joint_object_is_ready_for_scanpy(atlas, cells):
    both = get.joint(tl.align(cells["atac"][400:600], atlas=atlas, copy=True))
    assert both.obs["modality"].value_counts().to_dict() == {"atlas": 400, "atac": 200}
    assert both.obs["wigw_label"][:400].tolist() == cells["rna"].obs["cell_type"][:400].tolist()
    sc.pp.neighbors(both, method="gauss")
    assert both.obsp["connectivities"][:400, 400:].nnz > 200


def test_a_cluster_gets_the_label_of_most_of_its_cells(aligned):
    table = get.summary(aligned, groupby="cell_type")
    assert table["label"].tolist() == table.index.tolist()
    assert table["agreement"].min() > 0.9
    assert get.probabilities(aligned).idxmax(axis=1).tolist() == aligned["atac"].obs["wigw_label"].tolist()


def test_gene_activity_sums_the_peaks_on_a_gene(mdata):
    activity = pp.gene_activity(mdata, gene_table(mdata["rna"]))
    np.testing.assert_array_equal(
        activity.X.toarray(), (mdata["atac"].X[:, :400] + mdata["atac"].X[:, 400:800]).toarray()
    )
    assert list(activity.var_names) == list(mdata["rna"].var_names)


def test_peaks_without_evidence_are_told_first_to_bring_genes(mdata):
    del mdata["rna"].var["interval"]
    with pytest.warns(DoubtWarning) as heard:
        stored = tl.align(joined(mdata["rna"], mdata["atac"]), copy=True).uns["wigw"]["warnings"]
    assert "hg38" in stored[0]
    assert [str(each.message) for each in heard if each.category is DoubtWarning] == list(stored)
