"""The output of Cell Ranger (version 2 and later), Cell Ranger ATAC and Cell Ranger ARC."""

import re
import warnings
from os import PathLike
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from isal import isal_zlib
from mudata import MuData
from scipy import sparse
from scipy.io import mmread

from .._data.counts import check_entries
from .._data.features import modality_masks
from .._data.objects import multimodal
from .._data.samples import fragments_key
from .._utils.messages import listed
from .._utils.opening import DAMAGE, as_path, damage_in_words, open_hdf5, readable, unpacked
from .._utils.tables import read_lines
from .._utils.threads import compiled, in_parallel, spans
from ._folders import beside_mtx, find_matrix, is_mtx
from ._side_files import MATRIX, SideFiles

_MATRIX = re.compile(f"(filtered|raw){MATRIX}")
_TITLE = re.compile(r"(?i)x|v1|0|chr(om.*)?|seqnames|(barcode|cell|peak|feature|gene)s?([_.]?(id|name|barcode)s?)?")
_H5_COLUMNS = {
    "name": "name",
    "gene_names": "name",
    "id": "gene_ids",
    "genes": "gene_ids",
    "feature_type": "feature_types",
    "genome": "genome",
    "interval": "interval",
}
_FEWEST_VALUES = 1_000_000
_CHUNKS_A_TASK = 16


def read_10x_arc(path: str | PathLike[str]) -> MuData:
    """Read Cell Ranger ARC or ATAC output: the h5 file, the mtx folder or the `outs` folder.

    File names may carry a sample prefix. Where they lie beside the matrix, the barcode metrics
    (`per_barcode_metrics.csv` or `singlecell.csv`) go to the ATAC `.obs`, and the peak annotation and the path of
    the fragments file to its `.uns`. Of a raw matrix, only the barcodes that those files call cells are kept. The
    samples of `cellranger aggr` go to the ATAC `.obs["sample"]`, which can be the `batch_key` of
    :func:`scwigw.tl.align`.

    Parameters
    ----------
    path
        The file or the folder.

    Returns
    -------
    The modalities `"rna"` and `"atac"`, or `"atac"` alone.
    """
    mdata = read_cell_ranger(as_path(path))
    if "atac" not in mdata.mod:
        raise ValueError(f"{Path(path).name} holds genes but no peaks; use the output of Cell Ranger ARC or ATAC.")
    return mdata


