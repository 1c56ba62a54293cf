"""Which features of the query speak for which genes of the reference."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .coordinates import overlaps

_PROMOTER = 2000
# A link falls e-fold over this distance. Longer reaches more enhancers, and more peaks of other genes.
_DECAY = 30_000
_REACH = 5 * _DECAY
# Peaks this near a start site are open in most cell types, so they count for less.
_AT_START = 1000
_START_WEIGHT = 0.8
_NEAR_START = 5000


class Links(NamedTuple):
    #: Features by genes.
    weights: sparse.csr_matrix
    #: For each feature, whether it lies at a start site, and how many start sites are near.
    covariates: np.ndarray

    @classmethod
    def plain(cls, weights: sparse.csr_matrix) -> Links:
        return cls(weights, np.zeros((weights.shape[0], 2)))


def with_promoters(regions: pd.DataFrame) -> pd.DataFrame:
    start = (regions["start"] - _PROMOTER * (regions["strand"] >= 0)).clip(lower=0)
    return regions.assign(start=start, end=regions["end"] + _PROMOTER * (regions["strand"] <= 0))


def link_by_distance(peaks: pd.DataFrame, regions: pd.DataFrame, matches: sparse.csr_matrix) -> Links:
    """exp(-d / 30 kb), for a peak at the distance d from a gene's body or promoter.

    `matches` are the `regions` by the genes that they are the coordinates of. A gene may have any number.
    """
    n_genes = matches.shape[1]
    matches = matches.tocoo()
    regions = regions.iloc[matches.row]
    columns = matches.col
    start = regions["start"].to_numpy()
    end = regions["end"].to_numpy()
    strand = regions["strand"].to_numpy() if "strand" in regions else np.zeros(len(regions))
    near = overlaps(peaks, regions.assign(start=np.maximum(start - _REACH, 0), end=end + _REACH)).tocoo()
    middle = ((peaks["start"] + peaks["end"]).to_numpy() // 2)[near.row]
    before = start[near.col] - middle
    after = middle - end[near.col]
    strand = strand[near.col]
    gap = np.maximum(before - _PROMOTER * (strand >= 0), after - _PROMOTER * (strand <= 0)).clip(0)
    to_start = np.minimum(np.where(strand >= 0, np.abs(before), np.inf), np.where(strand <= 0, np.abs(after), np.inf))

    # A gene with several transcripts counts once, by the nearest.
    pairs = near.row.astype(np.int64) * n_genes + columns[near.col]
    order = np.argsort(pairs, kind="stable")
    firsts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
    gap, to_start = (np.minimum.reduceat(each[order], firsts) for each in (gap, to_start))
    (peak, gene) = np.divmod(pairs[order][firsts], max(n_genes, 1))
    at_start = to_start < _AT_START
    weights = np.exp(-gap / _DECAY) * np.where(at_start, _START_WEIGHT, 1)
    # A peak among many genes speaks less for each.
    weights /= np.sqrt(np.maximum(np.bincount(peak, weights, len(peaks)), 1))[peak]
    nearness = np.bincount(peak, np.exp(-to_start / _NEAR_START), len(peaks))
    return Links(
        sparse.csr_matrix((weights, (peak, gene)), shape=(len(peaks), n_genes), dtype=np.float32),
        np.column_stack([np.bincount(peak, at_start, len(peaks)) > 0, np.log1p(nearness)]),
    )
