"""Joining several inputs on disk, one in memory at a time."""

import gc
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import starmap
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import sparse_dataset, write_elem
from scipy import sparse

from .._genome import joined_features
from .._inputs import find_counts, joined_cells

# Cell Ranger gives these names to the output of every sample.
_NO_NAME = re.compile(r"outs|matrix|(filtered|raw)_\w+_matrix")
# h5py would size the chunks by the empty matrix, down to one value each, and each chunk costs time and memory.
_CHUNK = 2**14


def sample_names(paths: Sequence[Path]) -> list[str]:
    """Each path's own name, or else the nearest folder above that tells the samples apart."""
    parts = [
        [
            part
            for part in (
                path.absolute().stem if path.is_file() else path.resolve().name,
                *path.resolve().parent.parts[::-1],
            )
            if not _NO_NAME.fullmatch(part)
        ]
        for path in paths
    ]
    for names in zip(*parts, strict=False):
        if len(set(names)) == len(paths):
            return list(names)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("An input is given twice; name each sample once.")
    return [f"{each[0]}_{number}" for number, each in enumerate(parts, 1)]


def join_on_disk(readers: Mapping[str, Callable[[], AnnData]], label: str, file: h5py.File) -> AnnData:
    """As `pp.concat`, with the counts in `file`."""
    cells = {}

    def set_aside(number: int, name: str) -> pd.DataFrame:
        gc.collect()  # a MuData refers to itself, so Python would let dozens pile up before it freed one
        adata = readers[name]()
        counts, cells[name] = find_counts(adata, name, maybe_log=False), adata.obs
        write_elem(file, str(number), sparse.vstack(counts.read(), format="csr"))
        return counts.var

    var, matches = joined_features(starmap(set_aside, enumerate(readers)))
    empty = sparse.csr_matrix((0, len(var)), dtype=np.float32)
    if sum(len(sample["data"]) for sample in file.values()) >= 2**31:
        empty.indices, empty.indptr = empty.indices.astype(np.int64), empty.indptr.astype(np.int64)
    write_elem(file, "X", empty, dataset_kwargs={"chunks": (_CHUNK,)})
    for number, match in enumerate(matches):
        sparse_dataset(file["X"]).append(sparse.csr_matrix(sparse_dataset(file[str(number)]).to_memory() @ match))
        del file[str(number)]
    return AnnData(sparse_dataset(file["X"]), joined_cells(cells, label), var)
