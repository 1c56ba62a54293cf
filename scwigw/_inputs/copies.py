"""Copies of objects whose matrices lie on disk."""

from copy import deepcopy
from typing import Any

import h5py
import zarr
from anndata import AnnData
from anndata.abc import CSCDataset, CSRDataset
from mudata import MuData

from .modalities import multimodal


def is_on_disk(matrix: Any) -> bool:
    return isinstance(matrix, CSRDataset | CSCDataset | h5py.Dataset | zarr.Array)


def copied(data: Any) -> Any:
    """As `.copy()`, which fails on the matrices of a lazy read. The copy shares those, since nothing writes to them."""
    parts = data.mod if isinstance(data, MuData) else {"": data}
    if not any(is_on_disk(each) for part in parts.values() if not part.is_view for each in _matrices(part)):
        return data.copy()
    if isinstance(data, AnnData):
        raw = (
            None
            if data.raw is None
            else {"X": _own(data.raw.X), "var": data.raw.var.copy(), "varm": _slot(data.raw.varm)}
        )
        slots = {name: _slot(getattr(data, name)) for name in ("layers", "obsm", "varm", "obsp", "varp")}
        return AnnData(_own(data.X), data.obs.copy(), data.var.copy(), deepcopy(data.uns), raw=raw, **slots)
    copy = multimodal({name: copied(part) for name, part in parts.items()}, data.axis)
    if copy.obs_names.equals(data.obs_names) and copy.var_names.equals(data.var_names):
        copy.obs = data.obs.copy()
        copy.var = data.var.copy()
        for name in ("obsm", "varm", "obsp", "varp"):
            getattr(copy, name).update(_slot(getattr(data, name)))
    copy.uns.update(deepcopy(dict(data.uns)))
    return copy


def _matrices(adata: AnnData) -> list[Any]:
    return [adata.X, None if adata.raw is None else adata.raw.X, *adata.layers.values(), *adata.obsm.values()]


def _slot(entries: Any) -> dict[str, Any]:
    return {name: _own(value) for name, value in entries.items() if name is not None}


def _own(matrix: Any) -> Any:
    return matrix if matrix is None or is_on_disk(matrix) else matrix.copy()
