import gzip
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

from scwigw import datasets, io, tl
from scwigw.io._cell_ranger import read_vector

from ..helpers import arc_features, metrics_table, write_arc_h5


def write_mtx(folder, counts, barcodes, features, name, end):
    folder.mkdir(parents=True)
    with (gzip.open if end else open)(folder / f"matrix.mtx{end}", "wb") as file:
        mmwrite(file, counts.T.astype(int))
    for table, stem in ((features, name), (barcodes.to_frame(), "barcodes.tsv")):
        table.to_csv(folder / f"{stem}{end}", sep="\t", header=False, index=False)
    return folder


@pytest.mark.parametrize("prefix", ["", "sample_1_"])
@pytest.mark.parametrize("form", ["h5", "mtx"])
@pytest.mark.parametrize("given", ["matrix", "outs", "run"])
def test_every_way_to_name_arc_output(mdata, tmp_path, prefix, form, given):
    rna = mdata["rna"][:50]
    atac = mdata["atac"][:50]
    outs = tmp_path / "outs"
    if form == "h5":
        matrix = write_arc_h5(outs / f"{prefix}filtered_feature_bc_matrix.h5", rna, atac)
    else:
        features = arc_features(rna, atac)
        features = features.iloc[:, :3].join(features["interval"].str.split("[:-]", expand=True))
        counts = sparse.hstack([rna.X, atac.X])
        matrix = write_mtx(
            outs / f"{prefix}filtered_feature_bc_matrix", counts, rna.obs_names, features, "features.tsv", ".gz"
        )
    metrics_table(atac).to_csv(outs / f"{prefix}per_barcode_metrics.csv", index=False)
    read = io.read_10x_arc({"matrix": matrix, "outs": outs, "run": tmp_path}[given])
    assert (read["rna"].X != rna.X).nnz == (read["atac"].X != atac.X).nnz == 0
    assert read["rna"].var["interval"].tolist() == rna.var["interval"].tolist()
    np.testing.assert_array_equal(read["atac"].obs["atac_fragments"], 40 * atac.X.toarray().sum(axis=1))


@pytest.mark.doubts("no_labels")
def test_the_peak_annotation_is_read_used_and_saved(mdata, tmp_path):
    del mdata["rna"].var["interval"]
    write_arc_h5(tmp_path / "s_filtered_feature_bc_matrix.h5", mdata["rna"], mdata["atac"])
    peaks = mdata["atac"].var_names[:401].str.extract(r"(?P<chrom>.+):(?P<start>\d+)-(?P<end>\d+)")
    peaks = peaks.assign(
        gene=[*mdata["rna"].var_names, ""], distance=["0"] * 400 + [""], peak_type=["promoter"] * 400 + ["intergenic"]
    )
    peaks.to_csv(tmp_path / "s_atac_peak_annotation.tsv", sep="\t", index=False)
    tl.align(read := io.read_10x_arc(tmp_path))
    read.write(tmp_path / "out.h5mu")
    assert read.uns["wigw"]["evidence"]["n_genes"] == 400


@pytest.mark.parametrize("form", ["h5", "mtx"])
def test_atac_only_output(mdata, tmp_path, form):
    atac = mdata["atac"][:50]
    if form == "h5":
        write_arc_h5(tmp_path / "filtered_peak_bc_matrix.h5", mdata["rna"][:50, :0], atac)
        (tmp_path / "filtered_tf_bc_matrix.h5").touch()
    else:
        bed = atac.var["interval"].str.split("[:-]", expand=True)
        write_mtx(tmp_path / "filtered_peak_bc_matrix", atac.X, atac.obs_names, bed, "peaks.bed", "")
    pd.DataFrame({"barcode": ["NO_BARCODE", *atac.obs_names], "passed_filters": range(51)}).to_csv(
        tmp_path / "singlecell.csv", index=False
    )
    read = io.read_10x_arc(tmp_path)
    assert list(read.mod) == ["atac"]
    assert list(read["atac"].var_names) == list(atac.var_names)
    assert read["atac"].obs["passed_filters"].tolist() == list(range(1, 51))


def test_bad_output_is_named(mdata, tmp_path):
    with pytest.raises(ValueError, match="holds no filtered"):
        io.read_10x_arc(tmp_path)
    for sample in "ab":
        path = write_arc_h5(tmp_path / f"{sample}_filtered_feature_bc_matrix.h5", mdata["rna"], mdata["atac"])
    with pytest.raises(ValueError, match="several samples"):
        io.read_10x_arc(tmp_path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut off"):
        io.read_10x_arc(path)


@pytest.mark.filterwarnings("ignore:.*is a raw matrix")
def test_a_real_arc_file_without_peaks_is_named(real_data):
    with pytest.raises(ValueError, match="no peaks"):
        io.read_10x_arc(real_data / "arc_without_peaks.h5")


def test_the_pbmc_download_is_cached_and_says_when_it_is_offline(mdata, tmp_path):
    served = tmp_path / "served"
    write_arc_h5(served / "pbmc_unsorted_10k_filtered_feature_bc_matrix.h5", mdata["rna"], mdata["atac"])
    metrics_table(mdata["atac"]).to_csv(served / "pbmc_unsorted_10k_per_barcode_metrics.csv", index=False)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert "atac_fragments" in datasets.pbmc_multiome(tmp_path / "cache", base_url=url)["atac"].obs
        finally:
            server.shutdown()
    assert datasets.pbmc_multiome(tmp_path / "cache", base_url=url).n_obs == 500
    with pytest.raises(ConnectionError, match=r"offline.*simulated_multiome"):
        datasets.pbmc_multiome(tmp_path / "empty", base_url=url)
    assert not list((tmp_path / "empty").iterdir())


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("stored", ["<i8", "<f4", ">i4"])
def test_a_long_compressed_vector_is_read_as_hdf5_reads_it(tmp_path, shuffle, stored):
    with h5py.File(tmp_path / "long.h5", "w") as file:
        dataset = file.create_dataset("x", (1_100_001,), stored, compression="gzip", shuffle=shuffle, chunks=(80_000,))
        dataset[100_000:] = np.random.default_rng(0).integers(300_000, size=1_000_001)
        np.testing.assert_array_equal(read_vector(dataset, np.int32), dataset[:])
