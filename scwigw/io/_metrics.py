"""Cell Ranger's table of metrics, which has a row for each of up to a million barcodes."""

from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

from .._files import DAMAGE, unpacked
from .._inputs import FRAGMENTS, IN_PEAKS, plain, read_cells, whole_numbers, with_header
from ._barcodes import by_cell, rows_of

CELL_FLAGS = r"^is[_.]+(cell|.*cell[_.]barcode)$"


def read_metrics(path: Path, barcodes: pd.Index) -> pd.DataFrame:
    """The metrics of these barcodes. The file lists non-cells too."""
    # A file that has been through other hands, or has a fault to be named, goes the slow way.
    with suppress(ValueError, KeyError, *DAMAGE, pa.ArrowException):
        return _joined(_as_cell_ranger_wrote_it(path, barcodes), barcodes, path.name)
    return _joined(_in_any_form(path), barcodes, path.name)


def read_cell_list(path: Path) -> pd.Index | None:
    """The barcodes that the table flags as cells, if it has such a column."""
    as_text = csv.ConvertOptions(column_types={"barcode": pa.string()})
    try:
        with unpacked(path) as file:
            table = csv.read_csv(file, convert_options=as_text).to_pandas().set_index("barcode").rename(columns=plain)
    except (KeyError, ValueError, *DAMAGE, pa.ArrowException):
        table = _in_any_form(path).rename(columns=plain)
        table = table.loc[:, ~table.columns.duplicated()].set_index("barcode")
    flags = table.filter(regex=CELL_FLAGS)
    return table.index[flags.apply(_are_set).any(axis=1)].astype(object).str.strip() if flags.shape[1] else None


def _are_set(flags: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(flags):
        return flags > 0
    return (pd.to_numeric(flags, errors="coerce") > 0) | flags.str.lower().isin(["true", "t", "yes"])


def _in_any_form(path: Path) -> pd.DataFrame:
    cells = read_cells(path)
    headers = [line for line, row in cells.head(20).iterrows() if "barcode" in map(plain, row)]
    if not headers:
        raise ValueError(f"{path.name} has no column 'barcode'; restore Cell Ranger's file, or remove it.")
    return with_header(cells, headers[0])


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


def _joined(table: pd.DataFrame, barcodes: pd.Index, name: str) -> pd.DataFrame:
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
