"""A fragments file as pieces of whole lines, and those as columns."""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from isal import igzip
from pyarrow import compute, csv

from .._inputs import GZIP_ERRORS
from .._numerics import in_parallel, one_ahead

LONGEST_LINE = 10_000
LARGEST_POSITION = 2**32 - 1
_PIECE = 2**23
#: How bgzip's blocks start, and the empty block that ends its files.
_BGZF_START, _BGZF_END = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL), b"\x1b\0\x03" + bytes(9)
_COMMENTS = re.compile(rb"^#.*\n", re.MULTILINE)
_HEADER = re.compile(rb"\A(?:#.*\n)*[^\t\n]*\t[^\t\n]*start[^\t\n]*\t.*\n", re.IGNORECASE)
_FRAGMENT = re.compile(rb"([^\t]+)\t *(\d+) *\t *(\d+) *\t([^\t]+)(\t.*)?")
_TYPES = {"f0": pa.dictionary(pa.int32(), pa.string()), "f1": pa.uint32(), "f2": pa.uint32(), "f3": pa.string()}


class Lines(NamedTuple):
    chromosomes: pa.DictionaryArray
    starts: np.ndarray
    ends: np.ndarray
    barcodes: pa.StringArray
    reads: np.ndarray | None


def holds_fragments(path: Path) -> bool:
    """By its first line, whose fourth column is not the name or the score of a peak."""
    try:
        with _opened(path) as file:
            start = _HEADER.sub(b"", file.read(100 * LONGEST_LINE).removeprefix(codecs.BOM_UTF8))
    except (OSError, *GZIP_ERRORS):
        return "fragments" in path.name.lower()
    first = next((line for line in start.splitlines() if line and line[:1] != b"#"), b"")
    found = _FRAGMENT.fullmatch(first)
    return found is not None and not found[4].isdigit() and found[4] != b"." and b"peak" not in found[4].lower()


def declared_reference(path: Path) -> str:
    """The folder of the genome that Cell Ranger's header names, if there is one."""
    with _opened(path) as file:
        found = re.search(rb"^# reference_path=.*?([^/\n]*)/?$", file.read(LONGEST_LINE), re.MULTILINE)
    return found[1].decode(errors="replace") if found else ""


def read_lines(path: Path, *, reads: bool) -> Iterator[Lines]:
    """One thread inflates and others parse, while the caller works on the lines before."""
    try:
        yield from filter(None, in_parallel(partial(_parsed, reads=reads), one_ahead(_pieces(path))))
    except (pa.ArrowException, _BadLineError):
        raise ValueError(_first_fault(path)) from None


class _BadLineError(Exception):
    """Some line of a piece is no fragment. Which one is found out afterwards, so that good files cost nothing."""


def _opened(path: Path) -> Any:
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return igzip.open(path) if is_gzip else path.open("rb")


def _pieces(path: Path) -> Iterator[bytes]:
    check_the_end(path)
    rest, done = b"", 0
    try:
        with _opened(path) as file:
            while piece := file.read(_PIECE):
                piece = piece if done else _HEADER.sub(b"", piece.removeprefix(codecs.BOM_UTF8))
                piece, done = piece + file.readline(LONGEST_LINE + 1), done + len(piece)
                if not piece.endswith(b"\n"):
                    if _ends_early(rest + piece[-3 * LONGEST_LINE :]):
                        raise _BadLineError
                    piece += b"\n"
                rest = piece[-LONGEST_LINE:]
                yield piece
    except GZIP_ERRORS as error:
        state = "cut off" if isinstance(error, EOFError) else f"damaged ({error})"
        raise ValueError(f"{path.name} is {state} after about {done / 1e6:,.0f} MB of text; fetch it again.") from None


def check_the_end(path: Path) -> None:
    """A download that stopped between two of bgzip's blocks is still a valid gzip file."""
    with path.open("rb") as file:
        if _BGZF_START.match(file.read(16)):
            size = file.seek(-len(_BGZF_END), 2) + len(_BGZF_END)
            if file.read() != _BGZF_END:
                raise ValueError(
                    f"{path.name} is cut off: it ends at byte {size:,} without bgzip's last block. Fetch it again."
                )


