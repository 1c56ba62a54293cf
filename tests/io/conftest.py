"""A simulated study of four Cell Ranger folders. The first two share their barcodes."""

import numpy as np
import pytest

import scwigw
from benchmarks.fragment_files import write_fragments
from scwigw.cli import main

from ..helpers import gene_table, write_arc_h5

SEEDS = {"a": 0, "b": 0, "c": 1, "d": 2}


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """In "c" and "d", every cell has the first 40 peaks shut. "a" lacks the last 400 in its matrix."""
    folder = tmp_path_factory.mktemp("handover")
    mdata = scwigw.datasets.simulated_multiome(1100, n_genes=400, n_peaks=1600, n_classes=4)
    mdata["rna"][800:].copy().write_h5ad(folder / "rna.h5ad")
    gene_table(mdata["rna"]).to_csv(folder / "genes.csv", index=False)
    for number, (name, seed) in enumerate(SEEDS.items()):
        atac = mdata["atac"][200 * number : 200 * (number + 1)].copy()
        atac.X = atac.X.multiply(np.arange(atac.n_vars) >= 40 * (name in "cd")).tocsr().astype(np.float32)
        atac.X.eliminate_zeros()
        (folder / name).mkdir()
        atac.obs_names = write_fragments(folder / name / "fragments.tsv.gz", atac, seed, empty=2)
        called = atac[:, : 1200 if name == "a" else None]
        write_arc_h5(folder / name / "filtered_peak_bc_matrix.h5", mdata["rna"][:200, :0], called)
    inputs = [str(folder / name) for name in SEEDS]
    options = {"--reference": "rna.h5ad", "--genes": "genes.csv", "--out": "result"}
    with pytest.raises(SystemExit, match="0"):
        main(["align", *inputs, *(f"{flag}={folder / name}" for flag, name in options.items())])
    return folder


@pytest.fixture
def result(study):
    return scwigw.io.read(study / "result/aligned.h5mu")


@pytest.fixture(scope="session")
def exported(study):
    with pytest.raises(SystemExit, match="0"):
        main(["export", str(study / "result"), "--out", str(study / "types")])
    return study / "types"
