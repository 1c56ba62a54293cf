"""Genomic coordinates, from names and columns in any usual spelling."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute
from scipy import sparse

from .._utils.arrays import indicator
from .._utils.tables import column_named

# R writes round numbers as 1e+05, and GRanges appends the strand.
_POSITION = r"\d[\d,]*|\d(?:\.\d+)?e\+\d\d"
INTERVAL = re.compile(
    rf"^\s*(?P<chrom>.+?)[:_\- ](?P<start>{_POSITION})[-_: ](?P<end>{_POSITION})(?::[-+*.])?\s*$", re.ASCII
)
# What R's make.names leaves of a peak.
_DOTTED = re.compile(r"^(chr\w+)\.(\d+)\.(\d+)$", re.ASCII | re.IGNORECASE)
# If all names are spelled as plainly as this, pyarrow parses them several times faster.
_USUAL_INTERVAL = r"^(?P<chrom>[\w.]+)[:_-](?P<start>\d+)[-_:](?P<end>\d+)$"
GENOME_PREFIX = r"(?:grc[hmz]\d+(?:\.p\d+)?|hg\d+|mm\d+|rn\d+|dm\d+|ce\d+|danrer\d+)[_.:\-]+"
#: Columns that hold the features' names under a numbered index.
NAME_COLUMNS = (
    "_index",
    "features",
    "feature",
    "name",
    "names",
    "peak",
    "peaks",
    "peak_name",
    "region",
    "feature_name",
    "feature_id",
)
_HUMAN, _MOUSE = ([*map(str, range(1, autosomes + 1)), "x", "y"] for autosomes in (22, 19))
_REFSEQ = {f"nc_{first + k:06d}": name for first, names in ((1, _HUMAN), (67, _MOUSE)) for k, name in enumerate(names)}
_OTHER_NAMES = _REFSEQ | {"nc_012920": "m", "nc_005089": "m", "mt": "m"}
_LARGEST_POSITION = 2**40
COLUMN_NAMES = {
    "chrom": (
        "chrom",
        "chr",
        "chromosome",
        "seqname",
        "seqnames",
        "chromosome_name",
        "chromosome/scaffold_name",
        "contig",
    ),
    "start": (
        "start",
        "chromstart",
        "txstart",
        "start_position",
        "gene_start",
        "gene_start_(bp)",
        "transcript_start",
        "transcript_start_(bp)",
    ),
    "end": (
        "end",
        "chromend",
        "txend",
        "stop",
        "end_position",
        "gene_end",
        "gene_end_(bp)",
        "transcript_end",
        "transcript_end_(bp)",
    ),
    "strand": ("strand",),
}


def plain_chromosomes(spellings: Iterable[object]) -> np.ndarray:
    """In one spelling: lower case, without "chr" or a genome before it, and with "_" where Seurat put "-"."""
    names = pd.Series([str(name).strip().lower().replace("-", "_") for name in spellings], dtype=object)
    names = names.str.replace(r"^b'(.*)'$", r"\1", regex=True)  # SnapATAC 1 under Python 3
    names = names.str.replace(f"^{GENOME_PREFIX}", "", regex=True).str.replace(r"^chr|\.0$", "", regex=True)
    return names.map(lambda name: _OTHER_NAMES.get(name.partition(".")[0], name)).to_numpy(object)


def spelled_chromosomes(peaks: pd.DataFrame) -> pd.Series:
    """For other tools: each `chrom` as its first peak's `name` spells it, or else as UCSC does."""
    names = peaks.groupby("chrom")["name"].first()
    spellings = names.str.extract(INTERVAL)["chrom"].fillna("chr" + names.index.to_series().str.upper())
    return peaks["chrom"].map(spellings)


def intervals(chrom: pd.Series, start: pd.Series, end: pd.Series) -> pd.DataFrame:
    """Columns `chrom`, `start` and `end` in one spelling; `chrom` is empty where the position is unknown."""
    starts, ends = (pd.to_numeric(side, errors="coerce").to_numpy(float, na_value=np.nan) for side in (start, end))
    # ArchR gives a gene on the minus strand a start after its end.
    starts, ends = np.sort([starts, ends], axis=0)
    known = (starts >= 0) & (ends < _LARGEST_POSITION) & chrom.notna().to_numpy()
    codes, spellings = pd.factorize(chrom, use_na_sentinel=False)
    return pd.DataFrame(
        {
            "chrom": np.where(known, plain_chromosomes(spellings)[codes], ""),
            "start": np.where(known, starts, 0).astype(np.int64),
            "end": np.where(known, ends, 0).astype(np.int64),
        }
    )


def parse_intervals(texts: pd.Series | pd.Index | np.ndarray) -> pd.DataFrame:
    with suppress(pa.ArrowException):
        parts = compute.extract_regex(pa.array(np.asarray(texts, dtype=object), pa.string()), _USUAL_INTERVAL)
        if len(parts) and not parts.null_count:
            chrom = parts.field("chrom").dictionary_encode().to_pandas()
            return intervals(chrom, *(parts.field(side).cast(pa.int64()).to_pandas() for side in ("start", "end")))
    nowhere = ("", "", "")
    matches = (INTERVAL.match(text) or _DOTTED.match(text) for text in map(str, np.asarray(texts, dtype=object)))
    parts = pd.DataFrame([found.groups() if found else nowhere for found in matches], columns=range(3), dtype=object)
    positions = ([float(text.replace(",", "") or "nan") for text in parts[side]] for side in (1, 2))
    return intervals(parts[0], *map(pd.Series, positions))


def feature_intervals(var: pd.DataFrame) -> pd.DataFrame:
    """Where the features lie, by their names, a column of names or intervals, or coordinate columns."""
    found = [parse_intervals(var.index)]
    if located(found[0]) == 1:
        return found[0]
    texts = (column_named(var, (name,)) for name in ("interval", *NAME_COLUMNS))
    found += [parse_intervals(column) for column in texts if column is not None]
    chrom, start, end = (column_named(var, COLUMN_NAMES[part]) for part in ("chrom", "start", "end"))
    if chrom is not None and start is not None:
        start = pd.to_numeric(start, errors="coerce")
        # ArchR's tiles have only a start.
        found.append(intervals(chrom, start, start + start.diff().dropna().median() if end is None else end))
    return max(found, key=lambda table: (table["chrom"] != "").sum())


def located(table: pd.DataFrame) -> float:
    """The share of rows whose position is known."""
    return float((table["chrom"] != "").mean()) if len(table) else 0.0


def overlaps(left: pd.DataFrame, right: pd.DataFrame) -> sparse.csr_matrix:
    """A 1 for each pair of a `left` and a `right` interval that overlap."""
    from bioframe.core.arrops import overlap_intervals

    found: list[np.ndarray] = [np.zeros((2, 0), int)]
    starts = left["start"].to_numpy()
    ends = left["end"].to_numpy()
    theirs = right.reset_index(drop=True).groupby("chrom", observed=True).indices
    for chrom, rows in left.groupby("chrom", observed=True).indices.items():
        if chrom and chrom in theirs:
            columns = theirs[chrom]
            pairs = overlap_intervals(
                starts[rows], ends[rows], *(right[side].to_numpy()[columns] for side in ("start", "end"))
            )
            found.append(np.stack([rows[pairs[0]], columns[pairs[1]]]))
    rows, columns = np.hstack(found)
    return indicator(rows, columns, (len(left), len(right)))
