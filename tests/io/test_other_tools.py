import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, concat
from scipy import sparse

import scwigw
from scwigw import Atlas, DoubtWarning, io, pl, pp, tl
from scwigw._data import merging as tidying
from scwigw.cli import main

from ..helpers import accuracy, gene_table, joined, metrics_table, read_real, write_arc_h5
from .test_cell_ranger import write_mtx


def test_a_seuratdisk_file_with_old_column_names_gets_through_the_command_line(mdata, tmp_path):
    atac = mdata["atac"][300:]
    seurat = AnnData(atac.X.log1p(), atac.obs.assign(ratio=1.0), atac.var[[]])
    seurat.raw = AnnData(atac.X, var=atac.var[[]])
    seurat.write_h5ad(tmp_path / "atac.h5ad")
    with h5py.File(tmp_path / "atac.h5ad", "r+") as file:
        file["raw/var"].attrs.clear()
        file["obs"].move("ratio", "TSS/total")
        file["obs"].attrs["column-order"] = ["cell_type", "TSS/total"]
    Atlas.fit(mdata["rna"][:300]).save(tmp_path / "atlas.h5")
    with pytest.raises(SystemExit, match="0"):
        main(["align", f"{tmp_path}/atac.h5ad", "--atlas", f"{tmp_path}/atlas.h5", "--out", f"{tmp_path}/out"])
    saved = io.read(tmp_path / "out/aligned.h5mu")["atac"]
    assert (saved.obs["TSS_total"] == 1).all()
    assert accuracy(saved) > 0.9


@pytest.mark.filterwarnings("ignore:Cannot join columns")
def test_names_in_a_column_under_a_numbered_index(mdata, clean_labels):
    genes = gene_table(mdata["rna"])
    for adata in mdata.mod.values():
        adata.var = pd.DataFrame({"features": adata.var_names}, index=pd.RangeIndex(adata.n_vars).astype(str))
    labels = tl.align(joined(mdata["rna"], mdata["atac"]), genes=genes, copy=True)["atac"].obs["wigw_label"]
    assert (labels == clean_labels["wigw_label"]).mean() > 0.99


@pytest.mark.doubts("novel")
def test_numbered_peaks_match_by_position_only_if_they_are_as_many(mdata):
    atac = mdata["atac"]
    atac.var = pd.DataFrame(index=pd.RangeIndex(atac.n_vars).astype(str))
    atlas = Atlas.fit(joined(mdata["rna"][:300], atac[:300]))
    with pytest.warns(DoubtWarning, match="matched by position"):
        assert accuracy(tl.align(atac[300:], atlas=atlas, copy=True)) > 0.95
    with pytest.raises(ValueError, match="1,500 against 1,600"):
        tl.align(atac[300:, :1500], atlas=atlas)


@pytest.mark.parametrize("types", [("GEX", "ATAC"), ("Gene Expression", "Peaks"), None])
def test_one_anndata_with_both_modalities(mdata, clean_labels, types):
    both = concat(list(mdata.mod.values()), axis=1, merge="first")
    if types:
        both.var["feature_types"] = np.repeat(types, [400, 1600])
    assert tl.align(both, copy=True).obs["wigw_label"].tolist() == clean_labels["wigw_label"].tolist()
    assert Atlas.fit(both).n_pairs == 500


def test_gene_scores_without_zeros(mdata):
    scores = AnnData(np.log1p(mdata["rna"][300:].X.toarray() + 0.01), mdata["rna"].obs[300:], mdata["rna"].var[[]])
    assert accuracy(tl.align(scores, atlas=Atlas.fit(mdata["rna"][:300]), copy=True)) > 0.95


def test_placeholders_are_no_cell_type_and_no_truth(mdata):
    labels = mdata["rna"].obs["cell_type"].astype(str)
    mdata["rna"].obs["cell_type"] = labels.where(np.arange(500) > 40, np.resize(["unknown", "na", "Unassigned"], 500))
    mdata["atac"].obs["cell_type"] = "unannotated"
    tl.align(mdata)
    assert len(mdata.uns["wigw"]["classes"]) == 4
    # The score is against the RNA's labels.
    assert mdata.uns["wigw"]["metrics"]["n_cells"] == 459
    assert "truth_key" not in mdata.uns["wigw"]["metrics"]


def test_empty_tiles_are_dropped_first(mdata, clean_labels, monkeypatch):
    monkeypatch.setattr(tidying, "MOST_FEATURES_USED", 2000)
    empty = AnnData(
        sparse.csr_matrix((500, 900), dtype="f4"),
        mdata["atac"].obs,
        pd.DataFrame(index=[f"chrUn:{k}-{k + 1}" for k in range(900)]),
    )
    wide = joined(mdata["rna"], concat([empty, mdata["atac"]], axis=1))
    assert tl.align(wide, copy=True)["atac"].obs["wigw_label"].tolist() == clean_labels["wigw_label"].tolist()


def test_a_snapatac2_file_opens(real_data):
    assert io.read(real_data / "snapatac2_tiles.h5ad").X.sum() > 0


