"""The files that Cell Ranger writes beside a matrix."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._utils.messages import log
from .._utils.opening import open_hdf5
from .._utils.tables import column_named, read_table
from ._cell_lists import CELL_FLAGS, read_barcodes, read_cell_list, read_metrics
from ._folders import files_of, is_table, sample_in

#: Cell Ranger's name for a matrix, after "filtered" or "raw".
MATRIX = r"_(?:feature|peak|gene)_bc_matri(?:x|ces)(?:_h5|_mex)?"
# Some of a sample's files have these words, and others do not.
_OPTIONAL = r"atac|sort(ed)?"
_SAMPLE_TITLES = ("sample_id", "library_id")
_METRICS = r"per_barcode_metrics|singlecell"


@dataclass(frozen=True)
class SideFiles:
    folder: Path
    #: As `sample_in` gives it.
    sample: str

    @classmethod
    def of(cls, path: Path, role: str) -> "SideFiles":
        return cls(path.parent, sample_in(path, f"{role}|{_OPTIONAL}"))

    def _all(self, role: str) -> list[Path]:
        return files_of(self.sample, self.folder, role, _OPTIONAL)

    def _table(self, role: str) -> Path | None:
        return next(filter(is_table, self._all(role)), None)

    def fragments(self) -> Path | None:
        return self._table("fragments")

    def metrics(self, barcodes: pd.Index) -> pd.DataFrame:
        path = self._table(_METRICS)
        return read_metrics(path, barcodes) if path else pd.DataFrame(index=barcodes)

    def cell_list(self) -> Any:
        """The barcodes that the sample's pipeline called cells, if any of its files says."""
        if (path := self._table(_METRICS)) and (flagged := read_cell_list(path)) is not None:
            return flagged
        if listing := self._filtered_barcodes():
            return listing
        return read_barcodes(path) if (path := self._table("(filtered_|cell_?)?barcodes")) else None

    def _filtered_barcodes(self) -> list[str]:
        if path := self._table(rf"filtered{MATRIX}[._-]?barcodes"):
            return read_barcodes(path)
        for path in self._all(f"filtered{MATRIX}"):
            if path.is_dir() and (lists := sorted(path.rglob("barcodes.tsv*"))):
                return [barcode for each in lists for barcode in read_barcodes(each)]
            if path.suffix == ".h5":
                with open_hdf5(path) as file:
                    if "matrix/barcodes" in file:
                        return file["matrix/barcodes"].asstr()[:].tolist()
        return []

    def called_cells(self, barcodes: pd.Index, metrics: pd.DataFrame, matrix: str) -> np.ndarray:
        """Which barcodes of a raw matrix are cells, by the metrics or else by the filtered matrix's barcodes."""
        flags = metrics.filter(regex=CELL_FLAGS)
        if flags.shape[1]:
            cells = (flags > 0).any(axis=1).to_numpy()
        elif listing := self._filtered_barcodes():
            cells = barcodes.isin(listing)
        else:
            warnings.warn(
                f"{matrix} is a raw matrix, mostly of empty droplets, and no table beside it says which barcodes are "
                "cells. Use the filtered matrix, or remove the empty ones first.",
                stacklevel=1,
            )
            return np.ones(len(barcodes), bool)
        log.info(f"{matrix}: {cells.sum():,} of its {len(cells):,} barcodes are cells.")
        return cells

    def samples(self, barcodes: pd.Index) -> pd.Categorical | None:
        """Cell Ranger aggr numbers its samples in the barcodes' suffixes, in the order of its table."""
        suffixes = pd.Series(barcodes, dtype=object).str.extract(r"^[ACGT]+-(\d{1,4})$", expand=False)
        if suffixes.isna().any() or suffixes.nunique() < 2:
            return None
        samples = pd.Categorical(suffixes.astype(int))
        names = self._sample_names()
        fit = names is not None and names.is_unique and samples.categories.isin(range(1, len(names) + 1)).all()
        return samples.rename_categories(lambda number: names.iloc[number - 1] if fit else str(number))

    def _sample_names(self) -> Any:
        # Cell Ranger's aggr for RNA keeps its table one folder above the matrix.
        for folder in (self.folder, self.folder.parent):
            if path := SideFiles(folder, self.sample)._table("aggr(egation(_csv)?)?$"):
                try:
                    return column_named(read_table(path, _SAMPLE_TITLES), _SAMPLE_TITLES)
                except ValueError as error:
                    log.info(f"{path.name} could not be read ({error}), so the samples are numbered.")
        return None

    def peak_annotation(self) -> pd.DataFrame | None:
        """In muon's layout: a row for each peak and gene, indexed by the gene."""
        if (path := self._table("peak_annotation")) is None:
            return None
        try:
            return _read_peak_annotation(path)
        except (KeyError, ValueError) as error:
            log.info(f"{path.name} could not be read ({error}), so peaks are linked to genes without it.")
            return None


def _read_peak_annotation(path: Path) -> pd.DataFrame:
    table = read_table(path, ("gene",))
    if "peak" in table:
        peaks = table["peak"].str.replace(r"_(\d+)_(\d+)$", r":\1-\2", regex=True)
    else:
        peaks = table["chrom"] + ":" + table["start"] + "-" + table["end"]
    # Cell Ranger ATAC 1 joins a peak's genes with semicolons.
    lists = {name: table[name].str.split(";") for name in ("gene", "distance", "peak_type")}
    table = pd.DataFrame({"peak": peaks, **lists}).explode(list(lists))
    return table.assign(distance=pd.to_numeric(table["distance"], errors="coerce")).set_index("gene")
