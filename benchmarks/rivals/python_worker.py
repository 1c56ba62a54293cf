"""Runs inside the rivals' environment: `python python_worker.py TOOL FOLDER ANSWER.csv`.

Each tool gives a joint embedding, in which a query cell's 30 nearest reference cells vote. It is kept in ANSWER.npz.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData, concat
from scipy.io import mmread
from sklearn.neighbors import KNeighborsClassifier

Embeddings = tuple[np.ndarray, np.ndarray]


def scaled(counts: AnnData, genes: pd.Index | None = None) -> AnnData:
    adata = counts.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata = adata if genes is None else adata[:, genes].copy()
    sc.pp.scale(adata, max_value=10)
    return adata


def variable_genes(rna: AnnData) -> pd.Index:
    table = sc.pp.highly_variable_genes(rna, n_top_genes=2000, flavor="seurat_v3", inplace=False)
    return rna.var_names[table["highly_variable"].to_numpy()]


def with_activity(genes: pd.Index, activity: AnnData) -> pd.Index:
    return genes.intersection(activity.var_names[activity.X.getnnz(axis=0) > 0])


def glue(rna: AnnData, atac: AnnData, _: AnnData) -> Embeddings:
    import scglue

    rna.var["highly_variable"] = rna.var_names.isin(variable_genes(rna))
    rna.obsm["X_pca"] = sc.pp.pca(scaled(rna, rna.var_names[rna.var["highly_variable"]]).X, 100)
    scglue.data.lsi(atac, n_components=100, n_iter=15)
    graph = scglue.genomics.rna_anchored_guidance_graph(rna, atac)
    for adata, embedding in ((rna, "X_pca"), (atac, "X_lsi")):
        scglue.models.configure_dataset(adata, "NB", use_highly_variable=True, use_rep=embedding)
    features = [name for adata in (rna, atac) for name in adata.var_names[adata.var["highly_variable"]]]
    # With many peaks, its batches of 128 take hours on a CPU. Its rules give smaller ones just as many steps.
    options = {"data_batch_size": 32} if atac.n_vars > 15_000 else {}
    model = scglue.models.fit_SCGLUE({"rna": rna, "atac": atac}, graph.subgraph(features).copy(), fit_kws=options)
    return model.encode_data("rna", rna), model.encode_data("atac", atac)


def maxfuse(rna: AnnData, atac: AnnData, activity: AnnData) -> Embeddings:
    import scglue
    from maxfuse.model import Fusor

    genes = variable_genes(rna)
    shared = with_activity(genes, activity)
    scglue.data.lsi(atac, n_components=50, n_iter=15)
    active = scaled(rna, genes).X, atac.obsm["X_lsi"][:, 1:]
    fusor = Fusor(scaled(rna, shared).X, scaled(activity, shared).X, *active)
    fusor.split_into_batches(max_outward_size=5000, matching_ratio=3, metacell_size=2, seed=0)
    fusor.construct_graphs(svd_components1=30, svd_components2=15, resolution1=2, resolution2=2, leiden_seed=0)
    fusor.find_initial_pivots(wt1=0.7, wt2=0.7, svd_components1=25, svd_components2=20)
    fusor.refine_pivots(wt1=0.7, wt2=0.7, svd_components1=30, svd_components2=None, cca_components=20, n_iters=3)
    fusor.filter_bad_matches(target="pivot", filter_prop=0.3)
    return fusor.get_embedding(*active)


def harmony(rna: AnnData, _: AnnData, activity: AnnData) -> Embeddings:
    from harmonypy import run_harmony

    shared = with_activity(variable_genes(rna), activity)
    both = concat([scaled(rna, shared), scaled(activity, shared)], label="assay", index_unique="-")
    corrected = run_harmony(sc.pp.pca(both.X, 30), both.obs, "assay").Z_corr.T
    return corrected[: rna.n_obs], corrected[rna.n_obs :]


def read(folder: Path) -> list[AnnData]:
    bed = {"start": "chromStart", "end": "chromEnd"}
    genes, peaks = (pd.read_csv(folder / f"{name}.csv").rename(columns=bed) for name in ("genes", "peaks"))
    genes = genes.set_axis("gene" + genes.index.astype(str))
    peaks = peaks.set_axis("peak" + peaks.index.astype(str))
    genes = genes.drop(columns="name")
    tables = {"rna": genes, "atac": peaks, "activity": genes}
    return [
        AnnData(mmread(folder / f"{name}.mtx").tocsr().astype("f4"), var=var.copy()) for name, var in tables.items()
    ]


if __name__ == "__main__":
    tool = {"GLUE": glue, "MaxFuse": maxfuse, "Harmony": harmony}[sys.argv[1]]
    folder = Path(sys.argv[2])
    rna, atac, activity = read(folder)
    atac = atac[:, atac.X.getnnz(axis=0) > 0].copy()
    start = time.perf_counter()
    reference, query = tool(rna, atac, activity)
    voters = KNeighborsClassifier(30, metric="cosine").fit(reference, pd.read_csv(folder / "labels.csv")["label"])
    votes = voters.predict_proba(query)
    answer = {"label": voters.classes_[votes.argmax(axis=1)], "confidence": votes.max(axis=1)}
    seconds = time.perf_counter() - start
    np.savez(Path(sys.argv[3]).with_suffix(".npz"), reference=reference, query=query)
    pd.DataFrame(answer).assign(seconds=seconds).to_csv(sys.argv[3], index=False)
