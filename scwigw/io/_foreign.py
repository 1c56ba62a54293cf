"""Files that scwigw does not read, each with the way out."""

import re
from contextlib import suppress
from pathlib import Path

import h5py

from .._files import DAMAGE
from .._fragments import Layout, holds_fragments, start_of

_FROM_R = (
    "In R, write its counts with DropletUtils::write10xCounts, or the object as h5ad with anndataR or zellkonverter."
)
_PLACE = re.compile(rb'(?m)^.{0,99}chr\w+"?[\t ,;]\d+[\t ,;]\d+.*')
_BY_SUFFIX = {
    (".rds", ".rda", ".rdata", ".qs", ".h5seurat"): f"an R object, such as Seurat's. {_FROM_R}",
    (".arrow",): (
        "an ArchR Arrow file. Give the sample's fragments file. Or in R, take m <- getMatrixFromProject(project, "
        "'PeakMatrix'), set rownames(m) <- as.character(rowRanges(m)), and save it as h5ad with zellkonverter."
    ),
    (".snap",): f"a SnapATAC 1 file. {_FROM_R}",
    (".loom",): "a loom file. Convert it with anndata.io.read_loom(path).write_h5ad('cells.h5ad').",
    (".bam", ".fastq", ".fq"): "a file of reads. Run Cell Ranger or SnapATAC2 to turn them into fragments first.",
}


def refuse_foreign(path: Path) -> None:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    for suffixes, what in _BY_SUFFIX.items():
        if suffix in suffixes:
            raise ValueError(f"{path.name} is {what}")
    if h5py.is_hdf5(path):
        return
    if holds_fragments(path):
        raise ValueError(f"{path.name} holds fragments; read it with io.read_fragments.")
    remedy = "save the counts as one of those."
    with suppress(*DAMAGE):
        if (start := start_of(path)).startswith(b"\x89HDF") or path.name.endswith((".h5mu.gz", ".h5ad.gz")):
            raise ValueError(f"{path.name} is a compressed HDF5 file; unpack it first, as with gunzip.")
        Layout.of(start, path.name)  # it says what a fourth column holds in place of barcodes
        if place := _PLACE.search(start):
            remedy = (
                f"it has lines like {place[0][:60].decode(errors='replace')!r}, and fragments need a chromosome, a "
                "start, an end and a barcode, with tabs between them."
            )
    raise ValueError(f"{path.name} is not h5mu, h5ad, zarr, Cell Ranger output or fragments; {remedy}")
