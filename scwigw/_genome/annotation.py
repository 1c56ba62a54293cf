"""Gene coordinates from BED, GTF, GFF or a table."""

import re
from itertools import islice
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from .._inputs import column_named, plain, read_cells, read_lines, whole_numbers, with_header
from .._messages import listed
from .coordinates import COLUMN_NAMES, intervals
from .features import ID_COLUMNS, SYMBOL_COLUMNS, as_texts
from .gencode import BUILDS, fetch_gencode, genome_build

_GTF_LINE = re.compile(r"[^\t]+\t[^\t]*\t[^\t]+\t\d+\t\d+\t[^\t]*\t[-+.?]\t[^\t]*\t")
_SYMBOL, _ID = (
    re.compile(rf'(?:^|;)\s*(?:{keys})[ =]"*(?:gene:)?([^";]+)') for keys in ("gene_name|Name", "gene_id|ID")
)
_STRANDS = {"+": 1, "1": 1, "+1": 1, "-": -1, "-1": -1, "\u2212": -1}


def read_genes(genes: str | PathLike[str] | pd.DataFrame) -> pd.DataFrame:
    """Columns `chrom`, `start`, `end`, `strand` (1, -1, or 0 if unknown), `name` and `id`."""
    if isinstance(genes, pd.DataFrame):
        headerless = all(isinstance(column, int | np.integer) for column in genes.columns)
        return _standardised(_as_bed(genes) if headerless else genes, "The `genes` table")
    if build := genome_build(genes):
        genes = fetch_gencode(build)
    elif not Path(genes).exists():
        raise FileNotFoundError(f"There is no file {genes}; check the path, or name a genome build: {listed(BUILDS)}.")
    is_gtf = any(_GTF_LINE.match(line) for line in islice(read_lines(genes), 5000))
    return _standardised(_read_gtf(genes) if is_gtf else _read_table(genes), Path(genes).name)


def _read_gtf(path: str | PathLike[str]) -> pd.DataFrame:
    """Gene lines, or else transcripts or exons. It is streamed, since a GTF is mostly lines that we skip."""
    for feature in ("\tgene\t", "\ttranscript\t", "\texon\t"):
        rows = [line.split("\t") for line in read_lines(path) if feature in line]
        if rows := [row for row in rows if len(row) >= 9 and row[3].isdigit()]:
            break
    records = [
        (
            row[0],
            int(row[3]) - 1,
            row[4],
            row[6],
            *(
                found[1].strip() if found else ""
                for found in (_SYMBOL.search(row[8].lstrip('"')), _ID.search(row[8].lstrip('"')))
            ),
        )
        for row in rows
    ]
    return pd.DataFrame(records, columns=["chrom", "start", "end", "strand", "name", "id"])


def _read_table(path: str | PathLike[str]) -> pd.DataFrame:
    cells = read_cells(path)
    headers = [line for line, row in cells.head(20).iterrows() if set(map(plain, row)) & set(COLUMN_NAMES["start"])]
    if headers:
        table = with_header(cells, headers[0])
    else:
        table = _as_bed(cells[cells.iloc[:, 1:3].apply(lambda column: column.str.match(r"\d")).any(axis=1).cummax()])
    table = table.set_axis([plain(column) for column in table.columns], axis=1)
    positions = [column for column in table if column in COLUMN_NAMES["start"] + COLUMN_NAMES["end"]]
    return table.assign(**{column: whole_numbers(table[column], Path(path).name) for column in positions})


def _as_bed(table: pd.DataFrame) -> pd.DataFrame:
    """The strand is the sixth column, or the fifth where the score is left out."""
    bed = table.iloc[:, :4].set_axis(["chrom", "start", "end", "name"][: table.shape[1]], axis=1)
    for place in range(4, min(table.shape[1], 6)):
        if table.iloc[:, place].isin(["+", "-"]).any():
            bed = bed.assign(strand=table.iloc[:, place])
    return bed


def _standardised(table: pd.DataFrame, name: str) -> pd.DataFrame:
    columns = {part: column_named(table, names) for part, names in COLUMN_NAMES.items()}
    symbols, ids = column_named(table, SYMBOL_COLUMNS), column_named(table, ID_COLUMNS)
    if symbols is None and not pd.api.types.is_numeric_dtype(table.index):
        symbols = table.index.to_series()
    strand = columns.pop("strand")
    if table.empty or any(column is None for column in columns.values()) or (symbols is None and ids is None):
        raise ValueError(
            f"{name} needs rows with a chromosome, a start, an end and a gene name, as in BED or GTF; "
            f"it has {len(table)} rows with the columns {listed(table.columns)}."
        )
    return intervals(*columns.values()).assign(
        strand=0 if strand is None else [_STRANDS.get(text, 0) for text in as_texts(strand)],
        name="" if symbols is None else as_texts(symbols),
        id="" if ids is None else as_texts(ids),
    )
