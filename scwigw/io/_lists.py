"""Lists of peaks and of barcodes, in the forms that users have them."""

import csv
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from .._files import as_path
from .._genome import feature_intervals, located, parse_intervals
from .._inputs import plain, read_cells, read_lines, whole_numbers
from .._messages import listed
from ._metrics import read_cell_list

_BARCODE_TITLES = ("barcode", "barcodes", "cell_barcode", "cell", "cells", "cell_id", "cb", "x")


def as_barcodes(cells: Any) -> pd.Index:
    """From a file, the cells that Cell Ranger's table flags, or else its column of barcodes."""
    if not isinstance(cells, Iterable | PathLike):
        raise TypeError(f"`cells` must be barcodes, or a file of them; got {cells!r}.")
    if isinstance(cells, str | PathLike):
        lines = _content(path := as_path(cells))
        has_flags = any(re.search(r"(?i)\bis[_ .]+\w*cell", line) for line in lines[:20])
        flagged = read_cell_list(path) if has_flags else None
        cells = _listed_barcodes(lines) if flagged is None else flagged
    barcodes = pd.Index([str(name) for name in cells], dtype=object)
    if barcodes.empty:
        raise ValueError("`cells` names no barcode; leave it out to have the cells found.")
    if not barcodes.is_unique:
        raise ValueError(f"`cells` names {listed(barcodes[barcodes.duplicated()], 3)} twice; list each barcode once.")
    return barcodes


def _content(path: Path) -> list[str]:
    return [line for line in read_lines(path) if line.strip() and not line.startswith("#")]


def _listed_barcodes(lines: list[str]) -> list[str]:
    """The column that is headed so; or the first, unless it numbers the rows."""
    separator = next((mark for mark in "\t,; " if lines and mark in lines[-1].strip()), "\t")
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    if not rows:
        return []
    # R leaves the row names' column out of the header.
    titles = [""] * (len(rows[-1]) - len(rows[0])) + [plain(cell) for cell in rows[0]]
    if headed := [titles.index(title) for title in _BARCODE_TITLES if title in titles]:
        return [row[headed[0]] for row in rows[1:] if len(row) > headed[0] and row[headed[0]]]
    if separator == "," and _are_rounds(rows[-1]):
        return [line.strip() for line in lines]  # SHARE-seq joins a barcode's rounds with commas
    rows = rows[1:] if not titles[0] else rows
    is_numbered = len(rows[-1]) > 1 and rows[-1][0] in (str(len(rows)), str(len(rows) - 1))
    return [row[is_numbered] for row in rows if len(row) > is_numbered and row[is_numbered]]


def _are_rounds(cells: list[str]) -> bool:
    """Whether the first two are spelled alike, apart from their digits or bases."""
    return len(cells) > 1 and len({re.sub(r"[ACGT]{4,}", "N", re.sub(r"\d+", "0", cell)) for cell in cells[:2]}) == 1


def as_peaks(peaks: Any) -> pd.DataFrame:
    """`chrom`, `start` and `end`, indexed by the peaks' names."""
    if isinstance(peaks, str | PathLike):
        peaks = _read_peaks(as_path(peaks))
    if isinstance(peaks, pd.DataFrame):
        if all(isinstance(column, int) for column in peaks.columns) and peaks.shape[1] >= 3:
            peaks = peaks.iloc[:, :3].set_axis(["chrom", "start", "end"], axis=1)
        table, names = feature_intervals(peaks), peaks.index
        if located(parse_intervals(names)) < 1:
            spelled = peaks.filter(regex="(?i)^(chr(om(osome)?)?|seqnames?)$")
            chrom = spelled.iloc[:, 0].to_numpy(str) if spelled.shape[1] else "chr" + table["chrom"]
            names = pd.Series(chrom, dtype=object) + ":" + table["start"].astype(str) + "-" + table["end"].astype(str)
    else:
        table = parse_intervals(names := pd.Index(list(peaks), dtype=object))
    names = pd.Index(names, dtype=object).rename(None)
    if table.empty or (wrong := (table["chrom"] == "").to_numpy()).any():
        some = listed(names[wrong], 3) if len(table) else "none"
        raise ValueError(f"`peaks` must be places such as 'chr1:100-600', or a BED file; it has {some}.")
    if not names.is_unique:
        raise ValueError(f"`peaks` names {listed(names[names.duplicated()], 3)} twice; list each peak once.")
    return table.set_axis(names)


def _read_peaks(path: Path) -> pd.DataFrame | list[str]:
    """A table with a chromosome, a start and an end side by side, as in BED; or one with a column of names."""
    lines = [line.strip(' "') for line in _content(path)]
    is_table = any(re.search(r"[\s,;]", line) for line in lines[-20:])
    cells = read_cells(path) if is_table else pd.DataFrame({0: lines}, dtype=object)
    last = cells.tail(min(20, max(len(cells) - 1, 1)))
    numbers = [column.str.match(r"\d").all() for _, column in last.items()]
    places = [place for place in range(len(numbers) - 2) if numbers[place + 1] and numbers[place + 2]]
    if places:
        table = cells.iloc[:, places[0] : places[0] + 3]
        table = table[table.iloc[:, 1].str.match(r"\d").cummax()]
        sides = {side: whole_numbers(table.iloc[:, place], path.name) for place, side in ((1, "start"), (2, "end"))}
        # MACS repeats a peak for each of its summits.
        return pd.DataFrame({"chrom": table.iloc[:, 0], **sides}).drop_duplicates()
    for _, column in cells.items():
        if _are_places(column[last.index]):
            return column.iloc[0 if _are_places(column.iloc[:1]) else 1 :].tolist()
    raise ValueError(f"{path.name} needs a chromosome, a start and an end as in BED, or names like 'chr1:100-600'.")


def _are_places(texts: Iterable[str]) -> bool:
    return located(parse_intervals(pd.Index(list(texts), dtype=object))) == 1