def _ends_early(text: bytes) -> bool:
    """Whether the last line, which has no line end, stops before or inside its barcode."""
    before, last = ([b"", *text.splitlines()][place].split(b"\t") for place in (-2, -1))
    return len(last) < len(before) or (len(last) == len(before) == 4 and len(last[3]) < len(before[3]))


def _parsed(piece: bytes, *, reads: bool) -> Lines | None:
    at = 0
    while at < len(piece):
        if not (at := piece.rfind(b"\n", at, at + LONGEST_LINE + 1) + 1):
            raise _BadLineError
    if b"#" in piece and (piece.startswith(b"#") or b"\n#" in piece):
        piece = _COMMENTS.sub(b"", piece)
    if not piece or piece.isspace():
        return None
    types = _TYPES | ({"f4": _TYPES["f0"]} if reads else {})
    table = csv.read_csv(
        pa.BufferReader(piece),
        csv.ReadOptions(use_threads=False, block_size=len(piece) + 1, autogenerate_column_names=True),
        csv.ParseOptions(delimiter="\t", quote_char=False),
        csv.ConvertOptions(
            column_types=types, include_columns=list(types), include_missing_columns=True, null_values=[]
        ),
    )
    chromosomes, starts, ends, barcodes, *fifth = (column.chunk(0) for column in table.combine_chunks().columns)
    if barcodes.null_count:
        raise _BadLineError
    lines = Lines(chromosomes, starts.to_numpy(), ends.to_numpy(), barcodes, _as_reads(*fifth) if reads else None)
    unnamed = any(not compute.min(compute.binary_length(each)).as_py() for each in (chromosomes.dictionary, barcodes))
    if unnamed or (lines.ends <= lines.starts).any():
        raise _BadLineError
    return lines


def _as_reads(column: pa.DictionaryArray) -> np.ndarray:
    """A fifth column that is missing, or holds something else, stands for one read."""
    texts = column.dictionary.to_pylist()
    counts = [int(text) if text.isascii() and text.isdigit() and len(text) < 10 else 1 for text in texts]
    return np.array([*counts, 1], np.uint32)[column.indices.fill_null(-1).to_numpy()]


def _first_fault(path: Path) -> str:
    columns, before = 0, b""
    with _opened(path) as file:
        lines = iter(lambda: file.readline(LONGEST_LINE + 2), b"")
        for number, line in enumerate(lines, 1):
            text = line.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
            if len(line.removesuffix(b"\n")) > LONGEST_LINE:
                fault = f"is longer than the limit of {LONGEST_LINE:,} bytes"
            elif not text or text.startswith(b"#") or (not columns and _HEADER.match(text + b"\n")):
                continue
            elif not line.endswith(b"\n") and _ends_early(before + line):
                return f"{path.name} is cut off in line {number:,}; fetch it again."
            else:
                columns, before = columns or text.count(b"\t") + 1, line
                fault = _fault(text, columns)
            if fault:
                return (
                    f"{path.name}, line {number:,}: {text[:60].decode(errors='replace')!r} {fault}. Mend or remove it."
                )
    return f"{path.name} cannot be read as fragments; fetch it again."


def _fault(line: bytes, columns: int) -> str:
    if (found := _FRAGMENT.fullmatch(line)) is None:
        return "is not a chromosome, a start, an end and a barcode with tabs between them"
    if line.count(b"\t") + 1 != columns:
        return f"does not have the {columns} columns of the lines above"
    if max(int(found[2][:20]), int(found[3][:20])) > LARGEST_POSITION:
        return f"lies past the largest position, {LARGEST_POSITION:,}"
    if int(found[3]) <= int(found[2]):
        return "does not end after its start"
    return "is not UTF-8" if line.decode(errors="replace").encode() != line else ""
