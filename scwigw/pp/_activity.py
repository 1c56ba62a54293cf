"""Gene activity: how open each gene is in each ATAC cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from sklearn.utils.sparsefuncs import inplace_row_scale

from .._log import listed
from ._coordinates import indicator, located, overlaps
from ._counts import Counts, find_counts
from ._features import as_texts, describe, same_genes, same_peaks
from ._projection import row_sums

PROMOTER = 2000
#: Cell Ranger's gene intervals span only the start sites and give no strand, so they are widened both ways.
AROUND_INTERVAL = 10_000
FEWEST_GENES = 20


@dataclass(frozen=True)
class Activity:
    """Reads the activity of the reference's genes in the target cells."""

    origin: str
    counts: Counts
    #: Features of `counts` by genes.
    links: sparse.csr_matrix
    #: Whether the features are peaks, which count by presence.
    peaks: bool
    #: The row of `counts` for each target cell, if they differ.
    rows: np.ndarray | None = None

    @property
    def n_genes(self) -> int:
        return int(np.count_nonzero(self.links.getnnz(axis=0)))

    def read(self, cells: np.ndarray) -> sparse.csr_matrix:
        rows, order = np.unique(cells if self.rows is None else self.rows[cells], return_inverse=True)
        blocks = self.counts.map(partial(_activity, self.links, self.peaks), "Gene activity", rows)
        return sparse.vstack(blocks, format="csr")[order]

    def scores(self, score: Callable[[sparse.csr_matrix], np.ndarray], cells: np.ndarray) -> np.ndarray:
        blocks = self.counts.map(partial(_scored, score, self.links, self.peaks), "Gene scores")
        return np.concatenate(blocks)[cells if self.rows is None else self.rows[cells]]


def _activity(links: sparse.csr_matrix, peaks: bool, block: sparse.csr_matrix) -> sparse.csr_matrix:
    """Square roots of each gene's share of the cell's activity."""
    if peaks:
        block.data[:] = 1
    activity = block @ links
    inplace_row_scale(activity, 1 / np.maximum(row_sums(activity), 1e-12))
    return activity.sqrt()


def _scored(
    score: Callable[[sparse.csr_matrix], np.ndarray], links: sparse.csr_matrix, peaks: bool, block: sparse.csr_matrix
) -> np.ndarray:
    return score(_activity(links, peaks, block))


def from_coordinates(counts: Counts, genes: pd.DataFrame, coordinates: pd.DataFrame) -> Activity:
    """Peaks over a gene's body or promoter count towards it."""
    peaks = describe(counts.var)
    if located(peaks) == 0:
        raise ValueError(
            f"The features of {counts.name!r} ({listed(peaks['name'], 2)}) have no coordinates to lay genes over. "
            "Name them like 'chr1:100-600', or pass a gene-activity matrix as `genes`."
        )
    regions = coordinates.assign(
        start=np.maximum(coordinates["start"] - PROMOTER * (coordinates["strand"] >= 0), 0),
        end=coordinates["end"] + PROMOTER * (coordinates["strand"] <= 0),
    )
    links = (overlaps(peaks, regions) @ same_genes(regions, genes)).sign()
    return Activity("the given gene coordinates", counts, links, peaks=True)


def from_matrix(matrix: AnnData, genes: pd.DataFrame, cells: pd.Index) -> Activity:
    if not matrix.obs_names.is_unique or ((rows := matrix.obs_names.get_indexer(cells)) < 0).any():
        raise ValueError("The gene-activity matrix must have one row for each target cell, under the same name.")
    counts = find_counts(matrix, "gene activity")
    return Activity("the gene-activity matrix", counts, same_genes(describe(counts.var), genes), peaks=False, rows=rows)


def from_annotations(counts: Counts, genes: pd.DataFrame, target: AnnData, nearby: pd.DataFrame | None) -> Activity:
    """Whatever the objects themselves say: gene intervals, muon's peak annotation, or genes as features.

    `nearby` is the `.var` of the target's own RNA, which may have the intervals that an atlas's genes lack.
    """
    features = describe(counts.var)
    if located(features) < 0.5:
        return Activity("the target's own gene features", counts, same_genes(features, genes), peaks=False)
    # The target's own intervals come first, since they are sure to be of its genome build.
    regions = genes if nearby is None or located(own := describe(nearby)) == 0 else own
    widened = regions.assign(
        start=np.maximum(regions["start"] - AROUND_INTERVAL, 0), end=regions["end"] + AROUND_INTERVAL
    )
    links, origin = (overlaps(features, widened) @ same_genes(regions, genes)).sign(), "the genes' intervals"
    notes = target.uns.get("atac")
    annotation = notes.get("peak_annotation") if hasattr(notes, "get") else None
    if isinstance(annotation, pd.DataFrame) and "peak" in annotation:
        rows = same_peaks(as_texts(annotation["peak"]), features)
        peak_rows = indicator(rows[rows >= 0], np.flatnonzero(rows >= 0), (len(features), len(rows)))
        links, origin = (links + peak_rows @ same_genes(describe(annotation), genes)).sign(), "the peak annotation"
    return Activity(origin, counts, links, peaks=True)