@pytest.mark.parametrize("form", ["h5", "mtx"])
def test_cell_ranger_2(mdata, tmp_path, form):
    rna = mdata["rna"][:30]
    ids = [f"ENSG{row}" for row in range(400)]
    if form == "mtx":
        genes = pd.DataFrame({"id": ids, "name": rna.var_names})
        write_mtx(tmp_path / "outs/filtered_gene_bc_matrices/hg19", rna.X, rna.obs_names, genes, "genes.tsv", "")
    else:
        with h5py.File(tmp_path / "filtered_gene_bc_matrices_h5.h5", "w") as file:
            texts = {"barcodes": rna.obs_names, "genes": ids, "gene_names": rna.var_names}
            group = file.create_group("hg19")
            group.update({name: np.array(list(values), "S") for name, values in texts.items()})
            group.update({name: getattr(rna.X, name) for name in ("data", "indices", "indptr")} | {"shape": (400, 30)})
    read = io.read(tmp_path)["rna"]
    assert (read.X != rna.X).nnz == 0
    assert (list(read.var_names), list(read.var["gene_ids"])) == (list(rna.var_names), ids)


def test_a_raw_matrix_gives_its_cells_or_a_warning(mdata, tmp_path):
    path = write_arc_h5(tmp_path / "raw_feature_bc_matrix.h5", mdata["rna"][:50], mdata["atac"][:50])
    with pytest.warns(UserWarning, match="raw matrix"):
        assert io.read(path).n_obs == 50
    metrics_table(mdata["atac"][:20]).to_csv(tmp_path / "per_barcode_metrics.csv", index=False)
    assert [adata.n_obs for adata in io.read(tmp_path).mod.values()] == [20, 20]


def test_the_side_files_of_cell_ranger_atac(mdata, tmp_path):
    atac = mdata["atac"][:30]
    folder = write_mtx(
        tmp_path / "filtered_peak_bc_matrix",
        atac.X,
        atac.obs_names,
        atac.var["interval"].str.split("[:-]", expand=True),
        "peaks.bed",
        "",
    )
    (folder / "peaks.bed").write_text("# id=sample\n" + (folder / "peaks.bed").read_text())
    (tmp_path / "peak_annotation.tsv").write_text(
        "peak\tgene\tdistance\tpeak_type\nchr1_5_9\tA;B\t0;-9\tpromoter;distal\nchr1_20_29\t\t\tintergenic\n"
    )
    read = io.read(tmp_path)["atac"]
    assert list(read.var_names) == list(atac.var_names)
    assert read.uns["atac"]["peak_annotation"]["peak"].to_dict() == {"A": "chr1:5-9", "B": "chr1:5-9", "": "chr1:20-29"}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("sample.tsv.gz", gzip.compress(b"# id=a\nchr1\t100\t200\tAAAC-1\t1\n"), "too few fragments in 'sample.tsv.gz"),
        ("pbmc.rds", gzip.compress(b"X\n"), "Seurat.*h5ad"),
        ("cells.loom", b"", "read_loom"),
        ("counts.csv", b"gene,cell\n", "^counts.csv is not h5mu"),
    ],
    ids=["fragments", "rds", "loom", "csv"],
)
def test_what_is_not_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        io.read(tmp_path / name)


def test_an_atlas_is_not_taken_for_cells(mdata, tmp_path):
    Atlas.fit(mdata["rna"]).save(tmp_path / "atlas.h5")
    with pytest.raises(ValueError, match="--atlas"):
        io.read(tmp_path / "atlas.h5")


def test_a_lazy_read_keeps_what_an_eager_one_does(mdata, tmp_path):
    mdata.var["mine"] = 1
    mdata.varm["loadings"] = np.ones((2000, 2))
    mdata.varp["links"] = sparse.eye(2000, format="csr")
    mdata["atac"].X = None
    mdata.write_h5mu(tmp_path / "in.h5mu")
    lazy, eager = (io.read(tmp_path / "in.h5mu", lazy=lazy) for lazy in (True, False))
    for slot in ("obs", "var", "obsm", "varm", "obsp", "varp"):
        assert set(getattr(lazy, slot)) == set(getattr(eager, slot))


def test_scores_follow_a_subset(aligned):
    aligned["atac"].obs["cell_type"] = aligned["atac"].obs["cell_type"].where(np.arange(500) < 100, "Type 1")
    assert tl.evaluate(aligned)["accuracy"] < 0.7
    assert pl.metrics(aligned[:100].copy(), show=False).patches[0].get_width() > 0.95


def test_qc_subsets_raw_too(mdata):
    mdata["rna"].raw = mdata["rna"].copy()
    pp.qc(mdata, min_genes=150, min_counts=200)
    assert mdata["rna"].raw.shape == mdata["rna"].shape < (500, 400)
    assert (mdata["rna"].raw.X != mdata["rna"].X).nnz == 0


def test_cluster_numbers_are_not_averaged_in_silence(aligned):
    aligned["rna"].obs["cluster"] = aligned["rna"].obs["cell_type"].cat.codes
    with pytest.warns(UserWarning, match="categorical"):
        tl.transfer(aligned, "cluster")


def test_a_multiome_is_told_of_its_pairs(mdata):
    with pytest.warns(UserWarning, match='prior="pairs"'):
        tl.align(mdata)


def test_a_human_model_does_not_label_mouse_cells_in_silence(real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("CELLTYPIST_FOLDER", str(tmp_path))
    rna = read_real(real_data, "snare_cortex_counts")[0][:50].copy()
    with pytest.warns(DoubtWarning, match="as in mouse"):
        scwigw.pp.annotate(rna, real_data / "Immune_All_Low.pkl", key_added="mine")
