"""One reader for every format that scwigw takes."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import anndata
import h5py
import mudata
import zarr
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset
from mudata import MuData

from .._inputs import multimodal
from ._tenx import read_cell_ranger

_SMALL_PARTS = ("obs", "var", "uns", "obsm", "varm", "obsp", "varp")


def read(path: str | PathLike[str], *, lazy: bool = False) -> AnnData | MuData:
    """Read an h5mu, h5ad or zarr store, or Cell Ranger output.

    With `lazy`, the matrices of a store (`.X`, layers and `.raw`) stay on disk, and scwigw reads them in chunks.
    The store is never written to. Cell Ranger output is always read into memory.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}; check the path.")
    is_zarr = (path / "zarr.json").exists() or (path / ".zgroup").exists()
    if path.is_dir() and not is_zarr:
        return read_cell_ranger(path)
    try:
        store: Any = zarr.open_group(path, mode="r") if is_zarr else h5py.File(path, "r")
        multimodal, annotated = "mod" in store, "obs" in store
        # mudata 0.4 cannot read the files of early muon, whose modalities do not say what they are.
        early = multimodal and any("encoding-type" not in store["mod"][name].attrs for name in store["mod"])
        if annotated and (lazy or early):
            matrix = _on_disk if lazy else read_elem
            return _mudata(store, matrix) if multimodal else _anndata(store, matrix)
        if not is_zarr:
            store.close()
        if multimodal:
            return mudata.read_zarr(str(path)) if is_zarr else mudata.read_h5mu(path)
        if annotated:
            return anndata.read_zarr(path) if is_zarr else anndata.read_h5ad(path)
    except (OSError, KeyError) as error:
        raise ValueError(
            f"{path.name} is cut off, or is not h5mu, h5ad, zarr or Cell Ranger output ({error})."
        ) from None
    return read_cell_ranger(path)


def _on_disk(element: Any) -> Any:
    return sparse_dataset(element) if isinstance(element, h5py.Group | zarr.Group) else element


def _anndata(group: Any, matrix: Callable[[Any], Any]) -> AnnData:
    parts = {name: read_elem(group[name]) for name in _SMALL_PARTS if name in group}
    if "X" in group:
        parts["X"] = matrix(group["X"])
    if "layers" in group:
        parts["layers"] = {name: matrix(group["layers"][name]) for name in group["layers"]}
    if "raw" in group and isinstance(group["raw"], h5py.Group | zarr.Group):
        parts["raw"] = {"X": matrix(group["raw"]["X"]), "var": read_elem(group["raw"]["var"])}
    return AnnData(**parts)


def _mudata(store: Any, matrix: Callable[[Any], Any]) -> MuData:
    order = store["mod"].attrs.get("mod-order", list(store["mod"]))
    mdata = multimodal({str(name): _anndata(store["mod"][name], matrix) for name in order})
    obs = read_elem(store["obs"])
    if not (obs.index.is_unique and mdata.obs_names.is_unique):
        return mdata  # align names the duplicates
    rows = obs.index.get_indexer(mdata.obs_names)
    mdata.obs = obs.iloc[rows]
    parts: dict[str, Any] = {name: read_elem(store[name]) if name in store else {} for name in ("uns", "obsm", "obsp")}
    mdata.uns.update(parts["uns"])
    mdata.obsm.update(
        {key: getattr(value, "iloc", value)[rows] for key, value in parts["obsm"].items() if key not in mdata.mod}
    )
    mdata.obsp.update({key: value[rows][:, rows] for key, value in parts["obsp"].items()})
    return mdata
