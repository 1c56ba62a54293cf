"""The labelling tasks, cut from the real data. A query keeps its true labels, which only score."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad
from mudata import MuData

import scwigw

from .common import CELL_LINES, CORTEX, EMBEDDINGS, PBMC, data_folder, labels_of, load

#: The marrow cell types that circulate in blood too.
MATURE = ("B", "CD4 T", "CD8 T", "Mono", "NK")


@dataclass
class Case:
    mdata: MuData
    #: Keywords for `tl.align`.
    options: dict[str, Any]

    @classmethod
    def of(cls, rna: AnnData, atac: AnnData, pairs: int = 0, **options: Any) -> Case:
        """The first `pairs` query cells keep their barcodes, and the others are renamed."""
        atac = atac.copy()
        atac.obs_names = [name if row < pairs else f"query-{row}" for row, name in enumerate(atac.obs_names)]
        return cls(MuData({"rna": rna.copy(), "atac": atac}), options | ({"prior": "pairs"} if pairs else {}))

    @property
    def unpaired(self) -> np.ndarray:
        return np.asarray(self.mdata["atac"].obs_names.str.startswith("query-"))

    @property
    def truth(self) -> np.ndarray:
        return labels_of(self.mdata["atac"])

    def embeddings(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the RNA and the ATAC, as scwigw makes or reads them, for tools that start from embeddings."""
        atlas = scwigw.Atlas.fit(self.mdata, paired=False, use_rep=self.options.get("use_rep"))
        rna, atac = (atlas.transform(self.mdata[side], side).astype(float) for side in ("rna", "atac"))
        return rna, atac

    @property
    def known(self) -> np.ndarray:
        """The query cells of a type that the reference has."""
        return np.isin(self.truth, labels_of(self.mdata["rna"]))


def marrow(seed: int, only: Sequence[str] | None = None, lacking: Sequence[str] = ()) -> Case:
    """Blood RNA labels 5,000 marrow ATAC cells of another lab, or `only` some types among them."""
    rna, atac = (read_h5ad(data_folder() / name) for name in ("blood_rna.h5ad", "marrow_atac.h5ad"))
    atac = atac[np.random.default_rng(seed).permutation(atac.n_obs)[:5000]]
    atac = atac if only is None else atac[np.isin(labels_of(atac), only)]
    return Case.of(rna[~np.isin(labels_of(rna), lacking)], atac, genes=data_folder() / "hg19_genes.bed")


def cortex(seed: int, only: Sequence[str] | None = None, lacking: Sequence[str] = (), pairs: int = 0) -> Case:
    """4,000 reference cells; the query is 4,000 other cells, or all others of `only` some types."""
    whole = load(CORTEX)
    labels = labels_of(whole["rna"])
    reference, query = np.split(np.random.default_rng(seed).permutation(np.flatnonzero(labels != "Mis")), [4000])
    reference = reference[~np.isin(labels[reference], lacking)]
    query = query[:4000] if only is None else query[np.isin(labels[query], only)]
    atac = whole["atac"][np.concatenate([reference[:pairs], query])]
    return Case.of(whole["rna"][reference], atac, pairs, genes=data_folder() / "mm10_genes.bed")


def blood_multiome(seed: int, pairs: int) -> Case:
    """19 fine types: 2,083 reference cells, `pairs` of them paired, and the LSI of 4,000 other cells."""
    rna, atac = (read_h5ad(data_folder() / name) for name in ("blood_rna.h5ad", "blood_atac_lsi.h5ad"))
    for adata in (rna, atac):
        adata.obs["cell_type"] = adata.obs["cell_type_fine"]
    rng = np.random.default_rng(seed)
    cells = [*rng.permutation(rna.obs_names)[:pairs], *rng.permutation(atac.obs_names.difference(rna.obs_names))[:4000]]
    return Case.of(rna, atac[cells], pairs, use_rep={"atac": "X_lsi"})


def blood_lsi(seed: int) -> Case:
    """The paper's setting: the RNA of a PBMC multiome, and muon's LSI of 3,000 other cells."""
    rna, atac = (read_h5ad(data_folder() / name) for name in ("blood_rna.h5ad", "blood_atac_lsi.h5ad"))
    cells = np.random.default_rng(seed).permutation(atac.obs_names.difference(rna.obs_names))[:3000]
    return Case.of(rna, atac[cells], use_rep={"atac": "X_lsi"})


def halves(seed: int, name: str) -> Case:
    whole = load(name)
    reference, query = np.array_split(np.random.default_rng(seed).permutation(whole.n_obs), 2)
    return Case.of(whole["rna"][reference], whole["atac"][query], use_rep=EMBEDDINGS)


def pbmc_balanced(seed: int) -> Case:
    """The paper's design: the same 80 cells of six types on both sides, with the pairing hidden."""
    whole = load(PBMC)
    rng = np.random.default_rng(seed)
    types = pd.Series(labels_of(whole["rna"])).sample(frac=1, random_state=rng)
    cells = types[types != "Dendritic cells"].groupby(types).head(80).index.to_numpy()
    return Case.of(whole["rna"][cells], whole["atac"][rng.permutation(cells)], use_rep=EMBEDDINGS)


def pbmc(seed: int, pairs: int = 0, shifted: bool = False) -> Case:
    """1,000 reference cells and the rest as the query, which if `shifted` keeps 15% of its commonest type."""
    whole = load(PBMC)
    rng = np.random.default_rng(seed)
    reference, query = np.split(rng.permutation(whole.n_obs), [1000])
    if shifted:
        query = query[(labels_of(whole["atac"])[query] != "CD4 T cells") | (rng.random(len(query)) < 0.15)]
    atac = whole["atac"][np.concatenate([reference[:pairs], query])]
    return Case.of(whole["rna"][reference], atac, pairs, use_rep=EMBEDDINGS)


Cases = dict[str, Callable[[int], Case]]
WITH_GENES: Cases = {
    "marrow": marrow,
    "marrow, mature cells": partial(marrow, only=MATURE),
    "cortex": cortex,
}
SORTED: Cases = {
    "marrow B cells": partial(marrow, only=["B"]),
    "marrow monocytes": partial(marrow, only=["Mono"]),
    "marrow T cells": partial(marrow, only=["CD4 T", "CD8 T"]),
    "astrocytes": partial(cortex, only=["Astro"]),
    "oligodendrocytes": partial(cortex, only=["Oligo"]),
    "layer 6 neurons": partial(cortex, only=["L6"]),
    "interneurons": partial(cortex, only=["Pvalb", "Sst", "CGE", "Npy"]),
}
WITH_A_NEW_TYPE: Cases = {
    "marrow (B progenitors are new)": marrow,
    "mature marrow, reference without B cells": partial(marrow, only=MATURE, lacking=["B", "Plasma"]),
    "cortex, reference without astrocytes": partial(cortex, lacking=["Astro"]),
}
WITH_PAIRS: Cases = {
    "blood, 100 pairs": partial(blood_multiome, pairs=100),
    "blood, 2,083 pairs": partial(blood_multiome, pairs=2083),
    "PBMC, 60 pairs": partial(pbmc, pairs=60),
    "PBMC, 60 pairs, shifted": partial(pbmc, pairs=60, shifted=True),
    "cortex, genes and 300 pairs": partial(cortex, pairs=300),
}
WITHOUT_EVIDENCE: Cases = {
    "blood": blood_lsi,
    "PBMC, balanced": pbmc_balanced,
    "PBMC, halves": partial(halves, name=PBMC),
    "cell lines, halves": partial(halves, name=CELL_LINES),
    "PBMC, shifted": partial(pbmc, shifted=True),
}
