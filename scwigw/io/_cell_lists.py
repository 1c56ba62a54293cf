"""Which barcodes are cells: lists in the forms that users have them, and Cell Ranger's table of metrics."""

import re
from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

from .._utils.messages import listed, log
from .._utils.opening import DAMAGE, as_path, unpacked
from .._utils.tables import (
    FRAGMENTS,
    HEADER_ROWS,
    IN_PEAKS,
    as_titles,
    plain,
    read_rows,
    read_table,
    whole_numbers,
)
from ._label_tables import by_cell, rows_of

CELL_FLAGS = r"^is[_.]+(cell|.*cell[_.]barcode)$"
# The best first.
_BARCODE_TITLES = (r"(cell[_.]?)?barcodes?", r"cell[_.]?(id|name|index)?s?|cb|x")
_FLAG_TITLES = rf"{CELL_FLAGS}|is[_.]?cell|cell|keep|(qc[_.]?)?pass(ed)?([_.]?qc)?"
_YES = ("1", "1.0", "1,0", "true", "t", "yes")
_NO = ("0", "0.0", "0,0", "false", "f", "no", "na", "")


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
    if not (rows := _list_rows(path)):
        return []
    titles = [as_titles(row, len(rows[-1])) for row in rows[:HEADER_ROWS]]
    first, column = _by_title(titles) or _by_content(rows)
    table = pd.DataFrame(rows[first:], dtype=object).fillna("")
    if table.empty:
        return []
    flags = [
        place
        for place, title in enumerate(titles[first - 1] if 0 < first <= HEADER_ROWS else [])
        if re.fullmatch(_FLAG_TITLES, title)
        and place in table
        and table[place].str.lower().isin(_YES + _NO).mean() > 0.5
    ]
    if flags:
        table = table[table[flags].map(str.lower).isin(_YES).any(axis=1)]
        log.info(f"{path.name}: taking the {len(table):,} barcodes that {titles[first - 1][flags[0]]!r} marks.")
    return [barcode for barcode in table[column] if barcode]


def _list_rows(path: Path) -> list[list[str]]:
    numbered, separator = read_rows(path, commented_header=True)
    rows = [row for row in numbered.values() if any(row)]
    if rows and len(rows[-1]) > 1 and _spelling(rows[-1][0]) == _spelling(rows[-1][1]) != "0":
        if len(rows) == 1:
            return [[cell] for cell in rows[0]]
        if separator == "," and not _by_title([list(map(plain, row)) for row in rows[:HEADER_ROWS]]):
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
    last = pd.DataFrame(rows[-min(HEADER_ROWS, max(len(rows) - 1, 2)) :], dtype=object).fillna("")
    column = min(last, key=lambda place: (not last[place].is_unique, last[place].str.fullmatch(r"[\d.]*").all(), place))
    entries = [row[column] if len(row) >= last.shape[1] else "" for row in rows[: 2 * HEADER_ROWS]]
    spellings = [_spelling(entry) for entry in entries]
    # Names that are all spelled differently do not show a header.
    if len(set(spellings[-len(last) :])) > max(len(last) // 4, 1):
        return 0, column
    return next((row for row, own in enumerate(spellings[:-1]) if own and own in spellings[row + 1 :]), 0), column


def read_metrics(path: Path, barcodes: pd.Index) -> pd.DataFrame:
    """The metrics of these barcodes. The file lists non-cells too."""
    # A file that has been through other hands, or has a fault to be named, goes the slow way.
    with suppress(ValueError, KeyError, *DAMAGE, pa.ArrowException):
        return _metrics_by_cell(_as_cell_ranger_wrote_it(path, barcodes), barcodes, path.name)
    return _metrics_by_cell(read_table(path, ("barcode",)), barcodes, path.name)


def read_cell_list(path: Path) -> pd.Index | None:
    """The barcodes that the table flags as cells, if it has such a column."""
    as_text = csv.ConvertOptions(column_types={"barcode": pa.string()})
    try:
        with unpacked(path) as file:
            table = csv.read_csv(file, convert_options=as_text).to_pandas().set_index("barcode").rename(columns=plain)
    except (KeyError, ValueError, *DAMAGE, pa.ArrowException):
        table = read_table(path, ("barcode",)).set_index("barcode")
    flags = table.filter(regex=CELL_FLAGS)
    return table.index[flags.apply(_are_set).any(axis=1)].astype(object).str.strip() if flags.shape[1] else None


def _are_set(flags: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(flags):
        return flags > 0
    return (pd.to_numeric(flags, errors="coerce") > 0) | flags.str.lower().isin(["true", "t", "yes"])


def _as_cell_ranger_wrote_it(path: Path, barcodes: pd.Index) -> pd.DataFrame:
    with unpacked(path) as file:
        table = csv.read_csv(file)
    table = table.filter(compute.is_in(table["barcode"], pa.array(barcodes.to_numpy(object), pa.string())))
    if len(table) < len(barcodes) or not all(map(_is_plain, table.schema.types)):
        raise ValueError
    return table.to_pandas()


def _is_plain(kind: pa.DataType) -> bool:
    """A decimal point may be a thousands separator, and bytes another encoding."""
    return pa.types.is_integer(kind) or pa.types.is_string(kind) or pa.types.is_null(kind)


def _metrics_by_cell(table: pd.DataFrame, barcodes: pd.Index, name: str) -> pd.DataFrame:
    table = table.set_axis([plain(column).replace("/", "_") for column in table.columns], axis=1)
    table = table.loc[:, ~table.columns.duplicated() & (table.columns != "")]
    rows = rows_of(table.pop("barcode"), barcodes)
    if (rows < 0).all():
        raise ValueError(f"No barcode in {name} is in the matrix; use the file of this sample, or remove it.")
    table = table[rows >= 0]
    numbers = {}
    for column, values in table.items():
        try:
            is_count = pd.api.types.is_integer_dtype(values) and values.min() >= 0
            numbers[column] = (
                values if is_count else whole_numbers(values.astype(object).where(values.notna(), ""), name)
            )
        except ValueError:
            if column in FRAGMENTS + IN_PEAKS:
                raise
            numbers[column] = pd.to_numeric(values.astype(str), errors="coerce")
    counted = pd.DataFrame(numbers, index=table.index).dropna(axis=1, how="all")
    return by_cell(counted, rows[rows >= 0], barcodes, name)
