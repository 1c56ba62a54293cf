"""The body atlas, and labelling from ATAC alone. Downloads come from the loopback address; organs are simulated."""

import subprocess
import sys
import warnings

import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, read_h5ad

import scwigw
from benchmarks import ontology
from benchmarks.body import judged
from benchmarks.mirror import mirror
from benchmarks.organ_cells import ORGANS
from benchmarks.trials import real_trial
from scwigw import datasets, pl, tl
from scwigw._atlas.reference import Anatomy, Reference
from scwigw.cli import main
from scwigw.datasets import _atlases as _body
from scwigw.datasets._library import read_library_table

from ..helpers import joined, read_real

# One worker builds the atlas for all of them.
pytestmark = pytest.mark.xdist_group("body")


@pytest.fixture(scope="module")
def sent(real_data, body_cache):
    with mirror(body_cache) as sent:
        yield sent


@pytest.fixture(scope="module")
def body(sent):
    return datasets.atlas("body")


@pytest.fixture(scope="module")
def lung(body):
    return tl.align(ORGANS["lung"].query(0, 900)[0], copy=True)


@pytest.fixture
def marrow(body):
    return real_trial("marrow", "blood", 0)


def command(*words):
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    return stop.value.code


def test_every_term_is_the_ontologys_and_lies_under_its_parent(real_data):
    recipe = _body.recipe()
    assert ontology.terms()["name"][recipe["id"]].tolist() == recipe["name"].tolist()
    assert [row.name for row in recipe.itertuples() if row.parent not in {"", *ontology.lineage(row.name)}] == []


def test_where_the_ontology_puts_one_term_of_an_organ_under_another_the_levels_do_too(body):
    for organ in _body.organs():
        levels = datasets.atlas("body", organ=organ)._reference.levels
        for level, names in levels.items():
            strays = [set(names) & ontology.lineage(own[level]) - set(own) for _, own in levels.iterrows()]
            # The ontology counts the testis's Sertoli and myoid cells as mesothelium, which no reader would add up.
            assert set().union(*strays) <= {"mesothelial cell"}, organ


def test_every_source_row_shows_its_markers(body):
    """It has more of each than four fifths of all rows do. Some rows that the recipe leaves out do not."""
    recipe = _body.recipe().explode("rows").dropna(subset="rows")
    tables = {
        name: read_library_table(name, None)[0].rename(columns=str.upper) for name in {row[0] for row in recipe["rows"]}
    }
    markers = {*" ".join(recipe["markers"]).split()}
    ranks = pd.concat({name: table.loc[:, table.columns.isin(markers)] for name, table in tables.items()})
    ranks = ranks.fillna(0).rank(pct=True, method="min")
    lowest = {row.rows: ranks.loc[row.rows, row.markers.split()].min() for row in recipe.itertuples()}
    assert {row: rank for row, rank in lowest.items() if rank < 0.78} == {}
    assert ranks.loc[("muscle", "Platelets"), "PF4"] < 0.78


def test_a_studys_offset_is_taken_from_the_types_that_it_shares(monkeypatch):
    """The second study reads 3 higher. With the prior, the offsets are -1 and 1, so its own type loses 1."""
    monkeypatch.setattr(_body, "_OFFSET_PRIOR", 1)
    logs = np.array([[0.0, 1, 3, 4, 8]]).T
    states = np.array([0, 1, 0, 1, 2])
    studies = np.array([0, 0, 1, 1, 1])
    np.testing.assert_allclose(_body.pooled(logs, states, studies)[:, 0], [1.5, 2.5, 7], atol=1e-5)


def test_it_is_built_once_from_few_megabytes_and_every_organ_has_the_shared_types(body, sent):
    assert len(body.classes) >= 80
    assert sum(size for path, size in sent.items() if path.endswith(".RData")) < 60e6
    sent.clear()
    of_tissues = {"blood vessel endothelial cell", "fibroblast", "Schwann cell", "macrophage"}
    types = {organ: set(datasets.atlas("body", organ=organ).classes) for organ in _body.organs()}
    assert not of_tissues & types.pop("blood")
    assert all(of_tissues | {"B cell"} < own for own in types.values())
    assert "enterocyte" in datasets.atlas("Body", organ="Large intestine").classes
    assert "enterocyte" not in datasets.atlas("body", organ="lungs").classes
    assert not sent


