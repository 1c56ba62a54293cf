import muon
import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex

from scwigw import Atlas, pl, pp, tl

from ..helpers import joined

PLOTS = [
    pl.confidence,
    pl.confusion,
    pl.convergence,
    pl.coupling,
    pl.embedding,
    pl.metrics,
    pl.proportions,
    pl.retrieval,
]


@pytest.fixture(autouse=True)
def shown(monkeypatch):
    calls = []
    monkeypatch.setattr(plt, "show", lambda: calls.append(True))
    yield calls
    plt.close("all")


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_keep_scanpys_habits(aligned, plot, shown):
    small = aligned[:60].copy()
    ax = plt.subplots()[1]
    assert plot(small, ax=ax) is ax
    assert ax.has_data()
    assert plot(small, show=False).get_title()
    assert not shown
    assert plot(small) is None
    assert shown


def test_stored_colours_and_odd_names_are_drawn(mdata):
    colors = ["#110000", "#002200", "#000033", "#444400"]
    for adata in mdata.mod.values():
        adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"Type 1": r"_$\bad$"})
    mdata["rna"].uns["cell_type_colors"] = colors
    tl.align(mdata)
    ax = pl.embedding(mdata, layout="axes", show=False)
    assert {to_hex(color) for color in ax.collections[-1].get_facecolors()} == set(colors)
    assert len(ax.get_legend().texts) == 6
    for drawn in (
        ax,
        *(plot(mdata, show=False) for plot in (pl.confusion, pl.confidence, pl.proportions, pl.coupling)),
    ):
        drawn.figure.canvas.draw()
    with pytest.raises(ValueError, match='mode="cell"'):
        pl.retrieval(mdata)


@pytest.mark.parametrize("color", ["modality", "pseudotime", "cell_type"])
def test_the_embedding_samples_and_takes_other_colours(aligned, color):
    ax = pl.embedding(aligned, color, layout="axes", max_cells=50, show=False)
    assert [len(points.get_offsets()) for points in ax.collections] == [50, 50]


def test_the_plots_show_the_results_own_numbers(aligned):
    bars = [bar.get_width() for bar in pl.proportions(aligned, show=False).containers[1]]
    np.testing.assert_allclose(bars, aligned.uns["wigw"]["proportions"]["labelled"])
    assert pl.retrieval(aligned, show=False).lines[0].get_ydata()[0] == aligned.uns["wigw"]["metrics"]["top_1"]
    assert sum(int(text.get_text()) for text in pl.confusion(aligned, show=False).texts) == 500


@pytest.mark.doubts("no_labels")
def test_a_result_without_labels_has_a_coupling_and_an_embedding(mdata):
    del mdata["rna"].obs["cell_type"]
    mdata = tl.align(joined(mdata["rna"], mdata["atac"]), copy=True)
    assert pl.coupling(mdata, show=False).images[0].get_array().shape == (20, 500)
    assert [text.get_text() for text in pl.embedding(mdata, layout="axes", show=False).get_legend().texts] == [
        "atac",
        "rna",
    ]
    with pytest.raises(ValueError, match="no labels"):
        pl.confidence(mdata)


def test_the_qc_plot_marks_thresholds_and_what_was_not_judged(mdata):
    pp.qc(mdata, min_genes=100, min_counts=200)
    genes, *_, frip = pl.qc(mdata, show=False)
    assert [line.get_xdata()[0] for line in genes.lines] == [100, 6000]
    assert frip.get_title() == "could not be judged"


def test_an_atlas_result_draws_the_references_cells_in_a_panel_for_each_colour(mdata):
    query = tl.align(mdata["atac"][300:], atlas=Atlas.fit(mdata["rna"][:300]), copy=True)
    drawn = pl.embedding(query, ["wigw_label", "wigw_novelty"], layout="axes", show=False)
    assert [[len(points.get_offsets()) for points in ax.collections] for ax in drawn] == [[300, 200]] * 2


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:scanpy")
def test_muon_plots_the_labels_right_after_align(aligned):
    assert muon.pl.embedding(aligned, "X_wigw", color="atac:wigw_label", show=False).get_legend().texts


def test_markers_are_most_open_in_their_own_cell_type(aligned):
    tables = aligned.uns["wigw"]["markers"]
    classes = aligned.uns["wigw"]["classes"]
    assert (classes[tables["expression"].argmax(axis=0)] == tables["cell_types"]).all()
    assert (classes[tables["activity"].argmax(axis=0)] == tables["cell_types"]).mean() > 0.6
    assert [len(ax.collections[0].get_offsets()) for ax in pl.markers(aligned, show=False)] == [4 * 12] * 2