def read_cell_ranger(path: Path) -> MuData:
    matrix = find_matrix(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = _read_mtx(matrix) if is_mtx(matrix) else _read_h5(matrix)
    adata.var_names_make_unique()
    # The matrix's own name or that of a folder above it names the sample, and the side files lie beside that.
    named = next((each for each in (matrix, *matrix.parents[:2]) if _MATRIX.search(each.name)), None)
    found = None if named is None else _MATRIX.search(named.name)
    is_named = named or is_mtx(matrix)
    side_files = SideFiles.of(named or matrix, _MATRIX.pattern) if is_named else SideFiles(matrix.parent, "")
    metrics = side_files.metrics(adata.obs_names)
    if (found[1] == "raw") if found else np.mean(adata.X.getnnz(axis=1) < 5) > 0.5:
        cells = side_files.called_cells(adata.obs_names, metrics, matrix.name)
        adata = adata[cells].copy()
        metrics = metrics[cells]
    modalities = {
        name: adata if mask.all() else adata[:, mask].copy() for name, mask in modality_masks(adata.var).items()
    }
    if "atac" in modalities:
        modalities["atac"].var["feature_types"] = (
            modalities["atac"].var["feature_types"].replace("Gene Expression", "Peaks")
        )
    if not modalities:
        raise ValueError(
            f"{matrix.name} holds neither genes nor peaks, only {listed(adata.var['feature_types'].unique())}."
        )
    if "atac" in modalities:
        samples = side_files.samples(metrics.index)
        modalities["atac"].obs = metrics if samples is None else metrics.assign(sample=samples)
        if (annotation := side_files.peak_annotation()) is not None:
            modalities["atac"].uns["atac"] = {"peak_annotation": annotation}
        if fragments := side_files.fragments():
            modalities["atac"].uns["files"] = {fragments_key(): readable(fragments)}
    return multimodal(modalities)


def _read_h5(path: Path) -> AnnData:
    """scanpy's reader drops the genes' intervals, and takes a second to import."""
    with open_hdf5(path) as file:
        # Cell Ranger 2 has a group for each genome, and later versions one called "matrix".
        groups = [
            group
            for group in file.values()
            if isinstance(group, h5py.Group) and "indptr" in group and "barcodes" in group
        ]
        if len(groups) != 1:
            what = (
                "several genomes; give the mtx folder of one"
                if groups
                else "no Cell Ranger matrix, h5ad or h5mu; save the counts as one of those"
            )
            raise ValueError(f"{path.name} holds {what}.")
        group = groups[0]
        features = group.get("features", group)
        parts = {new: features[old].asstr()[:] for old, new in _H5_COLUMNS.items() if old in features}
        shape = tuple(group["shape"][:][::-1])
        indptr = group["indptr"][:]
        index: type = np.int32 if indptr[-1] < 2**31 else np.int64
        entries = read_vector(group["data"], np.float32), read_vector(group["indices"], index), indptr.astype(index)
        check_entries(counts := sparse.csr_matrix(entries, shape))
        barcodes = group["barcodes"].asstr()[:]
    var = pd.DataFrame({"feature_types": "Gene Expression", **parts}).set_index("name").rename_axis(None)
    return AnnData(counts, pd.DataFrame(index=barcodes), var)


def _read_mtx(path: Path) -> AnnData:
    """muon's mtx reader drops the coordinates, and cannot read Cell Ranger ATAC's folder or unpacked files."""

    def table(*roles: str) -> pd.DataFrame:
        found = beside_mtx(path, *roles)
        lines = (line.replace('"', "") for line in read_lines(found) if line and line[0] != "#")
        return pd.DataFrame([line.split("," if ".csv" in found.suffixes else "\t") for line in lines], dtype=object)

    features = table("features", "genes", "peaks").fillna("")
    barcodes = table("barcodes", "cells")
    try:
        with unpacked(path) as file:  # on Windows, SciPy cannot open a path that is not ASCII
            entries = mmread(file, spmatrix=False)
    except (*DAMAGE, ValueError, OverflowError) as error:
        raise ValueError(f"{path.name} is {damage_in_words(error)}, or is not a matrix; fetch it again.") from None
    # Other tools than Cell Ranger may put the cells in the rows, and give each table a header.
    is_turned = len(features) - entries.shape[0] not in (0, 1) and len(features) - entries.shape[1] in (0, 1)
    counts = sparse.csr_matrix(entries if is_turned else entries.T, dtype=np.float32)
    barcodes, features = (_without_header(*pair) for pair in zip((barcodes, features), counts.shape, strict=True))
    if counts.shape != (len(barcodes), len(features)):
        raise ValueError(f"The barcodes and features beside {path.name} do not fit it; take all three from one run.")
    if features.shape[1] >= 3 and features[2].str.isdigit().all():
        features = pd.DataFrame({0: features[0] + ":" + features[1] + "-" + features[2]})
    var = pd.DataFrame({"gene_ids": features[0]}).set_axis(features.get(1, features[0]).to_numpy())
    var["feature_types"] = np.asarray(features[2], object) if 2 in features else "Gene Expression"
    if features.shape[1] >= 6:
        var["interval"] = (features[3] + ":" + features[4] + "-" + features[5]).to_numpy()
    return AnnData(counts, pd.DataFrame(index=barcodes[0].to_numpy()), var)


def _without_header(table: pd.DataFrame, length: int) -> pd.DataFrame:
    is_header = len(table) == length + 1 and _TITLE.fullmatch(table.iat[0, 0])
    return table[1:].reset_index(drop=True) if is_header else table


def read_vector(dataset: h5py.Dataset, dtype: type) -> np.ndarray:
    filters = dataset.id.get_create_plist()
    codes = [filters.get_filter(place)[0] for place in range(filters.get_nfilters())]
    usual = codes in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE])
    stored = dataset.dtype
    if not (usual and stored.isnative and stored.itemsize in (4, 8)) or len(dataset) < _FEWEST_VALUES:
        return dataset[:].astype(dtype, copy=False)
    values: np.ndarray = np.empty(len(dataset), dtype)
    size = dataset.chunks[0]
    is_shuffled = len(codes) == 2

    def inflate(chunks: list[slice]) -> None:
        words = np.empty(size, f"u{stored.itemsize}")
        for span in chunks:
            try:
                skipped, packed = dataset.id.read_direct_chunk((span.start,))
                if skipped:
                    raise ValueError
                raw = np.frombuffer(isal_zlib.decompress(packed, bufsize=words.nbytes), np.uint8)
                planes = raw.reshape(stored.itemsize, size)
            except (RuntimeError, ValueError, *DAMAGE):  # HDF5 knows what to make of a missing, stored or damaged chunk
                values[span] = dataset[span]
                continue
            if is_shuffled:
                _unshuffle(planes, words, words.view(stored), values[span])
            else:
                values[span] = raw.view(stored)[: span.stop - span.start]

    chunks = spans(len(values), size)
    list(in_parallel(inflate, [chunks[some] for some in spans(len(chunks), _CHUNKS_A_TASK)]))
    return values


@compiled()
def _unshuffle(planes: np.ndarray, words: np.ndarray, stored: np.ndarray, values: np.ndarray) -> None:
    """Row k of the `planes` has byte k of the `words`, which share their memory with the `stored` numbers."""
    words[:] = 0
    for byte in range(len(planes)):
        plane = planes[byte]
        shift = np.uint64(8 * byte)
        for place in range(len(words)):
            words[place] |= np.uint64(plane[place]) << shift
    for place in range(len(values)):
        values[place] = stored[place]
