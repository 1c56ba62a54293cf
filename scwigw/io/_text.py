"""Text tables as Excel, Windows and people save them. Every table that scwigw reads comes through here."""

from __future__ import annotations

import codecs
import csv
import gzip
import re
import warnings
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import IO

import pandas as pd

MOST_BYTES = 2_000_000_000
_SEPARATORS = ("\t", ",", ";", "|", " ")
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_GROUPED = r"\d{1,3}(?:[,.' \u00a0\u202f\u2019]\d{3})+"


def open_bytes(path: str | PathLike[str]) -> IO[bytes] | gzip.GzipFile:
    """The file's content, unpacked if it is gzipped."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}; check the path.")
    with path.open("rb") as file:
        start = file.read(4)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF"):
        raise ValueError(f"{path.name} is a workbook or another binary file; save the table as CSV (UTF-8).")
    return gzip.open(path) if start[:2] == b"\x1f\x8b" else path.open("rb")


def _decode(content: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:2] == b"\0" else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        text = content.decode("cp1252", errors="replace")
        warnings.warn(
            f"{name} is not UTF-8, so it was read as Windows-1252: line {line} became "
            f"{text.split(chr(10))[line - 1].strip()[:60]!r}. If that is wrong, save it as CSV (UTF-8).",
            stacklevel=2,
        )
        return text


def read_cells(path: str | PathLike[str]) -> pd.DataFrame:
    """A table's trimmed cells as text, indexed by line number. A header is left as a row.

    Comments, title rows, blank rows and empty columns are dropped.
    """
    name = Path(path).name
    try:
        with open_bytes(path) as file:
            content = file.read(MOST_BYTES + 1) if Path(path).stat().st_size <= MOST_BYTES else None
    except (EOFError, gzip.BadGzipFile) as error:
        raise ValueError(f"{name} is cut off or damaged ({error}); fetch it again.") from None
    if content is None or len(content) > MOST_BYTES:
        raise ValueError(f"{name} is past the limit of {MOST_BYTES // 10**9} GB for a table; keep only what is needed.")
    lines = re.split(r"\r*\n|\r", _decode(content, name).rstrip("\x1a\0"))
    numbered = {
        number: line
        for number, line in enumerate(lines, 1)
        if line.strip() and not re.match(r"\"?(#(?!chr)|sep=|track\s+\w+=|browser\s)", line, re.IGNORECASE)
    }
    separator = _separator(list(numbered.values())[:200])
    try:
        rows = {number: _split(line, separator) for number, line in numbered.items()}
    except csv.Error as error:
        raise ValueError(f"{name} is not a text table ({error}); save it as CSV (UTF-8).") from None
    table = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object).fillna("")
    table = table[(table != "").any(axis=1)]
    # A title fills one cell of its row, and a row of the table at least two.
    table = table[(table != "").sum(axis=1).gt(1).cummax()]
    if table.empty:
        raise ValueError(f"{name} holds no table of two or more columns; separate them by commas or tabs.")
    return table.loc[:, (table != "").any()]


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    """The first separator that cuts most lines into one number of cells."""

    def agreement(separator: str) -> float:
        widths = Counter(len(cells) for cells in csv.reader(lines, delimiter=separator) if len(cells) > 1)
        return max(widths.values(), default=0) / max(len(lines), 1)

    try:
        marked = max(_SEPARATORS[:-1], key=agreement)
        return marked if agreement(marked) >= 0.5 else " "
    except csv.Error:
        return ","


def with_header(table: pd.DataFrame, line: int) -> pd.DataFrame:
    """The rows below `line`, named by it. R leaves the row names' column out of the header."""
    names, body = table.loc[line].tolist(), table[table.index > line]
    if not names[-1] and names[0] and (body.iloc[:, -1] != "").any():
        names = ["", *names[:-1]]
    return body[(body != table.loc[line]).any(axis=1)].set_axis(names, axis=1)


def whole_numbers(cells: pd.Series, name: str) -> pd.Series:
    """Counts or positions, with or without thousands separators; NaN where a cell is blank."""
    texts = cells.astype(str)
    texts = texts.where(~texts.str.fullmatch(_GROUPED), texts.str.replace(r"\D", "", regex=True))
    texts = texts.str.replace(r"[.,]0+$", "", regex=True)
    blank = texts.str.upper().isin(["", "NA", "N/A", "NAN", "#N/A", "NULL"])
    # R writes round numbers as 1e+05. Excel's 1.23E+08 has lost digits.
    wrong = ~blank & ~texts.str.fullmatch(r"\+?\d+(?:e\+\d\d)?")
    if wrong.any():
        line = wrong.idxmax()
        raise ValueError(f"{name}, line {line}: {cells[line]!r} is not a whole number; write it out in full digits.")
    return pd.to_numeric(texts.where(~blank))
