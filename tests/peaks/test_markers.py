"""Marker peaks and nearest genes. The cells are simulated."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from scwigw import io, pl, tl
from scwigw._peaks.marker_test import Contrasts
from scwigw._peaks.of_result import nearest_genes
from scwigw._utils.sparse_rows import Block, SparseRows

from ..helpers import snapshot

RNG = np.random.default_rng(0)
GROUPS = np.arange(1200) % 3 // 2
#: Common peaks are open in most deep cells, and so have a smaller share of them.
RATES = np.geomspace(0.01, 3, 2000)


def found_in(rates, groups=GROUPS, samples=0):
    counts = sparse.csr_matrix(RNG.poisson(rates, (len(groups), len(RATES))), dtype=np.float32)
    chunks = [SparseRows([Block.of(part, presence=True)]) for part in (counts[:500], counts[500:])]
    return Contrasts.of(chunks, groups, samples + 0 * groups, counts.getnnz(axis=1)).markers()


def test_a_peak_that_is_four_times_as_open_has_a_fold_change_of_four():
    rates = np.tile(RATES, (len(GROUPS), 1))
    rates[GROUPS == 1, 700:720] *= 4
    found = found_in(rates).query("group == 1").head(20)
    assert set(found["column"]) == set(range(700, 720))
    assert found["log2fc"].mean() == pytest.approx(2, abs=0.25)
    assert found["padj"].is_monotonic_increasing


def test_depth_makes_no_marker():
    depth = RNG.lognormal(0, 0.5, len(GROUPS)) * np.where(GROUPS, 2.5, 1)
    assert len(found_in(depth[:, None] * RATES)) <= 1


def test_nor_does_a_sample_that_holds_most_of_a_type():
    samples = (RNG.random(len(GROUPS)) < np.where(GROUPS, 0.9, 0.1)).astype(int)
    rates = RATES * RNG.lognormal(0, 0.5, (2, len(RATES)))[samples]
    assert len(found_in(rates, samples=samples)) <= 1
    assert len(found_in(rates)) > 100


def test_the_nearest_start_counts_and_the_distance_follows_the_strand():
    genes = pd.DataFrame(
        {"name": ["A", "B"], "chrom": "1", "start": [1000, 2000], "end": [1900, 9000], "strand": [1, -1]}
    )
    peaks = pd.DataFrame({"chrom": ["1", "1", "2"], "start": [9400, 2100, 5], "end": [9600, 2300, 9]})
    found = nearest_genes(peaks, genes)
    assert found[:2].to_numpy().tolist() == [["B", -500], ["A", 1200]]
    assert found.iloc[2].isna().all()


def test_a_types_markers_are_open_in_it_wherever_the_counts_lie(aligned, tmp_path):
    before = snapshot(aligned)
    table = tl.marker_peaks(aligned)
    assert snapshot(aligned) == before
    atac = aligned["atac"]
    openness = (atac.to_df() > 0).groupby(atac.obs["cell_type"], observed=True).mean()
    best = table.groupby("label", observed=True).head(5)
    assert openness[best["peak"]].idxmax().tolist() == best["label"].tolist()

    aligned.write_h5mu(tmp_path / "cells.h5mu")
    pd.testing.assert_frame_equal(tl.marker_peaks(io.read(tmp_path / "cells.h5mu", lazy=True)), table, rtol=1e-3)
    atac.X = da.from_array(atac.X, (130, -1), asarray=False)
    pd.testing.assert_frame_equal(tl.marker_peaks(aligned), table, rtol=1e-3)


def test_groups_that_are_whole_samples_are_warned_of(aligned):
    obs = aligned["atac"].obs
    obs["sample"] = obs["wigw_label"]
    with pytest.warns(UserWarning, match="counts as markers too"):
        assert len(tl.marker_peaks(aligned))
    obs["sample"] = np.where(obs["wigw_label"] == "Type 1", "sorted", "mixed")
    with pytest.warns(UserWarning, match="'Type 1' share their sample"):
        assert "Type 1" not in set(tl.marker_peaks(aligned)["label"])
    obs["one"] = "all"
    with pytest.raises(ValueError, match="name two groups"):
        tl.marker_peaks(aligned, "one")


def test_the_heatmap_and_the_report_show_the_best(aligned, tmp_path):
    table = tl.marker_peaks(aligned)
    changes = pl.marker_peaks(aligned, show=False).images[0].get_array()
    assert changes[0, 0] == pytest.approx(table["log2fc"][0])
    assert changes[-1, -1] > 0
    pl.report(aligned, tmp_path / "report.html")
    shown = (tmp_path / "report.html").read_text(encoding="utf-8").partition("Marker peaks")[2]
    assert table["peak"][0] in shown
    assert f"{table['distance'][0] / 1000:+z,.1f} kb" in shown


def test_a_users_gene_is_highest_in_the_type_whose_peak_lies_in_it(aligned):
    best = tl.marker_peaks(aligned).query("label == 'Type 3' and 0 < distance < 5000").iloc[0]
    (axes,) = pl.markers(aligned, best["gene"].lower(), show=False)
    assert axes.collections[0].get_array().argmax() == 2
    shades = pd.Series(pl.embedding(aligned, best["gene"], layout="axes", show=False).collections[1].get_array())
    assert shades.groupby(aligned["atac"].obs["cell_type"].to_numpy(str)).mean().idxmax() == "Type 3"
    with pytest.raises(ValueError, match="no gene 'NOSUCH1'"):
        pl.embedding(aligned, "NOSUCH1", show=False)
