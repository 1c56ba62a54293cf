"""Large inputs for the speed benchmark."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import sparse_dataset, write_elem
from mudata import MuData
from scipy import sparse

GENES = 36_000
PEAKS = 110_000
CLASSES = 10
_PER_CELL = {"rna": 2000, "atac": 8000}


def write_counts(path: Path, n_cells: int, copies: int = 1) -> None:
    """A simulated multiome of the usual width, `copies` times over. `simulated_multiome` is too slow for this size."""
    rng = np.random.default_rng(0)
    programs = rng.normal(size=(CLASSES, GENES)) * (rng.random((CLASSES, GENES)) < 0.1)
    nearest = np.arange(PEAKS) % GENES
    effects = {"rna": programs, "atac": 0.5 * programs[:, nearest] + 0.3 * rng.normal(size=(CLASSES, PEAKS))}
    shares = 1 / np.arange(1, CLASSES + 1)
    classes = rng.choice(CLASSES, n_cells, p=shares / shares.sum())
    obs = pd.DataFrame(
        {"cell_type": pd.Categorical(np.tile(classes, copies).astype(str))},
        index=[f"cell-{row}" for row in range(n_cells * copies)],
    )

    starts = {"rna": 50_000 * np.arange(GENES), "atac": 50_000 * nearest + 1000 * (np.arange(PEAKS) // GENES)}
    places = {name: [f"chr1:{start}-{start + 500}" for start in each] for name, each in starts.items()}
    var = {
        "rna": pd.DataFrame({"interval": places["rna"]}, index=[f"G{row}" for row in range(GENES)]),
        "atac": pd.DataFrame(index=places["atac"]),
    }
    MuData({name: AnnData(obs=obs, var=table) for name, table in var.items()}).write(path)
    with h5py.File(path, "a") as file:
        for name, effect in effects.items():
            rates = np.exp(effect + rng.normal(size=effect.shape[1]))
            blocks = _blocks(
                (rates * _PER_CELL[name] / rates.sum(axis=1, keepdims=True)).astype(np.float32), classes, rng
            )
            counts = sparse.vstack(list(blocks), format="csr")
            write_elem(file["mod"][name], "X", counts)
            for _ in range(copies - 1):
                sparse_dataset(file["mod"][name]["X"]).append(counts)


def _blocks(chances: np.ndarray, classes: np.ndarray, rng: np.random.Generator) -> Iterator[sparse.csr_matrix]:
    for some in np.array_split(classes, -(-len(classes) // 250)):
        depth = rng.lognormal(0, 0.3, (len(some), 1)).astype(np.float32)
        rows, columns = np.divmod(
            np.flatnonzero(rng.random((len(some), chances.shape[1]), np.float32) < depth * chances[some]),
            chances.shape[1],
        )
        counts = rng.integers(1, 4, len(rows)).astype(np.float32)
        yield sparse.csr_matrix(
            (counts, columns, np.searchsorted(rows, np.arange(len(some) + 1))), (len(some), chances.shape[1])
        )
