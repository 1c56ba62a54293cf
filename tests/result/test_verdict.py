import mudata
import pandas as pd
import pytest

from scwigw import Atlas, DoubtWarning, get, tl

from ..helpers import gene_table, joined, renamed


def codes(data):
    return [doubt.code for doubt in get.verdict(data).doubts]


def test_a_clean_result_has_no_doubt(aligned):
    assert get.verdict(aligned).level == "good"
    assert codes(aligned) == []


def test_peaks_without_genes_reach_the_verdict_of_a_saved_result(mdata, tmp_path):
    atac = mdata["atac"]
    atac.var_names = [name if row < 700 else "other" + name for row, name in enumerate(atac.var_names)]
    with pytest.warns(DoubtWarning) as warned:
        tl.align(mdata, genes=gene_table(mdata["rna"]))
    mdata.write_h5mu(tmp_path / "result.h5mu")
    verdict = get.verdict(mudata.read_h5mu(tmp_path / "result.h5mu"))
    assert verdict.level != "good"
    assert verdict.doubts[0].code == "peaks_without_genes"
    assert verdict.doubts[0].facts["fraction"] == pytest.approx(900 / 1600)
    assert [doubt.message for doubt in verdict.doubts] == [
        str(each.message) for each in warned if each.category is DoubtWarning
    ]


def test_features_matched_by_position_reach_the_verdict(mdata):
    atac = mdata["atac"]
    atac.var = pd.DataFrame(index=pd.RangeIndex(atac.n_vars).astype(str))
    atlas = Atlas.fit(joined(mdata["rna"][:300], atac[:300]))
    with pytest.warns(DoubtWarning):
        result = tl.align(renamed(atac[300:]), atlas=atlas, copy=True)
    assert "matched_by_position" in codes(result)
    assert get.verdict(result).level != "good"


def test_the_warnings_of_an_old_format_become_doubts(request):
    saved = mudata.read_h5mu(request.path.parent / "formats" / "result_v2.h5mu")
    saved.uns["wigw"]["warnings"] = ["Words of {an old} release."]
    assert [doubt.message for doubt in get.verdict(saved).doubts] == ["Words of {an old} release."]
    assert get.verdict(saved).level != "good"
