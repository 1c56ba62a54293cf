"""Joining several inputs on disk, one in memory at a time."""

import gc
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.abc import CSRDataset
from anndata.io import sparse_dataset
from mudata import MuData
from scipy import sparse

from .._genome import joined_features, joined_genes
from .._inputs import FragmentNotes, NoCountsError, find_counts, joined_assays, multimodal
from .._numerics import in_parallel, spans
from ._h5mu import ResultFile

# Small chunks each cost time and memory.
_CHUNK = 2**19
_ROWS = 400


def join_on_disk(readers: Mapping[str, Callable[[], dict[str, AnnData]]], label: str, file: ResultFile) -> MuData:
    """As `pp.concat`, with the counts in the result's `file`. They are written again only if the features differ.

    Each reader gives a sample's `"atac"`, and its `"rna"` if it has any.
    """
    cells: dict[str, dict[str, pd.DataFrame]] = {}
    stores: dict[str, _Rows] = {}
    notes = {}
    genes = []

    def set_aside(name: str) -> pd.DataFrame:
        gc.collect()  # a MuData refers to itself, so Python would let dozens pile up before it freed one
        assays = readers[name]()
        notes[name] = FragmentNotes.of(assays["atac"])
        found = {"atac": find_counts(assays["atac"], name, maybe_log=False)}
        if "rna" in assays:
            with suppress(NoCountsError):
                found["rna"] = find_counts(assays["rna"], name)
                genes.append(found["rna"].var)
        for assay, counts in found.items():
            if assay not in stores:
                stores[assay] = _Rows(file.new_counts(assay))
            cells.setdefault(assay, {})[name] = assays[assay].obs
            for block in counts.read():
                stores[assay].append(block)
        file.check_written()
        return found["atac"].var

    gc.freeze()  # so that those collections skip the libraries' objects
    try:
        features = {"atac": joined_features(map(set_aside, readers), keep_alike=True)}
    finally:
        gc.unfreeze()
    if genes:
        features = {"rna": joined_genes(genes)} | features

    obs = joined_assays(cells, label)
    joined = {}
    for assay, (var, matches) in features.items():
        if matches is not None:
            stores[assay].rewrite(zip(map(len, cells[assay].values()), matches, strict=True))
        joined[assay] = AnnData(stores[assay].finished(len(var)), obs[assay], var)
    file.check_written()
    joined["atac"].uns.update(FragmentNotes.joined(notes, label).uns)
    return multimodal(joined)


class _Rows:
    """A CSR matrix that grows in an HDF5 group."""

    def __init__(self, group: h5py.Group) -> None:
        self.group = group
        self.indptr = [0]
        self.data, self.indices = (
            group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(_CHUNK,), fill_time="never")
            for name, kind in (("data", np.float32), ("indices", np.int32))
        )

    def append(self, block: sparse.csr_matrix) -> None:
        start = self.indptr[-1]
        end = self.indptr[-1] + block.nnz
        for part, values in ((self.data, block.data), (self.indices, block.indices)):
            part.resize((max(end, len(part)),))
            part[start:end] = values
        self.indptr += (start + block.indptr[1:].astype(np.int64)).tolist()

    def rewrite(self, samples: Iterable[tuple[int, sparse.csr_matrix]]) -> None:
        """Sum each sample's rows through its matches. In place, since that never adds an entry."""
        before = np.array(self.indptr)
        self.indptr = [0]
        first = 0

        def matched(match: sparse.csr_matrix, indptr: np.ndarray) -> sparse.csr_matrix:
            span = slice(indptr[0], indptr[-1])
            entries = self.data[span], match.indices[self.indices[span]], indptr - indptr[0]
            block = sparse.csr_matrix(entries, (len(indptr) - 1, match.shape[1]))
            block.sum_duplicates()
            return block

        for n_cells, match in samples:
            parts = [before[first + span.start : first + span.stop + 1] for span in spans(n_cells, _ROWS)]
            for block in in_parallel(partial(matched, match), parts):
                self.append(block)
            first += n_cells

    def finished(self, n_features: int) -> CSRDataset:
        for part in (self.data, self.indices):
            part.resize((self.indptr[-1],))
        self.group["indptr"] = np.array(self.indptr, np.int32 if self.indptr[-1] < 2**31 else np.int64)
        shape = len(self.indptr) - 1, n_features
        self.group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": shape})
        return sparse_dataset(self.group)
