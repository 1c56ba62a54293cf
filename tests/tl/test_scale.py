"""Large results, shrunk: the limits that switch each path on are lowered."""

import os
from functools import partial
from pathlib import Path

import dask.array
import mudata
import numpy as np
import pytest
from distributed import Client, LocalCluster

import scwigw
from scwigw import get, tl
from scwigw._atlas import pca_lsi as fitting
from scwigw._atlas import query
from scwigw._data import counts as blocks
from scwigw._labelling import coupling, screening

from ..helpers import accuracy, blobs


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(blocks, "_ROWS", 70)
    for module in (fitting, query, screening):
        monkeypatch.setattr(module, "FITTED_CELLS", 300)


def test_landmarks_keep_a_rare_class_and_say_what_the_marginals_promise(monkeypatch):
    mdata = blobs([900, 600, 300, 12], [900, 600, 300, 12], pairs=200)
    options = {"use_rep": "X_emb", "prior": "pairs", "mode": "cell"}
    full = tl.align(mdata, **options, copy=True).uns["wigw"]
    monkeypatch.setattr(coupling, "MOST_PAIRS", 1000)
    monkeypatch.setattr(coupling, "_LANDMARKS", 100)
    tl.align(mdata, **options)
    record = mdata.uns["wigw"]
    plan = get.coupling(mdata)
    assert record["diagnostics"]["landmarks"]
    assert not full["diagnostics"]["landmarks"]
    assert record["metrics"]["accuracy"] >= full["metrics"]["accuracy"] - 0.01
    assert record["metrics"]["per_class"].loc["c3", "recall"] == 1
    np.testing.assert_allclose(plan.sum(), 1 / plan.shape[1])
    by_class = plan.sum(axis=1).groupby(mdata["rna"].obs["cell_type"]).sum()
    assert (by_class - record["proportions"]["coupling"]).abs().sum() <= record["diagnostics"][
        "source_marginal_error"
    ] + 1e-9
    np.testing.assert_allclose(mdata.obsp["wigw"].max(), plan.max(axis=None))


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("form", ["backed", "lazy h5mu", "lazy zarr", "dense h5mu", "csc h5mu"])
def test_files_read_in_chunks_give_the_labels_of_memory(mdata, tmp_path, form):
    expected = tl.align(mdata, copy=True)["atac"]
    assert accuracy(expected) > 0.95
    if form[:3] in ("den", "csc"):
        mdata["atac"].X = mdata["atac"].X.toarray() if "dense" in form else mdata["atac"].X.tocsc()
    path = tmp_path / "data"
    mdata.write_zarr(str(path)) if "zarr" in form else mdata.write_h5mu(path)
    opened = mudata.read_h5mu(path, backed=True) if form == "backed" else scwigw.io.read(path, lazy=True)
    tl.align(opened)
    np.testing.assert_array_equal(opened["atac"].obs["wigw_confidence"], expected.obs["wigw_confidence"])


@pytest.mark.usefixtures("small_limits")
def test_a_backed_h5ad_is_labelled_by_an_atlas(mdata, tmp_path):
    import anndata

    atlas = scwigw.Atlas.fit(mdata)
    mdata["atac"].write_h5ad(tmp_path / "query.h5ad")
    tl.align(backed := anndata.read_h5ad(tmp_path / "query.h5ad", backed="r"), atlas=atlas)
    np.testing.assert_array_equal(
        backed.obsm["wigw_proba"], tl.align(mdata["atac"], atlas=atlas, copy=True).obsm["wigw_proba"]
    )


def _die_once(folder, block):
    """Kill this worker, one of our own cluster's, on the twelfth block that any worker reads."""
    with Path(folder, "reads").open("a") as reads:
        reads.write(".")
    if Path(folder, "reads").stat().st_size >= 12 and not Path(folder, "killed").exists():
        Path(folder, "killed").touch()
        os._exit(1)
    return block


@pytest.mark.usefixtures("small_limits")
def test_a_dask_cluster_gives_the_labels_of_memory_even_if_a_worker_dies(mdata, tmp_path):
    expected = tl.align(mdata, copy=True)["atac"].obs
    for adata in mdata.mod.values():
        adata.X = dask.array.from_array(adata.X, chunks=(60, 300), asarray=False)
    steady = mdata["atac"].X
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster):
        fragile = steady.rechunk({1: -1}).map_blocks(partial(_die_once, str(tmp_path)), meta=steady._meta)
        for counts in (steady, fragile):
            mdata["atac"].X = counts
            tl.align(mdata)
            assert mdata["atac"].obs["wigw_label"].tolist() == expected["wigw_label"].tolist()
            np.testing.assert_allclose(mdata["atac"].obs["wigw_confidence"], expected["wigw_confidence"], atol=1e-3)
    assert (tmp_path / "killed").exists()
