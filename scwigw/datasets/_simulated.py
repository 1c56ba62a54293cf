"""A simulated multiome, so that everything can be tried offline."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._data.objects import multimodal
from .._utils.threads import spans

_GENE_SPACING = 100_000
_GENE_LENGTH = 20_000
_PEAK_LENGTH = 500
_CHROMOSOMES = 5


def simulated_multiome(
    n_cells: int = 2000, *, n_genes: int = 1000, n_peaks: int = 4000, n_classes: int = 6, random_state: int = 0
) -> MuData:
    """Simulated paired RNA and ATAC counts. No real cell is in them.

    Classes of uneven size come in related pairs, each with a gradient inside. A peak inside a gene partly
    follows its expression, and the cells differ in depth. Both modalities have `.obs["cell_type"]` and
    `.obs["pseudotime"]`; genes and peaks have coordinates in `.var["interval"]`.

    Parameters
    ----------
    n_cells, n_genes, n_peaks
        The size of the data.
    n_classes
        The number of cell types.
    random_state
        The same seed gives the same counts.

    Examples
    --------
    >>> simulated_multiome(100)["atac"].shape
    (100, 4000)
    """
    if not (2 <= n_classes <= n_cells and min(n_genes, n_peaks) >= 1):
        raise ValueError("There must be at least two cell types, a cell for each, and a gene and a peak.")
    rng = np.random.default_rng(random_state)
    shares = 1 / (1 + np.arange(n_classes))
    classes = rng.permutation(
        np.r_[np.arange(n_classes), rng.choice(n_classes, n_cells - n_classes, p=shares / shares.sum())]
    )
    pseudotime = rng.random(n_cells)
    states = np.column_stack([np.eye(n_classes)[classes], np.eye(n_classes)[classes // 2], 1.5 * (pseudotime - 0.5)])

    def programs(features: int) -> np.ndarray:
        return rng.normal(size=(states.shape[1], features)) * (rng.random((states.shape[1], features)) < 0.2)

    nearest = np.arange(n_peaks) % n_genes
    slot = np.arange(n_peaks) // n_genes
    gene_chrom = np.arange(n_genes) % _CHROMOSOMES + 1
    gene_start = (np.arange(n_genes) // _CHROMOSOMES + 1) * _GENE_SPACING
    peak_offset = slot * ((_GENE_SPACING // 2) // (slot.max() + 1))
    gene_programs = programs(n_genes)
    peak_programs = 0.7 * gene_programs[:, nearest] * (peak_offset < _GENE_LENGTH) + 0.7 * programs(n_peaks)

    names = [f"Type {code + 1}" for code in range(n_classes)]
    obs = pd.DataFrame(
        {"cell_type": pd.Categorical.from_codes(classes, pd.Index(names, dtype=object)), "pseudotime": pseudotime},
        index=pd.Index([f"simulated-{cell}" for cell in range(n_cells)], dtype=object),
    )
    genes = _intervals(gene_chrom, gene_start, _GENE_LENGTH)
    peaks = _intervals(gene_chrom[nearest], gene_start[nearest] + peak_offset, _PEAK_LENGTH)
    symbols = pd.Index([f"SIM{gene + 1}" for gene in range(n_genes)], dtype=object)
    rna = AnnData(_counts(states, gene_programs, 0.8, rng), obs, pd.DataFrame({"interval": genes}, index=symbols))
    atac = AnnData(
        _counts(states, peak_programs, 0.12, rng), obs.copy(), pd.DataFrame({"interval": peaks}, index=peaks)
    )
    mdata = multimodal({"rna": rna, "atac": atac})
    mdata.uns["simulated"] = (
        "These counts are simulated by scwigw.datasets.simulated_multiome; no real cell is in them."
    )
    return mdata


def _intervals(chroms: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    return np.array(
        [f"chr{chrom}:{start}-{start + length}" for chrom, start in zip(chroms, starts, strict=True)], object
    )


def _counts(states: np.ndarray, programs: np.ndarray, mean: float, rng: np.random.Generator) -> sparse.csr_matrix:
    baseline = rng.normal(0, 0.8, programs.shape[1])
    blocks = []
    for span in spans(len(states), 500):
        rates = np.exp(baseline + states[span] @ programs)
        rates *= mean * rng.lognormal(0, 0.5, (len(rates), 1)) / rates.mean(axis=1, keepdims=True)
        blocks.append(sparse.csr_matrix(rng.poisson(rates), dtype=np.float32))
    return sparse.vstack(blocks, format="csr")
