"""Writing `aligned.h5mu` so that plain mudata opens it, whatever the input was."""

import math
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata.abc import CSCDataset, CSRDataset
from anndata.io import write_elem
from mudata import MuData, write_h5mu

from .._files import GuardedFile
from .._inputs import as_labels, is_on_disk
from .._numerics import spans

_PIECE = 2**21


def write_all_but_counts(mdata: MuData, path: Path) -> dict[str, Any]:
    """Takes the matrices out of the object, and gives them by their place in the file."""
    _make_savable(mdata)
    counts = {}
    for name, adata in mdata.mod.items():
        for slot in ("layers", "obsm"):
            entries = getattr(adata, slot)
            for key in [key for key, matrix in entries.items() if key is not None and is_on_disk(matrix)]:
                counts[f"mod/{name}/{slot}/{key}"] = entries.pop(key)
        if adata.X is not None:
            counts[f"mod/{name}/X"], adata.X = adata.X, None
    with anndata.settings.override(allow_write_nullable_strings=True), GuardedFile(path, "w+") as file:
        write_h5mu(file, mdata)
    return counts


def write_counts(counts: dict[str, Any], path: Path) -> None:
    """Those on disk go across in pieces. HDF5's own copy would keep a compression that not every reader has."""
    with GuardedFile(path, "r+") as guarded, h5py.File(guarded, "r+") as file:
        for place, matrix in counts.items():
            file.pop(place, None)
            if isinstance(matrix, CSRDataset | CSCDataset):
                marks = {"encoding-type": f"{matrix.format}_matrix", "encoding-version": "0.1.0", "shape": matrix.shape}
                group = file.create_group(place)
                group.attrs.update(marks)
                # SciPy wants one type for both kinds of index.
                index = np.result_type(matrix.group["indices"].dtype, matrix.group["indptr"].dtype)
                for part, kind in {"data": matrix.dtype, "indices": index, "indptr": index}.items():
                    _copy(matrix.group[part], group, part, kind)
            elif is_on_disk(matrix):
                _copy(matrix, file, place, matrix.dtype).attrs.update(
                    {"encoding-type": "array", "encoding-version": "0.2.0"}
                )
            else:
                parent, _, name = place.rpartition("/")
                write_elem(file[parent], name, matrix)
    # Windows cannot replace a file that is open, and the input may be the last run's output.
    for part in (getattr(matrix, "group", matrix) for matrix in counts.values()):
        if isinstance(part, h5py.HLObject) and part:
            part.file.close()


def _copy(source: Any, group: h5py.Group, name: str, kind: np.dtype) -> h5py.Dataset:
    target = group.create_dataset(name, source.shape, kind)
    for span in spans(source.shape[0], _PIECE // max(math.prod(source.shape[1:]), 1)):
        target[span] = source[span]
    return target


def _make_savable(mdata: MuData) -> None:
    """Older files can hold names and columns that anndata no longer writes, which must not cost a finished run."""

    def savable(name: object) -> str:
        return "index_" if name == "_index" else str(name).replace("/", "_")

    def rename_keys(mapping: Any) -> None:
        for key, value in list(mapping.items()):
            if isinstance(value, dict):
                rename_keys(value)
            elif isinstance(value, pd.DataFrame):
                value.columns = value.columns.map(savable)
            if key is not None and savable(key) != key:
                mapping[savable(key)] = mapping.pop(key)

    for part in (mdata, *mdata.mod.values()):
        raw = getattr(part, "raw", None)
        for table in (part.obs, part.var, *([] if raw is None else [raw.var])):
            table.columns = table.columns.map(savable)
            for name, column in table.items():
                if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) != "string":
                    table[name] = as_labels(column)
        for slot in ("obsm", "varm", "obsp", "varp", "uns", "layers"):
            rename_keys(getattr(part, slot, None) or {})
