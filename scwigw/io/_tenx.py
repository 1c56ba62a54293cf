"""Cell Ranger ARC and Cell Ranger ATAC output."""

import re
import warnings
from os import PathLike
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse
from scipy.io import mmread

from .._inputs import multimodal
from .._messages import listed, log
from ._barcodes import read_metrics

_MODALITIES = {"rna": "Gene Expression", "atac": "Peaks"}
_MATRIX = re.compile(r"(.*?)(?:filtered|raw)_(?:feature|peak)_bc_matrix(?:\.h5)?")


def read_10x_arc(path: str | PathLike[str]) -> MuData:
    """Read Cell Ranger ARC or ATAC output: the h5 file, the mtx folder or the `outs` folder.

    File names may carry a sample prefix. Where they lie beside the matrix, the barcode metrics
    (`per_barcode_metrics.csv` or `singlecell.csv`) go to the ATAC `.obs`, and the peak annotation to its `.uns`.

    Returns
    -------
    The modalities `"rna"` and `"atac"`, or `"atac"` alone.
    """
    mdata = read_cell_ranger(Path(path))
    if "atac" not in mdata.mod:
        raise ValueError(f"{Path(path).name} holds genes but no peaks; use the output of Cell Ranger ARC or ATAC.")
    return mdata


def read_cell_ranger(path: Path) -> MuData:
    matrix, prefix = _find_matrix(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = _read_mtx(matrix) if ".mtx" in matrix.suffixes else _read_h5(matrix)
    adata.var_names_make_unique()
    kinds = adata.var["feature_types"]
    modalities = {name: adata[:, kinds == kind].copy() for name, kind in _MODALITIES.items() if (kinds == kind).any()}
    if not modalities:
        raise ValueError(f"{matrix.name} holds neither genes nor peaks, only {listed(kinds.unique())}.")
    if "atac" in modalities:
        in_own_folder = ".mtx" in matrix.suffixes and _MATRIX.fullmatch(matrix.parent.name)
        _add_side_files(modalities["atac"], matrix.parents[1] if in_own_folder else matrix.parent, prefix)
    return multimodal(modalities)


def _find_matrix(path: Path) -> tuple[Path, str]:
    """The h5 or mtx file, and the sample prefix of the files beside it."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}; check the path.")
    path = path.absolute()
    if path.is_file():
        named = _MATRIX.fullmatch(path.parent.name if ".mtx" in path.suffixes else path.name)
        return path, named[1] if named else path.name.partition("matrix.mtx")[0] if ".mtx" in path.suffixes else ""
    for pattern in ("*filtered_*_bc_matrix.h5", "*filtered_*_bc_matrix", "*matrix.mtx*", "outs"):
        found = sorted(each for each in path.glob(pattern) if "_tf_" not in each.name and not each.name.startswith("."))
        if len(found) > 1:
            raise ValueError(f"{path} holds several samples ({listed(each.name for each in found)}); name one of them.")
        if found:
            return _find_matrix(found[0])
    raise ValueError(
        f"{path} holds no filtered_feature_bc_matrix; name Cell Ranger's outs folder, h5 file or mtx folder."
    )


def _read_h5(path: Path) -> AnnData:
    import muon

    try:
        with h5py.File(path, "r") as file:
            features = file["matrix/features"]
            interval = features["interval"].asstr()[:] if "interval" in features else None
        adata = muon.atac.read_10x_h5(path, atac_only=False)
    except (OSError, KeyError) as error:
        raise ValueError(f"{path.name} is cut off, or is not a Cell Ranger matrix; fetch it again ({error}).") from None
    if interval is not None:
        adata.var["interval"] = interval
    return adata


def _read_mtx(path: Path) -> AnnData:
    """muon's mtx reader drops the coordinates, and cannot read Cell Ranger ATAC's folder or unpacked files."""
    prefix = path.name.partition("matrix.mtx")[0]

    def table(*names: str) -> pd.DataFrame:
        for name in names:
            if (found := _beside(path.parent, prefix, name)) is not None:
                return pd.read_csv(found, sep="\t", header=None, dtype=object, keep_default_na=False)
        raise FileNotFoundError(f"There is no {prefix}{names[0]} beside {path.name}; fetch the whole folder.")

    features, barcodes = table("features.tsv", "peaks.bed"), table("barcodes.tsv")[0]
    try:
        counts = sparse.csr_matrix(mmread(path).T, dtype=np.float32)
    except (OSError, EOFError, ValueError) as error:
        raise ValueError(f"{path.name} is cut off, or is not a matrix; fetch it again ({error}).") from None
    if counts.shape != (len(barcodes), len(features)) or features.shape[1] < 3:
        raise ValueError(f"The barcodes and features beside {path.name} do not fit it; take all three from one run.")
    if features[2].str.isdigit().all():
        names = features[0] + ":" + features[1] + "-" + features[2]
        features = pd.DataFrame({0: names, 1: names, 2: "Peaks"})
    var = pd.DataFrame({"gene_ids": features[0], "feature_types": features[2]})
    if features.shape[1] >= 6:
        var["interval"] = features[3] + ":" + features[4] + "-" + features[5]
    return AnnData(counts, pd.DataFrame(index=barcodes.to_numpy()), var.set_axis(features[1].to_numpy()))


def _beside(folder: Path, prefix: str, name: str) -> Path | None:
    return next((path for end in ("", ".gz") if (path := folder / f"{prefix}{name}{end}").is_file()), None)


def _add_side_files(atac: AnnData, folder: Path, prefix: str) -> None:
    import muon

    if path := _beside(folder, prefix, "per_barcode_metrics.csv") or _beside(folder, prefix, "singlecell.csv"):
        atac.obs = read_metrics(path, atac.obs_names)
    if path := _beside(folder, prefix, "atac_peak_annotation.tsv") or _beside(folder, prefix, "peak_annotation.tsv"):
        try:
            muon.atac.tl.add_peak_annotation(atac, str(path))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            log.info(f"{path.name} could not be read ({error}), so peaks are linked to genes without it.")