def test_a_first_use_says_one_line_of_its_many_downloads(sent, tmp_path, caplog):
    _body.source_rows(pd.MultiIndex.from_tuples([("muscle", "Platelets"), ("testis", "Sertoli")]), tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    assert len(caplog.messages) == 1


def test_a_damaged_copy_is_no_atlas(tmp_path):
    _body._file(tmp_path).write_bytes(b"\x89HDF\r\n\x1a\n")
    assert _body.cached_body(tmp_path) is None


@pytest.mark.parametrize(("name", "organ", "message"), [("body", "lugn", "is it 'lung'"), ("lung", "lung", "'body'")])
def test_a_wrong_organ_is_named_before_any_download(name, organ, message):
    with pytest.raises(ValueError, match=message):
        datasets.atlas(name, organ=organ)


def test_the_genome_and_the_organ_are_found(lung):
    record = lung.uns["wigw"]
    assert (record["genome"]["build"], record["organ"]["name"]) == ("hg38", "lung")
    assert (judged(lung) == "right").mean() > 0.9
    assert ontology.terms()["name"][lung.obs["wigw_ontology_id"]].tolist() == lung.obs["wigw_label"].tolist()


def test_a_saved_atlas_of_the_organ_gives_the_same_labels(lung, tmp_path):
    datasets.atlas("body", organ="lung").save(tmp_path / "lung.h5")
    again = tl.align(lung, atlas=scwigw.Atlas.load(tmp_path / "lung.h5"), genes="hg38", copy=True)
    pd.testing.assert_frame_equal(again.obs[lung.obs.columns], lung.obs)


def test_the_result_is_saved_drawn_and_imputed_from(lung, tmp_path):
    lung.write_h5ad(tmp_path / "lung.h5ad")
    saved = scwigw.io.read(tmp_path / "lung.h5ad")
    pl.report(saved, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("found to be hg38", "found to be lung", "Madissoon", "(mouse)"))
    assert "endothelial cell of lymphatic vessel</td>" in page
    surfactant = tl.impute(saved, "SFTPC").to_df().groupby(saved.obs["cell_type"], observed=True).mean()
    assert surfactant["SFTPC"].idxmax() == "Alveolar Type 2"


def test_an_epithelium_that_the_atlas_lacks_is_called_just_that(body):
    """The atlas loses the lung's own types."""
    reference = body._reference
    in_organ = np.where(reference.anatomy.organs == "lung", reference.anatomy.in_organ.all(axis=1)[:, None], True)
    anatomy = Anatomy(**vars(reference.anatomy) | {"in_organ": reference.anatomy.in_organ & in_organ})
    atlas = scwigw.Atlas(Reference(**vars(reference) | {"anatomy": anatomy}))
    query = tl.align(ORGANS["lung"].query(0, 900)[0], atlas=atlas, copy=True)
    assert query.uns["wigw"]["organ"]["name"] == "other"
    alveolar = query.obs[query.obs["cell_type"].str.startswith("Alveolar Type")]
    assert (alveolar["wigw_label"] == "epithelial cell").mean() > 0.95


def test_a_type_that_is_not_clear_gives_way_to_its_parent(marrow):
    obs = tl.align(marrow.query, copy=True).obs
    coarse = obs[obs["wigw_label"] == "T cell"]
    assert len(coarse) > 10
    assert coarse["cell_type"].isin(["CD4 T", "CD8 T"]).mean() > 0.8
    assert (coarse["wigw_confidence"] > coarse["wigw_cell_type_confidence"]).all()


def test_real_marrow_gets_a_short_list_of_labels_and_few_are_wrong(marrow):
    """It is judged by the authors' own subtypes."""
    query = tl.align(marrow.query, copy=True)
    sizes = query.obs["wigw_label"][query.obs["wigw_confidence"] >= 0.5].astype(str).value_counts()
    assert len(sizes) <= 20
    assert sizes.min() >= 5
    assert (judged(query) == "wrong").mean() < 0.06
    assert (judged(query) == "right").mean() > 0.6


def test_immune_cells_alone_are_taken_for_blood(marrow):
    assert tl.align(marrow.only("B", "CD4 T", "Mono").query, copy=True).uns["wigw"]["organ"]["name"] == "blood"


def test_two_words_label_real_marrow(marrow, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    marrow.query.write_h5ad("atac.h5ad")
    assert command("align", "atac.h5ad") == 0
    query = mudata.read_h5mu("scwigw_result/aligned.h5mu")["atac"]
    table = pd.read_csv("scwigw_result/labels.csv")
    assert table["label"].tolist() == query.obs["wigw_label"].tolist()
    assert table["ontology_id"][table["label"] == "B cell"].unique().tolist() == ["CL:0000236"]


def test_novel_cells_get_the_body_atlass_name(marrow, sent, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial = marrow.only("B", "CD4 T", "Mono").lacking("^B$|Plasma")
    trial.query.write_h5ad("atac.h5ad")
    trial.atlas.save("blood.h5")
    sent.clear()
    assert command("align", "atac.h5ad", "--atlas", "blood.h5", "--genes", trial.genes) == 0
    assert not sent
    table = pd.read_csv("scwigw_result/labels.csv").assign(truth=trial.query.obs["cell_type"].to_numpy())
    assert (table["suggestion"][table["truth"] == "B"] == "B cell").mean() > 0.9
    assert table["suggestion"][table["novelty"] <= 0.5].isna().all()
    assert "<strong>B cell</strong>" in (tmp_path / "scwigw_result/report.html").read_text(encoding="utf-8")

    result = mudata.read_h5mu("scwigw_result/aligned.h5mu")
    obs = result["atac"].obs
    strays = obs.index[obs["wigw_novelty"] < 0.5][:3]
    obs.loc[strays, "wigw_novelty"] = 1
    result.uns["wigw"] = {name: part for name, part in result.uns["wigw"].items() if name != "target_groups"}
    tl.suggest(result)
    assert result["atac"].obs["wigw_suggestion"].mode()[0] == "B cell"
    assert result["atac"].obs["wigw_suggestion"][strays].isna().all()
    tl.align(result, source=None, atlas=marrow.atlas)
    assert "wigw_suggestion" not in result["atac"].obs


def test_without_the_atlas_the_command_says_how_to_get_names(marrow, sent, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SCWIGW_CACHE", str(tmp_path))
    trial = marrow.only("B", "Mono").lacking("^B$|Plasma")
    trial.query.write_h5ad("atac.h5ad")
    trial.atlas.save("blood.h5")
    sent.clear()
    assert command("align", "atac.h5ad", "--atlas", "blood.h5", "--genes", trial.genes) == 0
    assert "scwigw atlas fetch" in caplog.text
    assert not sent


def test_fetch_fills_the_cache_for_a_run_without_a_network(marrow, monkeypatch):
    assert command("atlas", "fetch", "--genes", "hg19") == 0
    for variable in ("SCWIGW_LIBRARY_URL", "SCWIGW_GENCODE_URL"):
        monkeypatch.setenv(variable, "http://127.0.0.1:1")
    assert tl.align(marrow.query[:500], copy=True).uns["wigw"]["genome"]["build"] == "hg19"


@pytest.mark.doubts("novel")
def test_a_reference_of_ones_own_needs_no_genes(marrow):
    """One of its genes has a name that reads like an interval."""
    rna = marrow.reference.copy()
    rna.var_names = ["CH507-42-11", *rna.var_names[1:]]
    mdata, given = (tl.align(joined(rna, marrow.query), genes=genes, copy=True) for genes in (None, "hg19"))
    pd.testing.assert_frame_equal(mdata["atac"].obs, given["atac"].obs)


@pytest.mark.doubts("unvouched", "no_evidence", "ambiguous")
def test_offline_it_goes_on_at_once_without_genes(marrow, tmp_path, monkeypatch):
    monkeypatch.setenv("SCWIGW_CACHE", str(tmp_path))
    monkeypatch.setenv("SCWIGW_GENCODE_URL", "http://127.0.0.1:1")
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("It waited to try again."))
    with pytest.warns(UserWarning, match="Genes are not used as evidence.*scwigw atlas fetch"):
        mdata = tl.align(joined(marrow.reference[:500], marrow.query[:500]), copy=True)
    assert mdata.uns["wigw"]["evidence"]["summary"] == "none, geometry alone"


def test_another_genome_is_refused_with_the_remedy(marrow):
    names = [f"chr{k % 25 + 1}:{k * 6000 + 1}-{k * 6000 + 501}" for k in range(marrow.query.n_vars)]
    query = AnnData(marrow.query.X, var=pd.DataFrame(index=names))
    with pytest.raises(ValueError, match=r"none of the genome builds.*`genes`"):
        tl.align(query)
    assert not query.uns


def test_the_promoters_overrule_a_header(marrow):
    query = marrow.query[:500].copy()
    query.var["genome"] = "GRCh38"
    assert tl.align(query, copy=True).uns["wigw"]["genome"]["build"] == "hg19"


def test_the_program_itself_reads_the_librarys_tables(sent):
    """It keeps Dask from loading, and R's files are read through xarray, which looks for Dask."""
    subprocess.run([sys.executable, "-m", "scwigw", "atlas", "fetch", "fetal_kidney", "--genes", "hg38"], check=True)


@pytest.mark.doubts("no_markers")
def test_a_real_multiome_needs_nothing_but_its_counts(body, real_data):
    rna, atac = (side[:2500].copy() for side in read_real(real_data, "snare_cortex_counts"))
    rna.obs = rna.obs[[]]
    mdata = joined(rna, atac)
    with warnings.catch_warnings():
        warnings.simplefilter("error", scwigw.DoubtWarning)
        tl.align(mdata)
    verdicts = judged(mdata["atac"]).value_counts(normalize=True)
    assert verdicts["right"] > 0.94
    assert verdicts["wrong"] < 0.03
    assert scwigw.get.markers(mdata)["gene"].isin(rna.var_names).mean() > 0.9
    legend = scwigw.pl.embedding(mdata, max_cells=50, show=False).get_legend()
    assert [text.get_text() for text in legend.get_texts()][-2:] == ["ATAC", "RNA"]

    few = mdata["atac"][mdata["atac"].obs["wigw_cell_class"] == "GABAergic neuron"].copy()
    with pytest.warns(scwigw.DoubtWarning, match="too few to name them"):
        tl.align(few)
    assert scwigw.get.verdict(few).level == "bad"
    assert not (judged(few) == "wrong").any()
    assert 0.08 < mdata.uns["wigw"]["metrics"]["foscttm"] < 0.2


def test_real_monocytes_are_named_from_their_rna_and_another_organ_doubts_neurons(body, real_data):
    blood = tl.align(read_h5ad(real_data / "blood_rna.h5ad"), copy=True).obs
    assert blood["wigw_label"][blood["cell_type"] == "Mono"].str.contains("monocyte").mean() > 0.95

    cortex = read_real(real_data, "snare_cortex_counts")[0][:2000].copy()
    with pytest.warns(scwigw.DoubtWarning, match="resemble nothing"):
        tl.align(cortex, atlas=datasets.atlas("body", organ="lung"))
    assert (cortex.obs["wigw_confidence"] < 0.5).mean() > 0.8


@pytest.mark.parametrize("name", ["heart", "mouse_kidney"])
def test_a_table_has_the_genes_that_rdata_reads_by_itself(sent, monkeypatch, name):
    quick = read_library_table(name, None)[0]
    monkeypatch.setattr("scwigw.datasets._library._with_numbered_genes", lambda content: (content, []))
    pd.testing.assert_frame_equal(quick, read_library_table(name, None)[0])
