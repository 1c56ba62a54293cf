"""Files and names as R's packages write them."""

import h5py
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy.io import mmwrite

from scwigw import DoubtWarning, io, tl
from scwigw._data.coordinates import parse_intervals

from ..helpers import accuracy, gene_table, write_arc_h5


@pytest.mark.parametrize("lazy", [False, True])
def test_seuratdisks_factors_keep_their_names(tmp_path, lazy):
    AnnData(np.ones((3, 2), "f4")).write_h5ad(path := tmp_path / "seurat.h5ad")
    text = h5py.string_dtype()
    with h5py.File(path, "r+") as file:
        del file["obs"]
        obs = file.create_group("obs")
        obs.update({"_index": np.array(["a", "b", "c"], text), "n": [5, 6, 7], "type": [1, 0, -(2**31)]})
        obs.update(
            {
                "__categories/type": np.array(["B", "T"], text),
                "donor/levels": np.array(["x", "y"], text),
                "donor/values": [2, 2, 1],
            }
        )
        obs.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0", "_index": "_index"})
        obs.attrs["column-order"] = np.array(["type", "n", "donor"], text)
    table = io.read(path, lazy=lazy).obs.astype(object).map(lambda value: "" if pd.isna(value) else value)
    assert table.to_dict("list") == {"type": ["T", "B", ""], "n": [5, 6, 7], "donor": ["y", "y", "x"]}
    assert list(table.index) == ["a", "b", "c"]


@pytest.mark.parametrize("n_genes", [0, 400])
def test_peaks_that_dropletutils_calls_genes_are_peaks(mdata, tmp_path, n_genes):
    with h5py.File(
        path := write_arc_h5(tmp_path / "counts.h5", mdata["rna"][:, :n_genes], mdata["atac"]), "r+"
    ) as file:
        del file["matrix/features/feature_type"]
        file["matrix/features/feature_type"] = [b"Gene Expression"] * (n_genes + 1600)
    assert {name: part.n_vars for name, part in io.read(path).mod.items()} == {"atac": 1600} | (
        {"rna": 400} if n_genes else {}
    )


def test_peaks_in_an_old_mtx_folder_are_peaks(mdata, tmp_path):
    atac = mdata["atac"]
    mmwrite(tmp_path / "matrix.mtx", atac.X.T)
    (tmp_path / "genes.tsv").write_text("".join(f"{name}\t{name}\n" for name in atac.var_names))
    (tmp_path / "barcodes.tsv").write_text("\n".join(atac.obs_names))
    assert set(io.read(tmp_path)["atac"].var["feature_types"]) == {"Peaks"}


@pytest.mark.parametrize("name", ["chr1-1e+05-100500", "chr1:100000-100500:*", "chr1.100000.100500"])
def test_peak_names_that_r_has_changed_are_placed(name):
    assert parse_intervals(np.array([name])).to_numpy().tolist() == [["1", 100_000, 100_500]]


def test_seurats_dashes_match_the_annotations_underscores(mdata, clean_labels):
    genes = gene_table(mdata["rna"])
    genes = genes.assign(chrom="scaffold_" + genes["chrom"].str[3:], name="G_" + genes["name"])
    mdata["rna"].var = pd.DataFrame(index="G-" + mdata["rna"].var_names)
    mdata["atac"].var_names = mdata["atac"].var_names.str.replace("chr", "scaffold-").str.replace(":", "-")
    assert tl.align(mdata, genes=genes, copy=True)["atac"].obs["wigw_label"].equals(clean_labels["wigw_label"])


def test_peaks_on_chromosomes_without_genes_draw_a_warning(mdata):
    atac = mdata["atac"]
    atac.var_names = [name if row < 700 else "other" + name for row, name in enumerate(atac.var_names)]
    with pytest.warns(DoubtWarning, match="56% of the peaks lie on chromosomes that have no gene"):
        tl.align(mdata, genes=gene_table(mdata["rna"]))
    assert accuracy(atac) > 0.8


def test_the_log_does_not_call_unplaced_peaks_genes(mdata, caplog):
    mdata["atac"].var = pd.DataFrame(index=[f"region_{row}a" for row in range(1600)])
    tl.align(mdata, prior="pairs")
    assert "atac: 500 cells by 1,600 features without coordinates." in caplog.messages
