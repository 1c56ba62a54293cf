"""One peak set from peaks that were called apart."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from .._numerics import indicator
from .features import describe
from .kinds import feature_kind

# Peaks of one calling never overlap. Where more than this share do, several samples' peaks stand side by side.
_OVERLAPPING = 0.1


def merge_peaks(peaks: pd.DataFrame) -> tuple[pd.DataFrame, sparse.csr_matrix]:
    """Join overlapping peaks: a `.var` of the merged ones, and the matrix that sums the old into the new."""
    group = _overlap_groups(peaks)
    merged = peaks.groupby(group).agg(
        chrom=("chrom", "first"), start=("start", "min"), end=("end", "max"), name=("name", "first")
    )
    chromosomes = (
        merged["name"].str.extract(r"^\s*(.+?)[:_\- ]\d[\d,]*[-_: ]\d[\d,]*\s*$")[0].fillna("chr" + merged["chrom"])
    )
    names = chromosomes + ":" + merged["start"].astype(str) + "-" + merged["end"].astype(str)
    var = pd.DataFrame(
        index=pd.Index(names.where(merged["chrom"] != "", merged["name"]).to_numpy(object), dtype=object)
    )
    return var, indicator(np.arange(len(group)), group, (len(group), len(merged)))


def were_called_apart(peaks: pd.DataFrame) -> bool:
    return bool(_overlap_groups(peaks).max() + 1 < (1 - _OVERLAPPING) * len(peaks))


def _overlap_groups(peaks: pd.DataFrame) -> np.ndarray:
    """A number for each run of overlapping peaks, in genome order. A peak without a position stays alone."""
    # With the chromosomes laid end to end, one running maximum serves them all.
    shift = pd.factorize(peaks["chrom"], sort=True)[0].astype(np.int64) << 40
    start, end = peaks["start"].to_numpy() + shift, peaks["end"].to_numpy() + shift
    order = np.argsort(start, kind="stable")
    group = np.zeros(len(peaks), int)
    group[order[1:]] = np.cumsum(start[order[1:]] >= np.maximum.accumulate(end[order])[:-1])
    return group


def joined_features(tables: Sequence[pd.DataFrame]) -> tuple[pd.DataFrame, Iterator[sparse.csr_matrix]]:
    """The `.var` of all samples, and for each sample the matrix that sums its features into those."""
    described = [describe(table) for table in tables]
    if len(with_positions := {feature_kind(table) in ("peaks", "tiles") for table in tables}) > 1:
        raise ValueError(
            "Some samples have peaks and others have genes or features without coordinates; join like with like."
        )
    features = pd.concat(described, ignore_index=True)
    if with_positions == {True}:
        var, sums = merge_peaks(features)
    else:
        codes, names = pd.factorize(features["name"])
        var, sums = pd.DataFrame(index=names), indicator(np.arange(len(codes)), codes, (len(codes), len(names)))
    ends = np.cumsum([0, *map(len, tables)])
    return var, (sums[start:end] for start, end in pairwise(ends))
