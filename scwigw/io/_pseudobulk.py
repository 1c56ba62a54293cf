"""The counts of each sample and cell type on one set of peaks."""

from collections.abc import Sequence
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
from anndata import AnnData
from anndata.io import write_elem
from pyarrow import csv

from .._files import new_hdf5
from .._fragments import Sample, peak_names, sum_in_peaks
from .._genome import overlap_groups
from .._handover import Groups, safe_names
from ._barcodes import no_formulas, write_labels

COUNT_FILES = ("counts.h5ad", "counts.csv", "counts_columns.csv")


def count_groups(groups: Groups, samples: pd.Categorical, files: Sequence[Sample], peaks: pd.DataFrame) -> AnnData:
    """The `peaks` that overlap are merged. A sample without cells of a group gets no row of false zeros."""
    kept = groups.labels.codes >= 0
    rows = np.full(len(samples), -1)
    pairs = np.column_stack([samples.codes, groups.labels.codes])[kept]
    pairs, inverse, sizes = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    rows[kept] = inverse.ravel()
    parts = {"sample": samples.categories, "label": groups.names}
    columns = {name: pd.Categorical.from_codes(pairs[:, place], parts[name]) for place, name in enumerate(parts)}
    stems = [safe_names(names) for names in parts.values()]
    names = pd.Index([f"{stems[0][sample]}.{stems[1][label]}" for sample, label in pairs], dtype=object)

    if len(peaks):
        merging = {"chrom": "first", "spelled": "first", "start": "min", "end": "max"}
        peaks = peaks.groupby(overlap_groups(peaks)).agg(merging)
    counts = np.zeros((len(pairs), len(peaks)), np.int32)
    totals = np.zeros(len(pairs) + 1, np.int64)
    for file, cells in zip(files, groups.rows, strict=True):
        sum_in_peaks(file, peaks, rows[cells], counts)
        np.add.at(totals, rows[cells], file.totals)
    obs = pd.DataFrame(columns | {"cells": sizes, "fragments": totals[:-1]}, names)
    return AnnData(counts, obs, pd.DataFrame(index=peak_names(peaks)))


def write_counts(folder: Path, counts: AnnData) -> None:
    """For R the peaks are the rows, as DESeq2 and edgeR take them."""
    store, table, columns = (folder / name for name in COUNT_FILES)
    with anndata.settings.override(allow_write_nullable_strings=True), new_hdf5(store) as file:
        write_elem(file, "/", counts)
    peaks = pa.array(no_formulas(counts.var_names.to_series()).to_numpy(object), pa.string())
    with table.open("wb") as text:
        csv.write_csv(pa.table([peaks, *counts.X], ["peak", *counts.obs_names]), text)
    write_labels(columns, counts.obs.reset_index(names="column"))
