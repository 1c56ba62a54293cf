"""The files that Cell Ranger writes beside a matrix."""

import glob
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._files import PACKED, open_hdf5
from .._inputs import column_named, plain, read_cells, read_lines, with_header
from .._messages import log
from ._metrics import CELL_FLAGS, read_cell_list, read_metrics


@dataclass(frozen=True)
class SideFiles:
    folder: Path
    prefix: str

    def find(self, *names: str) -> Path | None:
        # GEO's names may or may not keep Cell Ranger ARC's "atac_".
        prefixes = self.prefix, self.prefix.removesuffix("atac_")
        paths = (self.folder / f"{prefix}{name}{end}" for prefix in prefixes for name in names for end in ("", *PACKED))
        return next((path for path in paths if path.is_file()), None)

    def fragments(self) -> Path | None:
        return self.find("atac_fragments.tsv", "fragments.tsv", "fragments.bed")

    def metrics(self, barcodes: pd.Index) -> pd.DataFrame:
        path = self.find("per_barcode_metrics.csv", "singlecell.csv")
        return read_metrics(path, barcodes) if path else pd.DataFrame(index=barcodes)

    def cell_list(self) -> Any:
        """The barcodes that Cell Ranger called cells, if any of its files says."""
        path = self.find("per_barcode_metrics.csv", "singlecell.csv")
        flagged = read_cell_list(path) if path else None
        return self._filtered_barcodes() or None if flagged is None else flagged

    def _filtered_barcodes(self) -> list[str]:
        matrices = f"{glob.escape(self.prefix.removesuffix('atac_'))}filtered_*_bc_matri*"
        patterns = f"{matrices}/**/barcodes.tsv*", f"{matrices}barcodes.tsv*"
        if lists := sorted(path for pattern in patterns for path in self.folder.glob(pattern)):
            return [line for path in lists for line in read_lines(path)]
        for path in self.folder.glob(f"{matrices}.h5"):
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
        samples, names = pd.Categorical(suffixes.astype(int)), self._sample_names()
        fit = names is not None and names.is_unique and samples.categories.isin(range(1, len(names) + 1)).all()
        return samples.rename_categories(lambda number: names.iloc[number - 1] if fit else str(number))

    def _sample_names(self) -> Any:
        # Cell Ranger's aggr for RNA keeps its table one folder above the matrix.
        for folder in (self.folder, self.folder.parent):
            if path := SideFiles(folder, self.prefix).find("aggregation_csv.csv", "aggregation.csv", "aggr.csv"):
                try:
                    cells = read_cells(path)
                    return column_named(with_header(cells, cells.index[0]), ("sample_id", "library_id"))
                except ValueError as error:
                    log.info(f"{path.name} could not be read ({error}), so the samples are numbered.")
        return None

    def peak_annotation(self) -> pd.DataFrame | None:
        """In muon's layout: a row for each peak and gene, indexed by the gene."""
        if (path := self.find("atac_peak_annotation.tsv", "peak_annotation.tsv")) is None:
            return None
        try:
            return _read_peak_annotation(path)
        except (KeyError, ValueError) as error:
            log.info(f"{path.name} could not be read ({error}), so peaks are linked to genes without it.")
            return None


def _read_peak_annotation(path: Path) -> pd.DataFrame:
    cells = read_cells(path)
    table = with_header(cells, cells.map(plain).eq("gene").any(axis=1).idxmax()).rename(columns=plain)
    if "peak" in table:
        peaks = table["peak"].str.replace(r"_(\d+)_(\d+)$", r":\1-\2", regex=True)
    else:
        peaks = table["chrom"] + ":" + table["start"] + "-" + table["end"]
    # Cell Ranger ATAC 1 joins a peak's genes with semicolons.
    lists = {name: table[name].str.split(";") for name in ("gene", "distance", "peak_type")}
    table = pd.DataFrame({"peak": peaks, **lists}).explode(list(lists))
    return table.assign(distance=pd.to_numeric(table["distance"], errors="coerce")).set_index("gene")
