"""Genomic coordinates, from names and columns in any usual spelling."""

import numpy as np
import pandas as pd
from scipy import sparse

from .._inputs import column_named
from .._numerics import indicator

_INTERVAL = r"^\s*(?P<chrom>.+?)[:_\- ](?P<start>\d[\d,]*)[-_: ](?P<end>\d[\d,]*)\s*$"
_GENOME_PREFIX = r"^(?:grc[hmz]\d+(?:\.p\d+)?|hg\d+|mm\d+|rn\d+|dm\d+|ce\d+|danrer\d+)[_.:\-]+"
COLUMN_NAMES = {
    "chrom": ("chrom", "chr", "chromosome", "seqname", "seqnames", "chromosome_name", "chromosome/scaffold_name"),
    "start": ("start", "chromstart", "txstart", "start_position", "gene_start", "gene_start_(bp)"),
    "end": ("end", "chromend", "txend", "stop", "end_position", "gene_end", "gene_end_(bp)"),
    "strand": ("strand",),
}


def intervals(chrom: pd.Series, start: pd.Series, end: pd.Series) -> pd.DataFrame:
    """Columns `chrom`, `start` and `end` in one spelling; `chrom` is empty where the position is unknown."""
    starts, ends = (pd.to_numeric(side, errors="coerce").to_numpy(float, na_value=np.nan) for side in (start, end))
    known = (starts >= 0) & (ends >= starts) & chrom.notna().to_numpy()
    codes, spellings = pd.factorize(chrom.to_numpy(object), use_na_sentinel=False)
    names = pd.Series([str(name).strip().lower() for name in spellings], dtype=object)
    names = names.str.replace(_GENOME_PREFIX, "", regex=True).str.replace(r"^chr|\.0$", "", regex=True)
    return pd.DataFrame(
        {
            "chrom": np.where(known, names.replace("mt", "m").to_numpy(object)[codes], ""),
            "start": np.where(known, starts, 0).astype(np.int64),
            "end": np.where(known, ends, 0).astype(np.int64),
        }
    )


def parse_intervals(texts: pd.Series | pd.Index | np.ndarray) -> pd.DataFrame:
    parts = pd.Series(np.asarray(texts, dtype=object)).astype(str).str.extract(_INTERVAL)
    return intervals(parts["chrom"], parts["start"].str.replace(",", ""), parts["end"].str.replace(",", ""))


def feature_intervals(var: pd.DataFrame) -> pd.DataFrame:
    """Where the features lie, by their names, an `interval` column or three coordinate columns."""
    found = [parse_intervals(var.index)]
    if located(found[0]) == 1:
        return found[0]
    if (texts := column_named(var, ("interval",))) is not None:
        found.append(parse_intervals(texts))
    columns = [column_named(var, COLUMN_NAMES[part]) for part in ("chrom", "start", "end")]
    if all(column is not None for column in columns):
        found.append(intervals(*columns))
    return max(found, key=lambda table: (table["chrom"] != "").sum())


def located(table: pd.DataFrame) -> float:
    """The share of rows whose position is known."""
    return float((table["chrom"] != "").mean()) if len(table) else 0.0


def overlaps(left: pd.DataFrame, right: pd.DataFrame) -> sparse.csr_matrix:
    """A 1 for each pair of a `left` and a `right` interval that overlap."""
    import bioframe

    sides = [
        table[["chrom", "start", "end"]].assign(row=np.arange(len(table))).astype({"chrom": object})
        for table in (left, right)
    ]
    shared = list(set(left["chrom"]) & set(right["chrom"]) - {""})
    if not shared:
        return sparse.csr_matrix((len(left), len(right)), dtype=np.float32)
    pairs = bioframe.overlap(*(side[side["chrom"].isin(shared)].reset_index(drop=True) for side in sides), how="inner")
    return indicator(pairs["row"].to_numpy(int), pairs["row_"].to_numpy(int), (len(left), len(right)))
