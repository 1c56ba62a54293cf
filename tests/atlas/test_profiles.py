"""Atlases of mean expression, from simulated cells."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from hypothesis import given
from hypothesis import strategies as st
from mudata import MuData

from scwigw import Atlas, get, pl, tl
from scwigw._utils.tables import decimal_numbers
from scwigw.cli import main

from ..helpers import accuracy, gene_table, renamed, snapshot


@pytest.fixture(scope="module")
def means(_simulated):
    rna = _simulated["rna"]
    sums = rna.to_df().groupby(rna.obs["cell_type"].astype(str).to_numpy()).sum().astype(float)
    return 1e4 * sums.div(sums.sum(axis=1), axis=0)


@pytest.fixture(scope="module")
def labelled(_simulated, means):
    atlas = Atlas.from_profiles(means)
    genes = gene_table(_simulated["rna"])
    return tl.align(renamed(_simulated["atac"]), atlas=atlas, genes=genes, copy=True)


def assert_same_atlas(atlas, means, tolerance=2e-3):
    ours, clean = (each._reference.cells for each in (atlas, Atlas.from_profiles(means)))
    assert (atlas.classes, list(ours.genes["name"])) == (list(means.index), list(means.columns))
    np.testing.assert_allclose(ours.expression, clean.expression, atol=tolerance)


@pytest.mark.parametrize(
    ("form", "taken_for"),
    [
        (lambda means: means.T, "means"),
        (lambda means: means / 1e4, "means"),
        (lambda means: means.mul([0.03, 0.04, 0.05, 0.06], axis=0), "means"),
        (lambda means: means.mul([1e3, 2e3, 3e3, 4e3], axis=0).round(), "sums"),
        (np.log1p, "logarithms to base e"),
        (lambda means: np.log1p(means.mul([0.7, 0.8, 0.9, 1], axis=0)), "logarithms to base e"),
        (lambda means: np.log2(100 * means + 1), "logarithms to base 2"),
        (lambda means: np.log10(means + 1), "logarithms to base 10"),
        (lambda means: np.log2(means / 50 + 1e-6), "logarithms to base 2, without a pseudocount"),
        (lambda means: means.T.reset_index(), "means"),
        (lambda means: pd.concat([means, 2 * means]), "means"),
        (lambda means: AnnData(means), "means"),
    ],
)
def test_every_form_of_a_table_gives_one_atlas(means, form, taken_for, caplog):
    atlas = Atlas.from_profiles(form(means))
    assert f"taken for {taken_for}." in caplog.text
    assert_same_atlas(atlas, means)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": "\t", "index_label": False},  # as R's write.table
        {"sep": ";", "decimal": ",", "encoding": "utf-16"},
        {"float_format": "%.5e", "index_label": "gene"},
        {"float_format": "{:,.4f}".format},
    ],
)
@pytest.mark.parametrize("turned", [False, True])
def test_every_form_of_a_file_gives_one_atlas(means, tmp_path, options, turned):
    (100 * (means.T if turned else means)).to_csv(tmp_path / "means.csv", **options)
    assert_same_atlas(Atlas.from_profiles(tmp_path / "means.csv"), means)


def test_a_file_may_end_with_its_names_and_a_total(means, tmp_path):
    table = pd.concat([means.T, means.sum(axis=1).to_frame("Total").T])
    table.assign(gene=table.index).to_csv(tmp_path / "means.csv", index=False)
    assert_same_atlas(Atlas.from_profiles(tmp_path / "means.csv"), means)


def test_a_file_may_number_its_rows_and_have_ids_beside_symbols(means, tmp_path):
    ids = [f"ENSG{row:011d}" for row in range(means.shape[1])]
    means.T.rename_axis("gene").reset_index().assign(gene_id=ids).to_csv(tmp_path / "means.csv")
    atlas = Atlas.from_profiles(tmp_path / "means.csv")
    assert_same_atlas(atlas, means)
    assert list(atlas._reference.cells.genes["id"]) == ids


@given(
    st.lists(st.integers(0, 10**10), min_size=1, max_size=8), st.sampled_from([".,", ",.", ".'", ", "]), st.booleans()
)
def test_numbers_are_read_under_either_decimal_mark(hundredths, marks, grouped):
    values = np.array(hundredths) / 100
    spelled = [f"{value:{',' * grouped}.2f}".translate(str.maketrans(".,", marks)) for value in values]
    np.testing.assert_allclose(decimal_numbers(pd.DataFrame({"a": spelled}), "table")["a"], values)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda means: (means - means.mean()) / means.std(), "z-scores.*Give each cell type's mean"),
        (lambda means: (means - means.min()) / (means.max() - means.min()), "scaled from 0 to 1"),
        (lambda means: pd.concat([means.iloc[:, :30].rename(index=f"{k} {{}}".format) for k in range(6)]), "either"),
        (lambda means: means[:1], "two or more cell types"),
        (lambda means: pd.DataFrame(means.to_numpy()), "needs names"),
        (lambda means: means.mul([0, 1, 1, 1], axis=0), "only zeros for 'Type 1'"),
        (lambda means: (0 * means + 0.1).assign(SIM1=[2.0, 2.2, 2.4, 2.6]), "means or their logarithms"),
    ],
)
def test_a_table_that_says_too_little_is_refused(means, form, message):
    with pytest.raises(ValueError, match=message):
        Atlas.from_profiles(form(means))


def test_a_cell_that_is_no_number_is_named(means, tmp_path):
    table = means.T.astype(object)
    table.iloc[6, 1] = "#VALUE!"
    table.to_csv(tmp_path / "means.csv")
    with pytest.raises(ValueError, match=r"means.csv, line 8: '#VALUE!'"):
        Atlas.from_profiles(tmp_path / "means.csv")


def test_scanpys_aggregate_is_a_reference_with_its_levels(mdata):
    rna = sc.get.aggregate(mdata["rna"], "cell_type", "sum")
    rna.obs["lineage"] = ["first", "first", "second", "second"]
    both = MuData({"rna": rna, "atac": mdata["atac"]})
    tl.align(both, ["lineage", "cell_type"])
    assert accuracy(both["atac"]) > 0.95
    assert set(both["atac"].obs["wigw_lineage"]) == {"first", "second"}
    assert get.joint(both).n_obs == 500


def test_the_types_are_the_prototypes_and_no_cell_or_proportion_is_made_up(labelled, means, tmp_path):
    assert accuracy(labelled) > 0.95
    assert list(get.coupling(labelled).index) == list(means.index)
    assert get.joint(labelled).n_obs == labelled.n_obs
    assert "reference_proportion" not in get.summary(labelled)
    assert len(pl.proportions(labelled, show=False).patches) == len(means)
    assert pl.coupling(labelled, show=False).get_title() == "Coupling"
    pl.report(labelled, tmp_path / "report.html")
    assert ">reference<" not in (tmp_path / "report.html").read_text("utf-8")


def test_imputation_needs_no_reference(labelled, means):
    imputed = tl.impute(labelled, ["SIM3", "sim9"]).to_df()
    expected = (lambda masses: (masses / masses.sum()).T)(get.coupling(labelled)) @ np.log1p(means[["SIM3", "SIM9"]])
    np.testing.assert_allclose(imputed, expected, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{"mode": "cell"}, {"prior": None}, {"prior": "pairs"}, {"proportions": "source"}, {"preset": "paper"}]
)
def test_what_needs_cells_is_refused(mdata, means, options):
    before = snapshot(mdata)
    with pytest.raises(ValueError, match="needs the reference's cells"):
        tl.align(mdata, atlas=Atlas.from_profiles(means), **options)
    assert snapshot(mdata) == before


def test_nothing_is_carried_or_embedded_and_genes_are_needed(labelled, mdata, means):
    with pytest.raises(ValueError, match="no cells to carry"):
        tl.transfer(labelled, "X_umap")
    with pytest.raises(ValueError, match="transform needs the reference's cells"):
        Atlas.from_profiles(means).transform(mdata["rna"])
    with pytest.raises(ValueError, match="genome build"):
        tl.align(mdata["atac"], atlas=Atlas.from_profiles(means))


def test_two_types_are_enough(mdata, means):
    query = mdata["atac"][mdata["atac"].obs["cell_type"].isin(["Type 1", "Type 3"])].copy()
    tl.align(query, atlas=Atlas.from_profiles(means.loc[["Type 1", "Type 3"]]), genes=gene_table(mdata["rna"]))
    assert accuracy(query) > 0.95


def test_the_command_takes_a_table_and_saves_its_atlas(mdata, means, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    means.T.to_csv("means.csv")
    gene_table(mdata["rna"]).to_csv("genes.csv", index=False)
    mdata["atac"].write_h5ad("atac.h5ad")
    for words in (
        "atlas build means.csv --out atlas.h5",
        "align atac.h5ad --reference means.csv --genes genes.csv --out out",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(words.split())
    assert_same_atlas(Atlas.load("atlas.h5"), means)
    assert (
        pd.read_csv("out/labels.csv")["label"].to_numpy() == mdata["atac"].obs["cell_type"].to_numpy()
    ).mean() > 0.95


def test_means_in_a_layer_of_any_name_are_profiles(mdata):
    means = mdata["rna"].to_df().groupby(mdata["rna"].obs["cell_type"], observed=True).mean()
    rows = AnnData(None, means.index.to_frame().rename(index=str), mdata["rna"].var, layers={"mine": means.to_numpy()})
    assert "mean expression of 4 cell types" in repr(Atlas.fit(rows, layer="mine"))
