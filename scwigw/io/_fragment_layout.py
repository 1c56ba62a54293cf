"""Whether a file holds fragments, and which of its columns has the barcodes."""

import codecs
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from .._utils.opening import DAMAGE, unpacked

# The bytes that are looked at.
_START = 2**16
_MOST_STARTS = 1000
_LINE = re.compile(rb"[^\t]+\t *-?\d[\d.e+]* *\t *\d[\d.e+]* *\t[^\t]")
_BARCODE_NAMES = re.compile(rb"rg|cb|bc|(cell)?[._ ]?(barcodes?|id|name)?|cells")
_OTHER_NAMES = re.compile(rb"width|length|strand|score|counts?|reads?|read_?support|mapq|value")
# Counts of reads and mapping qualities stay under this, and one value is a large part of them.
_LARGEST_SCORE = 255
_COMMONEST_SCORE = 0.2


class Layout(NamedTuple):
    #: The column of the barcodes, from 0. The next may count the reads.
    barcodes: int = 3
    #: R's GRanges count their starts from 1.
    first_base: int = 0

    @classmethod
    def of(cls, start: bytes, name: str, *, cells_are_known: bool = False) -> "Layout":
        """From the `start` of a file. If the cells are known, they show by themselves whether a column has them."""
        if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise ValueError(f"{name} is UTF-16 text, as PowerShell writes it; save it as UTF-8, or use the original.")
        header, rows = _first_rows(start)
        named = [
            place for place, title in enumerate(header) if place >= 3 and title and _BARCODE_NAMES.fullmatch(title)
        ]
        layout = cls(named[0] if named else 3, int(b"width" in header and header[0] == b"seqnames"))
        rows = [row for row in rows if len(row) > layout.barcodes]
        if len(header) > 3 and not named and _OTHER_NAMES.fullmatch(header[3]):
            content = f"is headed {header[3].decode()!r}"
        else:
            content = "" if cells_are_known or not rows else _other_content(rows, layout.barcodes)
        if content:
            raise ValueError(
                f"{name} holds no fragments of cells: its fourth column {content}, where the barcodes belong. Put them "
                "there, or head their column 'barcode'."
            )
        return layout


def _first_rows(start: bytes) -> tuple[list[bytes], list[list[bytes]]]:
    """The header's cells, if there is one, and the cells of the whole lines that look like fragments."""
    lines = start.removeprefix(codecs.BOM_UTF8).replace(b'"', b"").splitlines()[: -1 if len(start) >= _START else None]
    titles = (line.lower().split(b"\t") for line in lines)
    header = next((cells for cells in titles if len(cells) > 3 and b"start" in cells[1]), [])
    return header, [line.split(b"\t") for line in lines if _LINE.match(line) and line[:1] != b"#"]


def _other_content(rows: list[list[bytes]], column: int) -> str:
    """What the column holds, if that is no barcodes. Numbers can be: BD Rhapsody numbers its cells."""
    values = [row[column] for row in rows]
    if set(values) <= {b".", b"+", b"-", b"*"}:
        return "holds strands or dots"
    if all(b"peak" in value.lower() or value == row[0] for value, row in zip(values, rows, strict=True)):
        return "names peaks or chromosomes"
    try:
        numbers = sorted(map(float, values))
        widths = {float(row[2]) - float(row[1]) - float(row[column]) for row in rows}
    except ValueError:
        return ""
    if widths <= {0, -1}:
        return "holds widths"
    commonest = Counter(numbers).most_common(1)[0][1] / len(numbers)
    is_score = numbers[9 * len(numbers) // 10] <= _LARGEST_SCORE and commonest > _COMMONEST_SCORE
    return "holds counts or scores" if is_score or not all(value.isdigit() for value in values) else ""


def start_of(path: Path) -> bytes:
    """It reaches past the comments, in which Cell Ranger lists every scaffold."""
    with unpacked(path) as file:
        parts = [file.read(_START)]
        while b"\n#" in parts[-1][_START // 2 :] and len(parts) < _MOST_STARTS:
            parts.append(file.read(_START))
        return b"".join(parts)


def holds_fragments(path: Path) -> bool:
    """By its first lines. If they say no, a name that says yes lets the reader tell what is wrong with them."""
    try:
        start = start_of(path)
        Layout.of(start, path.name)
    except (ValueError, *DAMAGE):
        return "fragments" in path.name.lower()
    rows = _first_rows(start)[1]
    if rows and rows[0][3].isdigit() and not _overlap(rows):  # peaks or a bedGraph, with large scores
        return "fragments" in path.name.lower()
    return bool(rows)


def _overlap(rows: list[list[bytes]]) -> bool:
    places = sorted((row[0], int(row[1]), int(row[2])) for row in rows if row[1].isdigit() and row[2].isdigit())
    return any(one[0] == other[0] and other[1] < one[2] for one, other in pairwise(places))


def declared_reference(path: Path) -> str:
    """The folder of the genome that Cell Ranger's header names, if there is one."""
    found = re.search(rb"^# reference_path=.*?([^/\n]*)/?$", start_of(path), re.MULTILINE)
    return found[1].decode(errors="replace") if found else ""
