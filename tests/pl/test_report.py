"""The report, the groups' genes, and results that the user has changed. The cells are simulated."""

import re

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from sklearn.metrics import adjusted_rand_score

import scwigw
from scwigw import Atlas, get, pl, tl
from scwigw._result.stored import StoredResult
from scwigw.pl._own_map import own_map

from ..helpers import gene_table, joined, renamed


@pytest.fixture
def page(tmp_path):
    def text(data, **options):
        pl.report(data, tmp_path / "report.html", **options)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return text


@pytest.fixture(scope="module")
def cells():
    return scwigw.datasets.simulated_multiome(900, n_genes=1500, n_peaks=12_000, n_classes=6, random_state=1)


@pytest.fixture(scope="module")
def new_type(cells):
    """The reference lacks Type 3, and has never seen its 40 strongest genes."""
    rna = cells["rna"]
    means = rna.to_df().groupby(rna.obs["cell_type"] == "Type 3").mean()
    own = ((means.loc[True] + 0.1) / (means.loc[False] + 0.1)).nlargest(40).index
    reference = rna[rna.obs["cell_type"] != "Type 3", ~rna.var_names.isin(own)]
    with pytest.warns(scwigw.DoubtWarning, match="resemble nothing"):
        return tl.align(joined(reference, renamed(cells["atac"])), genes=gene_table(rna), copy=True), own


@pytest.fixture
def lacking(new_type):
    return new_type[0].copy()


def test_a_new_type_is_one_group_whose_genes_survive_a_save(new_type, page, tmp_path):
    new_type[0].write_h5mu(tmp_path / "saved.h5mu")
    saved = mudata.read_h5mu(tmp_path / "saved.h5mu")
    obs = saved["atac"].obs
    markers = get.markers(saved)
    assert adjusted_rand_score(obs["cell_type"], obs["wigw_group"]) > 0.9
    new = obs[obs["cell_type"] == "Type 3"]
    assert (new["wigw_confidence"] < 0.5).mean() > 0.95
    genes = markers[markers["group"] == new["wigw_group"].mode()[0]]
    assert genes["score"].is_monotonic_decreasing
    assert genes["gene"][:20].isin(new_type[1]).sum() >= 4
    assert ", ".join(genes["gene"][:15]) in page(saved).partition("Novel groups")[2]


def test_each_known_group_fits_its_own_type_best_and_the_new_one_none(lacking):
    record = lacking.uns["wigw"]
    truth = lacking["atac"].obs.groupby("wigw_group", observed=True)["cell_type"].first().to_numpy(str)
    fits = pd.DataFrame(record["group_fits"], truth, record["classes"])
    assert (fits.drop("Type 3").idxmax(axis=1) == fits.drop("Type 3").index).all()
    assert fits.loc["Type 3"].max() < fits.drop("Type 3").max(axis=1).min() / 2


@pytest.mark.doubts("novel")
def test_markers_need_genes(mdata):
    with pytest.raises(ValueError, match="with `genes`"):
        get.markers(tl.align(mdata, prior=None, copy=True))


def test_the_map_does_not_follow_the_labels_and_takes_the_querys_umap(lacking):
    def spots(data):
        drawn = own_map(StoredResult.of(data, "wigw"))
        return drawn, sorted(re.findall(r"M(\d+) (\d+)", "".join(drawn.views[0].paths.values())))

    drawn, before = spots(lacking)
    assert [view.title for view in drawn.views] == ["label", "confidence", "novelty", "doublet", "depth"]
    lacking["atac"].obsm["X_wigw"] = np.zeros_like(lacking["atac"].obsm["X_wigw"])
    assert spots(lacking)[1] == before
    lacking["atac"].obsm["X_umap"] = np.column_stack([np.arange(900) % 2, np.zeros(900)])
    assert set(spots(lacking)[1]) == {("30", "500"), ("970", "500")}


def test_the_report_is_written_under_any_key(mdata, page):
    tl.align(mdata, key_added="mine", min_confidence=0.97)
    assert all(part in page(mdata, key="mine") for part in ("<h2>Markers", "</span>Unknown<", "runner-up"))


@pytest.mark.parametrize("kind", [str, "category"])
def test_merged_labels_are_summed_drawn_and_reported(aligned, page, kind):
    obs = aligned["atac"].obs
    before = get.summary(aligned)["n_cells"]
    merged = obs["wigw_label"].astype(object).replace({"Type 1": "One/Two", "Type 2": "One/Two"})
    obs["wigw_label"] = merged.mask(merged == "Type 4").astype(object if kind is str else kind)
    table = get.summary(aligned)
    assert table["n_cells"][["One/Two", "Unknown"]].tolist() == [before.iloc[:2].sum(), before["Type 4"]]
    assert table.loc["One/Two", "runner_up"] not in ("Type 1", "Type 2")
    merged_types = aligned["rna"].obs["cell_type"].isin(["Type 1", "Type 2"])
    assert table["reference_proportion"][["One/Two", "Unknown"]].tolist() == pytest.approx([merged_types.mean(), 0])
    assert get.joint(aligned).obs["wigw_label"][:500].notna().all()
    for plot in (pl.confidence, pl.proportions, pl.confusion, pl.coupling, pl.markers, pl.embedding):
        assert np.ravel(plot(aligned, show=False))[0].has_data()
    plt.close("all")
    assert f"labels of {before.iloc[:2].sum()} cells were changed" in page(aligned)
    assert StoredResult.of(aligned, "wigw").scores["accuracy"] < 0.5


def test_an_untouched_result_has_no_corrections(lacking, page):
    assert "were changed" not in page(lacking)
    assert "cells were removed after" in page(lacking[::3].copy())


@pytest.mark.parametrize("uns_merge", [None, "same", "first"])
def test_joined_queries_get_a_report_or_the_way_to_one(mdata, page, uns_merge):
    atlas = Atlas.fit(mdata["rna"])
    parts = [tl.align(mdata["atac"][rows], atlas=atlas, copy=True) for rows in (slice(200), slice(200, None))]
    both = anndata.concat(parts, uns_merge=uns_merge)
    if uns_merge == "first":
        assert get.summary(both)["n_cells"].sum() == 500
        assert "300 cells were added" in page(both)
    else:
        with pytest.raises(ValueError, match=r"joined.*batch_key"):
            page(both)


@pytest.mark.parametrize("name", ["result_v1.h5mu", "result_v2.h5mu", "result_v3.h5ad"])
def test_results_of_earlier_formats_get_a_report(request, page, name):
    assert "the joint embedding" in page(scwigw.io.read(request.path.parents[1] / "result/formats" / name))


def test_a_stored_colour_cannot_write_into_the_page(aligned, page):
    aligned["atac"].uns["wigw_label_colors"] = ['red;"><script>', "red", "C0", "#00ff00"]
    assert "<script" not in page(aligned)


@pytest.mark.doubts("low_confidence")
def test_doubt_among_fine_subtypes_is_no_reason_to_reject_the_labels(mdata, tmp_path):
    """Each type is three subtypes that do not differ at all."""
    rna = mdata["rna"].copy()
    means = rna.to_df().groupby(rna.obs["cell_type"], observed=True).mean()
    subtypes = pd.concat([means.rename(index=lambda name, end=end: name + end) for end in "abc"])
    tl.align(mdata["atac"], atlas=scwigw.Atlas.from_profiles(subtypes), genes=gene_table(rna))
    assert (mdata["atac"].obs["wigw_confidence"] < 0.5).mean() > 0.4
    pl.report(mdata["atac"], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Use these labels with care") < page.index("among two or three types")
