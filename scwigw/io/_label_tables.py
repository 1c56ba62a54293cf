"""Tables of labels and of corrections: joining them to the cells, and writing them."""

import re
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from .._utils.messages import listed, log
from .._utils.tables import HEADER_ROWS, column_named, find_header, plain, read_cells, with_header

LABEL_COLUMNS = ("cell_type", "celltype", "cell.type", "cell-type", "label", "labels", "annotation")
_MISSING = ("", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "None")
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEW_LABEL = ("new_label", "wigw_label", *LABEL_COLUMNS, "name")
_CELL = ("cell",)
_BARCODE = ("barcode", "barcodes")


def _keys(barcodes: pd.Series | pd.Index, *, bare: bool) -> pd.Index:
    keys = pd.Index(barcodes, dtype=object).str.strip().str.upper()
    return keys.str.replace(r"[-.]1$", "", regex=True) if bare else keys


def rows_of(column: pd.Series, barcodes: pd.Index) -> np.ndarray:
    """For each row of the table, the cell that it names, or -1. Letter case and a missing '-1' do not matter."""
    for known, given in ((_keys(barcodes, bare=bare), _keys(column, bare=bare)) for bare in (True, False)):
        if known.is_unique:
            return known.get_indexer(given)
    if not barcodes.is_unique:
        raise ValueError("The cells have duplicate barcodes, so a table cannot be joined to them; make them unique.")
    return barcodes.get_indexer(column)


def by_cell(table: pd.DataFrame, rows: np.ndarray, barcodes: pd.Index, name: str) -> pd.DataFrame:
    """The table's rows in the order of the cells. A barcode may repeat only with the same values."""
    matched = table[rows >= 0].assign(_cell=rows[rows >= 0])
    matched = matched if matched["_cell"].is_unique else matched.drop_duplicates()
    if (repeated := matched["_cell"].duplicated()).any():
        line = repeated.idxmax()
        raise ValueError(
            f"{name}, line {line}: {barcodes[matched['_cell'][line]]!r} is listed again with other values; keep one."
        )
    return matched.set_index("_cell").reindex(np.arange(len(barcodes))).set_axis(barcodes)


def label_texts(cells: pd.Series) -> pd.Series:
    """Missing where a cell is blank, and without the apostrophe that :func:`write_labels` adds."""
    texts = cells.astype(object).str.normalize("NFC").str.replace(r"^'(?=[=+\-@])", "", regex=True)
    return texts.where(~cells.isin(_MISSING))


def read_labels(path: str | PathLike[str], barcodes: pd.Index, label_key: str | None = None) -> pd.Series:
    """The label of each barcode, from a table with or without a header."""
    cells = read_cells(path)
    name = Path(path).name
    found = [rows_of(cells[column], barcodes) for column in cells.columns[:10]]
    place = int(np.argmax([np.count_nonzero(rows >= 0) for rows in found]))
    rows = pd.Series(found[place], index=cells.index)
    if (rows < 0).all():
        raise ValueError(
            f"No barcode in {name} ({listed(cells.iloc[-2:, 0])}) names a cell of the reference "
            f"({listed(barcodes[:2])}); check that it is the table of this sample."
        )
    wanted = LABEL_COLUMNS if label_key is None else (plain(label_key),)
    # A title may hold one of those words too, so the header is the last such row above the barcodes.
    header = find_header(cells[cells.index < (rows >= 0).idxmax()].head(HEADER_ROWS).iloc[::-1], wanted)
    labels = None if header is None else column_named(with_header(cells, header), wanted)
    if labels is None:
        if cells.shape[1] > 2 or label_key is not None:
            raise ValueError(
                f"{name} has no column {wanted[0]!r}; its first row is {listed(cells.iloc[0], 12)}. "
                "Name the column of labels with --label-key."
            )
        labels = cells.iloc[:, 1 - place]
    labels = label_texts(labels)
    joined = by_cell(labels.to_frame("label"), rows[labels.index].to_numpy(), barcodes, name)["label"]
    names = joined.dropna().drop_duplicates()
    if names.empty:
        raise ValueError(f"{name} has no label for any of the cells; fill its column of labels.")
    if len(alike := names[names.str.casefold().duplicated(keep=False)]):
        raise ValueError(
            f"{name} has labels that differ only in letter case ({listed(alike)}); spell each cell type one way."
        )
    log.info(f"{name}: labels for {joined.notna().sum():,} of {len(barcodes):,} cells.")
    return joined.astype("category")


def no_formulas(texts: pd.Series) -> pd.Series:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    codes, distinct = pd.factorize(texts.astype(object))
    safe = ["'" + text if _FORMULA_START.match(text) else text for text in map(str, distinct)]
    return pd.Series(np.array([*safe, None], object)[codes], texts.index, dtype=object)


def write_labels(path: Path, table: pd.DataFrame, decimals: int = 3) -> None:
    """A CSV file for Loupe and Seurat."""
    table = table.assign(**{name: no_formulas(texts) for name, texts in table.select_dtypes(exclude="number").items()})
    header = no_formulas(table.columns.to_series()).tolist()
    table.to_csv(path, index=False, header=header, float_format=f"%.{decimals}f", lineterminator="\n")


def read_corrections(
    path: str | PathLike[str], obs: pd.DataFrame, samples: pd.Series | None, groupby: str | None
) -> tuple[pd.Series, str | None]:
    """The labels, and the column of `obs` whose groups they are by; None if they are by cell."""
    cells = read_cells(path)
    name = Path(path).name
    header = find_header(cells, _NEW_LABEL)
    if header is None and cells.shape[1] != 2:
        raise ValueError(f"{name} has no column 'label'; its first row is {listed(cells.iloc[0], 12)}. Name it so.")
    table = cells.set_axis(["", "label"], axis=1) if header is None else with_header(cells, header)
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
