"""Finding a sample's files in a folder, under Cell Ranger's names or under those that GEO gives them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import h5py

from .._utils.messages import listed
from .._utils.opening import DAMAGE, PACKED, readable
from ._fragment_layout import Layout, holds_fragments, start_of

_PACKED = "(" + "|".join(map(re.escape, PACKED)) + ")*"
_FRAGMENTS = re.compile(rf".*fragments.*\.(tsv|bed|txt){_PACKED}", re.IGNORECASE)
_MTX = re.compile(rf".*\.mtx{_PACKED}")
_TABLE = re.compile(rf".*\.(tsv|bed|txt|csv){_PACKED}", re.IGNORECASE)
# What macOS, Synology drives and open Office files leave.
_HIDDEN = (".", "__MACOSX", "@eaDir", "~$")
_ACCESSION = re.compile(r"^gs[me]\d+ ?")
# The best first. Each may lie so many folders down.
_MATRICES = (
    (r".*filtered_.*_bc_matri.*\.h5", 0),
    (rf".*filtered_.*_bc_matri[^.]*(\.matrix)?(\.mtx{_PACKED})?", 0),
    (_MTX.pattern, 0),
    ("outs", 0),
    (rf"matrix\.mtx{_PACKED}", 1),
    (r".*raw_.*_bc_matri.*\.h5", 0),
)
# Cell Ranger gives these names to the output of every sample.
_NO_NAME = re.compile(r"outs|matrix|(filtered|raw)_\w+_matrix|")
_FRAGMENTS_ENDING = re.compile(rf"[._-]?(atac_)?(fragments)?(\.(tsv|bed|txt))?({'|'.join(map(re.escape, PACKED))})*$")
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


def visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if not path.name.startswith(_HIDDEN))


def is_mtx(path: Path) -> bool:
    return ".mtx" in path.suffixes


def fragments_files(folder: Path) -> list[Path]:
    return [path for each in (folder, folder / "outs") for path in visible(each) if _FRAGMENTS.fullmatch(path.name)]


def _matrix_files(folder: Path) -> list[Path]:
    """Those of the best kind. Cell Ranger ATAC also counts motifs, in its `_tf_` matrix."""
    own = [path for path in visible(folder) if "_tf_" not in path.name]
    levels = own, [path for each in own if each.is_dir() for path in visible(each)]
    for pattern, depth in _MATRICES:
        found = [path for path in levels[depth] if re.fullmatch(pattern, path.name)]
        if found := [path for path in found if is_mtx(path) or path.suffix == ".h5" or _matrix_files(path)]:
            return found
    return []


def holds_a_matrix(folder: Path) -> bool:
    return bool(_matrix_files(folder))


def find_matrix(path: Path) -> Path:
    """The h5 or mtx file."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}; check the path.")
    if path.is_file():
        if not is_mtx(path):
            refuse_foreign(path)
        return path.absolute()
    if len(found := _matrix_files(path)) > 1:
        names = listed(each.relative_to(path) for each in found)
        raise ValueError(f"{path} holds several samples ({names}); name one of them.")
    if not found:
        names = listed(each.name for each in visible(path))
        raise ValueError(
            f"{path} holds no filtered_feature_bc_matrix or fragments, but {names}; "
            "name Cell Ranger's outs folder or the file itself, and unpack any archive first."
        )
    return find_matrix(found[0])


def _stem(path: Path) -> str:
    return re.sub(rf"(\.(mtx|tsv|bed|txt|csv|h5))?{_PACKED}$", "", path.name.lower())


def sample_in(path: Path, role: str) -> str:
    """What a file's name says besides its endings and its `role`, which is a pattern."""
    # A space keeps the accession's digits from those of the name.
    return re.sub(r"[\W_]+", " ", re.sub(rf"{role}|matrix|counts?", " ", _stem(path))).strip()


def files_of(sample: str, folder: Path, role: str, ignored: str | None = None) -> list[Path]:
    """The sample's files and folders in that `role`. GEO gives a sample's RNA and its ATAC two accessions."""
    paths = [path for path in visible(folder) if re.search(role, _stem(path))]
    named = {path: sample_in(path, f"{role}|{ignored or role}") for path in paths}
    if own := [path for path, name in named.items() if name == sample]:
        return own
    bare = _ACCESSION.sub("", sample)
    alike = [path for path, name in named.items() if bare and _ACCESSION.sub("", name) == bare]
    return alike if len({named[path] for path in alike}) == 1 else []


def is_table(path: Path) -> bool:
    return bool(_TABLE.fullmatch(path.name))


def beside_mtx(matrix: Path, *roles: str) -> Path:
    """The table named as the matrix is, with one of the `roles`; or the only such one, beside a lone matrix."""
    for role in roles:
        if own := list(filter(is_table, files_of(sample_in(matrix, role), matrix.parent, role))):
            return own[0]
    files = visible(matrix.parent)
    tables = [path for path in filter(is_table, files) if "annotation" not in path.name]
    named = [path for path in tables if any(role in path.name.lower() for role in roles)]
    if len(named) == 1 and sum(map(is_mtx, files)) == 1:
        return named[0]
    raise FileNotFoundError(
        f"There is no {roles[0]}.tsv beside {matrix.name}; fetch the whole folder, or rename its three files alike."
    )


def sample_names(paths: Sequence[Path]) -> list[str]:
    """Each path's own name, or else the nearest folder above that tells the samples apart."""
    parts = [
        [
            readable(part)
            for part in (
                _own_name(path) if path.is_file() else path.resolve().name,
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


def _own_name(path: Path) -> str:
    return _FRAGMENTS_ENDING.sub("", path.name) if path.suffix in (".tsv", ".bed", ".txt", *PACKED) else path.stem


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
