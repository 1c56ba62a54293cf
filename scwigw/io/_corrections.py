"""A table of corrections: groups and their labels, or an edited labels.csv."""

import re
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from .._inputs import column_named, plain, read_cells, with_header
from .._messages import listed
from ._barcodes import LABEL_COLUMNS, by_cell, label_texts, rows_of

_NEW_LABEL = ("new_label", "wigw_label", *LABEL_COLUMNS, "name")
_CELL = ("cell",)
_BARCODE = ("barcode", "barcodes")
_HEADER_ROWS = 20


def read_corrections(
    path: str | PathLike[str], obs: pd.DataFrame, samples: pd.Series | None, groupby: str | None
) -> tuple[pd.Series, str | None]:
    """The labels, and the column of `obs` whose groups they are by; None if they are by cell."""
    cells = read_cells(path)
    name = Path(path).name
    headers = [line for line, row in cells.head(_HEADER_ROWS).iterrows() if set(map(plain, row)) & set(_NEW_LABEL)]
    if not headers and cells.shape[1] != 2:
        raise ValueError(f"{name} has no column 'label'; its first row is {listed(cells.iloc[0], 12)}. Name it so.")
    table = with_header(cells, headers[0]) if headers else cells.set_axis(["", "label"], axis=1)
    wanted = column_named(table, _NEW_LABEL)
    assert wanted is not None
    labels = label_texts(wanted)
    others = table.loc[:, table.columns != wanted.name]
    _check_spelling(labels, obs["wigw_label"], name)
    if others.empty or labels.isna().all():
        raise ValueError(f"{name} has no rows of groups or barcodes with their labels; add some.")
    if groupby is None and (rows := _cell_rows(others, obs, samples, name)) is not None:
        return by_cell(labels.to_frame("label"), rows, obs.index, name)["label"], None

    keys, groupby = _group_column(others, obs, groupby, name)
    # A spreadsheet may write the group 4 as 4.0.
    known = obs[groupby].astype(str).unique() if groupby in obs else []
    keys = keys.where(keys.isin(known), keys.str.replace(r"^'|(?<=\d)[.,]0+$", "", regex=True))
    return labels.set_axis(pd.Index(keys, dtype=object)), groupby


def _cell_rows(table: pd.DataFrame, obs: pd.DataFrame, samples: pd.Series | None, name: str) -> np.ndarray | None:
    """The cell of each row, if the table is by cell. Barcodes that samples share are told apart by the sample."""
    names, barcodes, sample = (column_named(table, each) for each in (_CELL, _BARCODE, ("sample",)))
    if names is None and barcodes is not None and sample is not None and samples is not None and "barcode" in obs:
        column = sample + " " + barcodes
        rows = rows_of(column, pd.Index(samples.astype(str) + " " + obs["barcode"].astype(str)))
    else:
        column = next(each for each in (names, barcodes, table.iloc[:, 0]) if each is not None)
        rows = rows_of(column.str.removeprefix("'"), obs.index)
        # Numbers could name cells as well as groups.
        if names is None and barcodes is None and ((rows < 0).all() or column.str.fullmatch(r"[\d.,]+").all()):
            return None
    if (rows < 0).any():
        line = column.index[rows < 0][0]
        raise ValueError(
            f"{name}, line {line}: {column[line]!r} is no cell of the result, whose cells are named like "
            f"{listed(obs.index[:2])}; check that it is the table of this result."
        )
    return rows


def _group_column(table: pd.DataFrame, obs: pd.DataFrame, groupby: str | None, name: str) -> tuple[pd.Series, str]:
    """The table's column of groups, and the column of `obs` that they are of."""
    ours = {plain(column).removeprefix("wigw_"): column for column in obs} | {plain(column): column for column in obs}
    ours |= {"": "wigw_group"} if groupby is None and table.shape[1] == 1 else {}
    named = {place: ours[plain(title)] for place, title in enumerate(table.columns) if plain(title) in ours}
    if groupby is not None:
        place = next((place for place, column in named.items() if column == groupby), 0)
        return table.iloc[:, place], groupby
    if not named:
        raise ValueError(
            f"{name} has no column of barcodes, and the result has no column {listed(table.columns)}; name the column "
            "of its groups with --groupby."
        )
    return table.iloc[:, min(named)], named[min(named)]


def _check_spelling(labels: pd.Series, present: pd.Series, name: str) -> None:
    """A slip of the keyboard must not make a second cell type."""
    spellings: dict[str, str] = {}
    known = {str(label) for label in present.dropna().unique()}
    for line, label in [*((0, label) for label in known), *labels.dropna().drop_duplicates().items()]:
        first = spellings.setdefault(re.sub(r"\s+", " ", label).casefold(), label)
        if first != label and label not in known:
            raise ValueError(
                f"{name}, line {line}: {label!r} differs from {first!r} only in letter case or spaces; spell each cell "
                "type one way."
            )
