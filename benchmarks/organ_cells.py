"""Simulated ATAC cells of full depth, drawn on the real peak sets of an organ's cell types, and its real reference."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from anndata import AnnData, read_h5ad
from scipy import sparse

from .cases import Case
from .common import data_folder

_PEAKS = 150_000
_CELLS = 2500
_DEPTH = 4000
#: A closed peak's rate against an open one's, and the most of a cell's fragments that are the sample's background.
_CLOSED = 0.1
_MOST_AMBIENT = 0.3


@dataclass(frozen=True)
class Organ:
    """A table of organs.toml."""

    reference: str
    types: dict[str, str]
    distinct: str
    relative: str | None = None
    foreign: dict[str, Any] = field(default_factory=dict)
    peaks: str = "catlas.npz"

    @property
    def has_cells(self) -> bool:
        return self.reference.endswith(".h5ad")

    def is_right(self, truth: np.ndarray, labels: np.ndarray) -> np.ndarray:
        fits = {name: pd.Series(labels).str.contains(pattern).to_numpy() for name, pattern in self.types.items()}
        return np.any([fit & (truth == name) for name, fit in fits.items()], axis=0)

    def rna(self) -> AnnData:
        return read_reference(data_folder() / "organs" / self.reference)

    def case(self, seed: int, rna: AnnData | None = None) -> Case:
        """The organ's query, against its own reference or against `rna`."""
        atac, genes = self.query(seed)
        return Case.of(self.rna() if rna is None else rna, atac, genes=genes)

    def query(
        self, seed: int, n_cells: int = _CELLS, depth: int = _DEPTH, *, silencing: bool = False
    ) -> tuple[AnnData, Path]:
        """Simulated cells, and the file of their genome's genes. A `silencing` mark lies on the closed peaks."""
        rng = np.random.default_rng(seed)
        with np.load(data_folder() / "organs" / self.peaks) as file:
            peaks = pd.DataFrame({column: file[column] for column in ("chrom", "start", "end", "breadth")})
            called = pd.DataFrame(np.unpackbits(file["open"], axis=1, count=len(peaks)).T, columns=file["types"])
            build = str(file["build"])
        called = called[list(self.types)]
        peaks = peaks[called.any(axis=1)].sample(frac=1, random_state=rng).head(_PEAKS).sort_index()
        # Peaks that many cell types share are stronger.
        covered = silencing != called.loc[peaks.index].to_numpy().T
        rates = np.maximum(covered, _CLOSED) * rng.lognormal(1.5 * peaks["breadth"], 0.5)
        rates *= rng.lognormal(0, 0.2, rates.shape)
        parts = [_draw_cells(rates, min(_CELLS, n_cells - done), depth, rng) for done in range(0, n_cells, _CELLS)]
        counts = sparse.vstack([part[0] for part in parts])
        cell_types = np.concatenate([part[1] for part in parts])
        names = peaks["chrom"] + ":" + peaks["start"].astype(str) + "-" + peaks["end"].astype(str)
        obs = pd.DataFrame({"cell_type": called.columns[cell_types]}).rename(index=str)
        atac = AnnData(counts, obs, pd.DataFrame(index=names.to_numpy(object)))
        return atac, data_folder() / f"{build}_genes.bed"


def read_reference(path: Path) -> AnnData:
    """Its cells, or a row for each cell type of a table of means."""
    if path.suffix == ".h5ad":
        return read_h5ad(path)
    table = rdata.read_rda(path)["profile_matrix"]
    table = (table if isinstance(table, pd.DataFrame) else table.to_pandas()).rename(index=str, columns=str)
    names = table.columns.to_numpy(object)
    return AnnData(table.T.to_numpy(float), pd.DataFrame({"cell_type": names}, names), pd.DataFrame(index=table.index))


def _draw_cells(
    rates: np.ndarray, n_cells: int, depth: int, rng: np.random.Generator
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Cells by open peaks, and each cell's row of `rates`. Earlier rows are commoner."""
    rates = rates / rates.sum(axis=1, keepdims=True)
    proportions = 1 / (1.5 + np.arange(len(rates)))
    proportions /= proportions.sum()
    cell_types = rng.choice(len(rates), n_cells, p=proportions)
    depths = rng.lognormal(np.log(depth), 0.5, n_cells)
    owners = np.repeat(np.arange(n_cells), depths.astype(int))
    # A fragment of the background comes from some other cell of the sample.
    ambient = rng.random(len(owners)) < rng.uniform(0, _MOST_AMBIENT, n_cells)[owners]
    origins = np.where(ambient, rng.choice(len(rates), len(owners), p=proportions), cell_types[owners])
    places = np.empty(len(owners), int)
    for code, row in enumerate(rates):
        places[origins == code] = rng.choice(len(row), np.count_nonzero(origins == code), p=row)
    counts = sparse.csr_matrix((np.ones(len(owners), np.float32), (owners, places)), (n_cells, rates.shape[1]))
    return counts.sign(), cell_types


_TABLES = tomllib.loads(Path(__file__).with_name("organs.toml").read_text(encoding="utf-8"))
ORGANS = {name: Organ(**table) for name, table in _TABLES.items()}
