"""Lists of barcodes, in the forms that users have them."""

import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from .._files import as_path
from .._inputs import as_titles, plain, read_rows
from .._messages import listed, log
from ._metrics import CELL_FLAGS

# The best first.
_BARCODE_TITLES = (r"(cell[_.]?)?barcodes?", r"cell[_.]?(id|name|index)?s?|cb|x")
_FLAG_TITLES = rf"{CELL_FLAGS}|is[_.]?cell|cell|keep|(qc[_.]?)?pass(ed)?([_.]?qc)?"
_YES = ("1", "1.0", "1,0", "true", "t", "yes")
_NO = ("0", "0.0", "0,0", "false", "f", "no", "na", "")
# A header lies among the first so many rows, and the last so many show what the entries look like.
_ROWS = 20


def as_barcodes(cells: Any) -> pd.Index:
    if not isinstance(cells, Iterable | PathLike):
        raise TypeError(f"`cells` must be barcodes, or a file of them; got {cells!r}.")
    cells = read_barcodes(as_path(cells)) if isinstance(cells, str | PathLike) else cells
    barcodes = pd.Index([str(name) for name in cells], dtype=object)
    if barcodes.empty:
        raise ValueError("`cells` names no barcode; leave it out to have the cells found.")
    if not barcodes.is_unique:
        raise ValueError(f"`cells` names {listed(barcodes[barcodes.duplicated()], 3)} twice; list each barcode once.")
    return barcodes


def read_barcodes(path: Path) -> list[str]:
    """Those that the table flags as cells, or else all."""
    if not (rows := _rows(path)):
        return []
    titles = [as_titles(row, len(rows[-1])) for row in rows[:_ROWS]]
    first, column = _by_title(titles) or _by_content(rows)
    table = pd.DataFrame(rows[first:], dtype=object).fillna("")
    if table.empty:
        return []
    flags = [
        place
        for place, title in enumerate(titles[first - 1] if 0 < first <= _ROWS else [])
        if re.fullmatch(_FLAG_TITLES, title)
        and place in table
        and table[place].str.lower().isin(_YES + _NO).mean() > 0.5
    ]
    if flags:
        table = table[table[flags].map(str.lower).isin(_YES).any(axis=1)]
        log.info(f"{path.name}: taking the {len(table):,} barcodes that {titles[first - 1][flags[0]]!r} marks.")
    return [barcode for barcode in table[column] if barcode]


def _rows(path: Path) -> list[list[str]]:
    numbered, separator = read_rows(path, commented_header=True)
    rows = [row for row in numbered.values() if any(row)]
    if rows and len(rows[-1]) > 1 and _spelling(rows[-1][0]) == _spelling(rows[-1][1]) != "0":
        if len(rows) == 1:
            return [[cell] for cell in rows[0]]
        if separator == "," and not _by_title([list(map(plain, row)) for row in rows[:_ROWS]]):
            return [[",".join(row)] for row in rows]  # SHARE-seq joins a barcode's rounds with commas
    return rows


def _spelling(text: str) -> str:
    """Apart from its digits and bases."""
    return re.sub(r"(?<![A-Za-z])[ACGTN]+(?![A-Za-z])", "N", re.sub(r"\d+", "0", text))


def _by_title(rows: list[list[str]]) -> tuple[int, int] | None:
    """The first row of barcodes, and their column."""
    for pattern in _BARCODE_TITLES:
        for number, row in enumerate(rows):
            if places := [place for place, title in enumerate(row) if re.fullmatch(pattern, title)]:
                return number + 1, min(places[0], len(rows[-1]) - 1)  # a lone title may have two words
    return None


def _by_content(rows: list[list[str]]) -> tuple[int, int]:
    """The first column that could name cells, from the first row that is spelled like a later one."""
    last = pd.DataFrame(rows[-min(_ROWS, max(len(rows) - 1, 2)) :], dtype=object).fillna("")
    column = min(last, key=lambda place: (not last[place].is_unique, last[place].str.fullmatch(r"[\d.]*").all(), place))
    entries = [row[column] if len(row) >= last.shape[1] else "" for row in rows[: 2 * _ROWS]]
    spellings = [_spelling(entry) for entry in entries]
    # Names that are all spelled differently do not show a header.
    if len(set(spellings[-len(last) :])) > max(len(last) // 4, 1):
        return 0, column
    return next((row for row, own in enumerate(spellings[:-1]) if own and own in spellings[row + 1 :]), 0), column
