"""A fragments file as pieces of whole lines, and those as columns."""

import codecs
import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._files import DAMAGE, damage_in_words, unpacked
from .._numerics import in_parallel, one_ahead
from .kernels import SPARE
from .layout import Layout, start_of
from .parsing import LARGEST_POSITION, SHORTEST_LINE, split_lines

LONGEST_LINE = 10_000
_PIECE = 2**22
# So many odd lines, or this fraction of all, are skipped. More are a sign of another format, or of damage.
_FEW_LINES = 5
_FEW_OF_ALL = 0.01
# Past this many, if they are most of the lines so far, the rest of the file is not worth reading.
_HOPELESS = 1000
#: How bgzip's blocks start, and the empty block that ends its files.
_BGZF_START = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL)
_BGZF_END = b"\x1b\0\x03" + bytes(9)
_HEADER = re.compile(rb"^(?:[^\t\n]*\t[^\t\n]*start[^\t\n]*\t|track\s|browser\s)", re.IGNORECASE)
_FRAGMENT = re.compile(rb"[^\t]+\t *(-?\d{1,20}) *\t *(\d{1,20}) *\t[^\t]+(\t.*)?")


class Lines(NamedTuple):
    #: With spare bytes at its end; and the table of `split_lines`, which points into it.
    text: np.ndarray
    table: np.ndarray
    n_lines: int
    #: How many lines are no fragments and no headers, and the first of them with its number in this piece.
    n_odd: int
    first_odd: tuple[int, bytes] | None


def read_lines(path: Path, *, cells_are_known: bool) -> Iterator[Lines]:
    """One thread inflates and others parse, while the caller works on the lines before."""
    check_the_end(path)
    n_lines = 0
    n_fragments = 0
    n_odd = 0
    example = ""
    try:
        layout = Layout.of(start_of(path), path.name, cells_are_known=cells_are_known)
        for lines in in_parallel(partial(_parsed, layout), one_ahead(_pieces(path))):
            if lines.first_odd and not example:
                number, line = lines.first_odd
                example = f"line {n_lines + number:,}: {line[:60].decode(errors='replace')!r} {_fault(line)}"
            n_lines = n_lines + lines.n_lines
            n_fragments = n_fragments + lines.table.shape[1]
            n_odd = n_odd + lines.n_odd
            if n_odd > max(_HOPELESS, n_fragments):
                break
            if lines.table.size:
                yield lines
    except DAMAGE as error:
        raise ValueError(f"{path.name} is {damage_in_words(error)}; fetch it again.") from None
    if n_odd > max(_FEW_LINES, _FEW_OF_ALL * n_fragments) or n_odd >= max(n_fragments, 1):
        raise ValueError(
            f"{path.name} has {n_odd:,} bad lines among {n_lines:,}, too many to skip. The first is {example}. Mend "
            "or remove them."
        )
    if n_odd:
        warnings.warn(f"{path.name}: {n_odd:,} of its {n_lines:,} lines were skipped, as {example}.", stacklevel=1)


def _pieces(path: Path) -> Iterator[bytes]:
    """Each ends on a line end, and then has spare bytes."""
    before = b""
    with unpacked(path) as file:
        while piece := file.read(_PIECE):
            piece = piece if before else piece.removeprefix(codecs.BOM_UTF8)
            rest = file.readline(LONGEST_LINE + 1)
            before = before[-LONGEST_LINE:] + piece[-2 * LONGEST_LINE :] + rest
            if not before.endswith(b"\n"):
                if len(rest) > LONGEST_LINE:
                    raise ValueError(
                        f"{path.name} has a line past the limit of {LONGEST_LINE:,} bytes; check that it is text, with "
                        "one fragment a line."
                    )
                if _ends_early(before):
                    raise EOFError
                rest += b"\n"
            yield piece + (rest + bytes(SPARE))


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
    before, last = ([b"", b"", *text.splitlines()][place].split(b"\t") for place in (-2, -1))
    return len(last) < len(before) or (len(last) == len(before) == 4 and len(last[3]) < len(before[3]))


def _parsed(layout: Layout, piece: bytes) -> Lines:
    text = np.frombuffer(piece, np.uint8)
    table = np.empty((7, len(text) // SHORTEST_LINE), np.uint32)
    odd = np.empty(_HOPELESS, np.int64)
    count, n_odd, n_lines = split_lines(text[:-SPARE], layout.barcodes, layout.first_base, table, odd)
    lines = {start: piece[start : piece.find(b"\n", start, start + LONGEST_LINE)] for start in odd[:n_odd].tolist()}
    # Files that were joined repeat their header.
    bad = [start for start, line in lines.items() if line.strip() and not _HEADER.match(line)]
    first = (piece.count(b"\n", 0, bad[0]) + 1, lines[bad[0]].rstrip(b"\r")) if bad else None
    return Lines(text, table[:, :count], n_lines, n_odd - (len(lines) - len(bad)), first)


def _fault(line: bytes) -> str:
    if b"\0" in line:
        return "has zero bytes, as damaged text or UTF-16 has"
    if (found := _FRAGMENT.fullmatch(line)) is None:
        return "is not a chromosome, a start, an end and a barcode with tabs between them"
    if int(found[2]) > LARGEST_POSITION:
        return f"lies past the largest position, {LARGEST_POSITION:,}"
    if int(found[2]) <= int(found[1]):
        return "does not end after its start"
    return "starts before its chromosome" if int(found[1]) < 1 else "has a control character, or lacks a column"
