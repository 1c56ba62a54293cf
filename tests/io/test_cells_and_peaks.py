"""Cells and peaks that nobody listed. The fragments are simulated."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import scwigw
from benchmarks.fragment_files import write_fragments
from scwigw import io
from scwigw._data.coordinates import overlaps
from scwigw._data.features import describe
from scwigw.cli import main
from scwigw.io import _peak_calling as peaks
from scwigw.io._fragments import tell_cells_from_droplets

from ..helpers import gene_table


@pytest.mark.parametrize(("n_empty", "ambient"), [(0, 1), (200_000, 8), (100_000, 200)])
@pytest.mark.parametrize("spread", [0.4, 0.7])
def test_cells_are_told_from_droplets(n_empty, ambient, spread):
    rng = np.random.default_rng(0)
    totals = np.concatenate([[5e6], 8000 * rng.lognormal(0, spread, 2000), ambient * rng.lognormal(0, 0.4, n_empty)])
    called = tell_cells_from_droplets(totals.astype(int) + 1)
    assert called[:2001].mean() > 0.98
    assert called[2001:].sum() < 20


@pytest.mark.doubts("too_small_for_peaks")
def test_the_peaks_of_a_rare_type_are_found_in_its_own_cluster(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    names = [f"chr1:{8000 * k}-{8000 * k + 500}" for k in range(1, 3001)]
    types = np.repeat([0, 1, 2], [600, 385, 15])
    open_in = np.array([[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])[:, np.arange(3000) % 4]
    counts = sparse.csr_matrix(rng.random((1000, 3000)) < 0.5 * open_in[types], dtype=np.float32)
    cells = AnnData(counts, var=pd.DataFrame(index=names))
    barcodes = write_fragments(path := tmp_path / "fragments.tsv.gz", cells, 0, empty=5)

    def recovered():
        found = io.read_fragments(path)
        assert set(found.obs_names) == set(barcodes)
        hits = overlaps(describe(cells.var), regions := describe(found.var))
        assert overlaps(regions, regions).nnz == len(regions)
        assert (hits.getnnz(axis=0) > 0).mean() > 0.85
        return (hits.getnnz(axis=1) > 0).reshape(-1, 4).mean(axis=0)

    assert recovered().min() > 0.85
    monkeypatch.setattr(peaks, "_FEWEST_CLUSTERED", 10**9)
    assert recovered()[3] < 0.5


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    mdata = scwigw.datasets.simulated_multiome(900, n_genes=400, n_peaks=1600, n_classes=4)
    mdata["rna"][:300].copy().write_h5ad(folder / "rna.h5ad")
    gene_table(mdata["rna"]).to_csv(folder / "genes.csv", index=False)
    truth = {}
    for seed, (name, atac) in enumerate({"a": mdata["atac"][300:600], "b": mdata["atac"][600:]}.items()):
        (folder / name / "outs").mkdir(parents=True)
        barcodes = write_fragments(folder / name / "outs/fragments.tsv.gz", atac, seed, empty=5)
        truth |= dict(zip(barcodes, atac.obs["cell_type"], strict=True))
    return folder, truth


@pytest.mark.doubts("too_small_for_peaks")
def test_a_folder_without_a_matrix_is_read_by_its_fragments(study):
    assert io.read(study[0] / "a").n_obs == 300


@pytest.mark.doubts("too_small_for_peaks")
def test_several_files_share_their_peaks(study):
    both = io.read_fragments([study[0] / name / "outs/fragments.tsv.gz" for name in "ab"])
    assert both.obs["sample"].value_counts().to_dict() == {"a": 300, "b": 300}
    assert sorted(both.uns["files"]) == ["fragments_a", "fragments_b"]


@pytest.mark.parametrize("inputs", [["a/outs/fragments.tsv.gz"], ["a", "b/outs/fragments.tsv.gz"]])
def test_the_command_labels_fragments_and_reports_them(study, tmp_path, monkeypatch, inputs):
    monkeypatch.chdir(study[0])
    with pytest.raises(SystemExit, match="0"):
        main(["align", *inputs, "--reference", "rna.h5ad", "--genes", "genes.csv", "--out", str(tmp_path)])
    labels = pd.read_csv(tmp_path / "labels.csv")
    assert len(labels) == 300 * len(inputs)
    assert (labels["barcode"].map(study[1]) == labels["label"]).mean() > 0.9
    assert "of them in peaks" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_only_a_sample_too_small_for_peaks_is_told_so_and_its_result_keeps_that(study, monkeypatch):
    with pytest.warns(scwigw.DoubtWarning, match="too small to call good peaks"):
        cells = io.read(study[0] / "a")
    scwigw.tl.align(cells, atlas=scwigw.Atlas.fit(io.read(study[0] / "rna.h5ad")), genes=study[0] / "genes.csv")
    assert any("too small" in message for message in cells.uns["wigw"]["warnings"])
    monkeypatch.setattr(io._fragments, "FEWEST_FRAGMENTS", 10_000)
    assert "peaks_doubt" not in io.read(study[0] / "a").uns
