"""Joining several inputs on disk, one in memory at a time."""

import gc
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.abc import CSRDataset
from anndata.io import sparse_dataset
from scipy import sparse

from .._genome import joined_features
from .._inputs import FragmentNotes, find_counts, joined_cells
from .._numerics import in_parallel, spans
from ._h5mu import ResultFile

# Small chunks each cost time and memory.
_CHUNK, _ROWS = 2**19, 400


def join_on_disk(readers: Mapping[str, Callable[[], AnnData]], label: str, file: ResultFile) -> AnnData:
    """As `pp.concat`, with the counts in the result's `file`. They are written again only if the features differ."""
    cells, notes, store = {}, {}, _Rows(file.new_counts("atac"))

    def set_aside(name: str) -> pd.DataFrame:
        gc.collect()  # a MuData refers to itself, so Python would let dozens pile up before it freed one
        adata = readers[name]()
        counts, cells[name] = find_counts(adata, name, maybe_log=False), adata.obs
        notes[name] = FragmentNotes.of(adata)
        for block in counts.read():
            store.append(block)
        file.check_written()
        return counts.var

    gc.freeze()  # so that those collections skip the libraries' objects
    try:
        var, matches = joined_features(map(set_aside, readers), keep_alike=True)
    finally:
        gc.unfreeze()
    if matches is not None:
        store.rewrite(zip(map(len, cells.values()), matches, strict=True))
    counts = store.finished(len(var))
    file.check_written()
    return AnnData(counts, joined_cells(cells, label), var, FragmentNotes.joined(notes, label).uns)


class _Rows:
    """A CSR matrix that grows in an HDF5 group."""

    def __init__(self, group: h5py.Group) -> None:
        self.group, self.indptr = group, [0]
        self.data, self.indices = (
            group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(_CHUNK,), fill_time="never")
            for name, kind in (("data", np.float32), ("indices", np.int32))
        )

    def append(self, block: sparse.csr_matrix) -> None:
        start, end = self.indptr[-1], self.indptr[-1] + block.nnz
        for part, values in ((self.data, block.data), (self.indices, block.indices)):
            part.resize((max(end, len(part)),))
            part[start:end] = values
        self.indptr += (start + block.indptr[1:].astype(np.int64)).tolist()

    def rewrite(self, samples: Iterable[tuple[int, sparse.csr_matrix]]) -> None:
        """Sum each sample's rows through its matches. In place, since that never adds an entry."""
        before, self.indptr, first = np.array(self.indptr), [0], 0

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
