"""A part of an atlas, and several references in turn. The cells are simulated."""

import logging

import anndata
import numpy as np
import pytest

from scwigw import Atlas, DoubtWarning, datasets, get, pl, tl
from scwigw.tl._recording import found_proportions

from ..helpers import accuracy, gene_table, markers_of, peak_sums, renamed, snapshot

KINDS = {
    "cells": lambda cells: Atlas.fit(cells["rna"], ["lineage", "cell_type"]),
    "pairs": lambda cells: Atlas.fit(cells),
    "atac": lambda cells: Atlas.fit(cells["atac"]),
    "means": lambda cells: Atlas.from_profiles(peak_sums(cells["rna"])),
    "markers": lambda cells: Atlas.from_markers(markers_of(cells["rna"])),
    "peaks": lambda cells: Atlas.from_peaks(peak_sums(cells["atac"])),
}


@pytest.fixture
def cells():
    mdata = datasets.simulated_multiome(600, n_genes=400, n_peaks=1600, n_classes=4)
    obs = mdata["rna"].obs
    obs["lineage"] = np.where(obs["cell_type"].isin(["Type 1", "Type 2"]), "first", "second")
    mdata["rna"].uns["cell_type_colors"] = ["red", "green", "blue", "black"]
    return mdata


def aligned(cells, atlas, **options):
    return tl.align(renamed(cells["atac"]), atlas=atlas, genes=gene_table(cells["rna"]), copy=True, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.doubts("novel")
def test_a_part_of_any_atlas_gives_its_own_labels_alone(cells, kind, tmp_path):
    wanted = ["Type 2", "Type 3", "Type 4"]
    KINDS[kind](cells).subset(wanted).save(tmp_path / "part.h5")
    part = Atlas.load(tmp_path / "part.h5")
    query = aligned(cells[cells["atac"].obs["cell_type"].isin(wanted).to_numpy()], part)
    assert sorted(part.classes) == sorted(query.obs["wigw_label"].cat.categories) == wanted
    assert accuracy(query) > 0.9


def test_a_coarse_name_keeps_all_below_it_with_their_colours(cells):
    atlas = KINDS["cells"](cells)
    assert atlas.subset("second").classes == ["Type 3", "Type 4"]
    assert list(atlas.subset(["Type 4", "first"])._reference.colors) == ["red", "green", "black"]
    assert len(atlas.classes) == 4
    for names, message in ((["frist"], "no cell type 'frist'.*'first'"), (["Type 1"], "needs two")):
        with pytest.raises(ValueError, match=message):
            atlas.subset(names)


@pytest.mark.parametrize(("first", "second"), [("cells", "markers"), ("means", "cells"), ("peaks", "atac")])
def test_the_second_names_only_what_the_first_left_novel(cells, first, second, tmp_path):
    own = KINDS[first](cells).subset(["Type 1", "Type 2"])
    with pytest.warns(DoubtWarning, match="resemble nothing"):
        alone = aligned(cells, own).obs
    query = aligned(cells, [own, KINDS[second](cells)])
    obs = query.obs
    is_known = alone["wigw_novelty"] <= 0.5
    assert obs["wigw_label"][is_known].tolist() == alone["wigw_label"][is_known].tolist()
    np.testing.assert_allclose(obs["wigw_confidence"][is_known], alone["wigw_confidence"][is_known], atol=1e-5)
    assert obs["wigw_reference"].tolist() == np.where(is_known, f"1: {first}", f"2: {second}").tolist()
    assert query.uns["wigw"]["metrics"]["accuracy"] == pytest.approx(accuracy(query))
    assert accuracy(query) > 0.9
    assert (get.probabilities(query).idxmax(axis=1) == obs["wigw_label"]).mean() > 0.99

    query.write_h5ad(tmp_path / "query.h5ad")
    query = anndata.read_h5ad(tmp_path / "query.h5ad")
    assert get.verdict(query).level == "good"
    pl.report(query, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"“2: {second}” for {(~is_known).sum()} cells" in page
    assert "changed afterwards" not in page
    tl.relabel(query, {"Type 3": "Type 1"}, groupby="wigw_label")
    assert query.obs["wigw_reference"].isna().equals(obs["wigw_label"] == "Type 3")


def test_every_plot_and_tool_takes_the_types_of_both(cells):
    rna = cells["rna"]
    rna.obsm["X_umap"] = np.random.default_rng(0).normal(size=(rna.n_obs, 2))
    query = aligned(cells, [KINDS["cells"](cells).subset("first"), KINDS["means"](cells)])
    assert list(query.uns["wigw_label_colors"][:2]) == ["#ff0000", "#008000"]
    assert set(get.composition(query, level="lineage")["label"]) == {"first", "Type 3", "Type 4"}
    for plot in (pl.embedding, pl.markers, pl.proportions, pl.confusion, pl.coupling):
        assert plot(query, show=False) is not None
    tl.transfer(query, "X_umap", reference=rna)
    tl.transfer(query, "cell_type", reference=rna, key_added="carried")
    assert query.obs["carried"].isna().equals(query.obs["wigw_reference"] == "2: means")


def test_the_log_tells_the_references_apart(cells, caplog):
    means = KINDS["means"](cells)
    with caplog.at_level(logging.INFO):
        aligned(cells, [means.subset(["Type 1", "Type 2"]), means])
    assert "from an atlas of 2 cell types" in caplog.text
    assert "from an atlas of 4 cell types" in caplog.text


def test_cells_that_none_of_them_knows_are_warned_of_once(cells):
    own = KINDS["means"](cells).subset(["Type 1", "Type 2"])
    with pytest.warns(DoubtWarning, match="resemble nothing") as said:
        query = aligned(cells, [own, own])
    assert len([each for each in said if each.category is DoubtWarning]) == len(query.uns["wigw"]["warnings"]) == 1


@pytest.mark.parametrize("options", [{"mode": "cell"}, {"proportions": "uniform"}, {"atlas": []}, {"atlas": ["body"]}])
def test_what_does_not_go_with_several_is_refused(cells, options):
    before = snapshot(cells)
    with pytest.raises((ValueError, TypeError), match=r"Several references|or a list of them"):
        tl.align(cells, **{"atlas": [KINDS["means"](cells)] * 2} | options)
    assert snapshot(cells) == before


def test_the_proportions_of_a_million_cells_keep_their_digits():
    masses = np.tile(np.float32([0.1, 0.9]), (1_000_000, 1))
    found = found_proportions(masses, masses.argmax(axis=1))
    np.testing.assert_allclose(found["coupling"], [0.1, 0.9], rtol=1e-6)
    assert found["labelled"].tolist() == [0, 1]
