"""A multiome's labels against those of its own RNA. The cells are simulated."""

import numpy as np
import pytest

from scwigw import Atlas, get, pl, tl

from ..helpers import accuracy, joined


@pytest.fixture
def multiome(mdata):
    """The labels are on the RNA alone."""
    atac = mdata["atac"].copy()
    del atac.obs["cell_type"]
    return joined(mdata["rna"], atac)


def verdict(data):
    return get.verdict(data)


def test_the_report_shows_the_agreement_with_the_rna_beside_the_verdict(multiome, tmp_path):
    tl.align(multiome)
    agreement = (multiome["atac"].obs["wigw_label"].astype(str) == multiome["rna"].obs["cell_type"].astype(str)).mean()
    assert multiome.uns["wigw"]["metrics"]["accuracy"] == tl.evaluate(multiome)["accuracy"] == agreement
    assert pl.confusion(multiome, show=False).has_data()
    pl.report(multiome, tmp_path / "report.html")
    box = (tmp_path / "report.html").read_text(encoding="utf-8").partition("</section>")[0]
    assert f"{agreement:.0%} of the labels agree with those of the RNA" in box
    assert "<img" in box
    assert "look sound" in box


@pytest.mark.parametrize(("shuffled", "level"), [(0.55, "mixed"), (1, "bad")])
def test_a_poor_agreement_is_never_sound(multiome, shuffled, level):
    atac = multiome["atac"].copy()
    n = int(shuffled * multiome["atac"].n_obs)
    atac.obs_names = [*np.random.default_rng(0).permutation(atac.obs_names[:n]), *atac.obs_names[n:]]
    aligned = tl.align(joined(multiome["rna"], atac), copy=True)
    assert not len(aligned.uns["wigw"]["warnings"])
    assert verdict(aligned).level == level


def test_row_numbers_are_no_barcodes(multiome):
    rna = multiome["rna"].copy()
    atac = multiome["atac"][::-1].copy()
    rna.obs_names = atac.obs_names = [str(row) for row in range(rna.n_obs)]
    found = verdict(tl.align(joined(rna, atac), copy=True))
    assert (found.level, found.agreement) == ("good", None)


def test_cells_that_an_atlas_learnt_from_are_not_checked(multiome):
    assert verdict(tl.align(multiome["atac"], atlas=Atlas.fit(multiome), copy=True)).agreement is None


@pytest.mark.doubts("shallow")
def test_types_that_the_reference_lacks_and_merged_labels_do_not_count(mdata):
    aligned = tl.align(joined(mdata["rna"][mdata["rna"].obs["cell_type"] != "Type 1"], mdata["atac"]), copy=True)
    aligned["atac"].obs["wigw_label"] = "all one"
    assert accuracy(aligned["atac"]) == 0
    assert verdict(aligned).agreement.accuracy > 0.9


def test_after_pairs_the_confusion_plot_says_why_it_is_empty(multiome):
    tl.align(multiome, prior="pairs")
    assert verdict(multiome).agreement is None
    with pytest.raises(ValueError, match="agree by design"):
        pl.confusion(multiome)
