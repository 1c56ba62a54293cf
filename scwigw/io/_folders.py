"""Finding a sample's files in a folder, under Cell Ranger's names or under those that GEO gives them."""

import re
from pathlib import Path

from .._files import PACKED
from .._messages import listed
from ._foreign import refuse_foreign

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


def visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if not path.name.startswith(_HIDDEN))


def is_mtx(path: Path) -> bool:
    return ".mtx" in path.suffixes


def fragments_files(folder: Path) -> list[Path]:
    return [path for each in (folder, folder / "outs") for path in visible(each) if _FRAGMENTS.fullmatch(path.name)]


def _matrices(folder: Path) -> list[Path]:
    """Those of the best kind. Cell Ranger ATAC also counts motifs, in its `_tf_` matrix."""
    own = [path for path in visible(folder) if "_tf_" not in path.name]
    levels = own, [path for each in own if each.is_dir() for path in visible(each)]
    for pattern, depth in _MATRICES:
        found = [path for path in levels[depth] if re.fullmatch(pattern, path.name)]
        if found := [path for path in found if is_mtx(path) or path.suffix == ".h5" or _matrices(path)]:
            return found
    return []


def holds_a_matrix(folder: Path) -> bool:
    return bool(_matrices(folder))


def find_matrix(path: Path) -> Path:
    """The h5 or mtx file."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}; check the path.")
    if path.is_file():
        if not is_mtx(path):
            refuse_foreign(path)
        return path.absolute()
    if len(found := _matrices(path)) > 1:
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
