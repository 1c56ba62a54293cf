"""The gene activity of clusters: how far each opens the peaks of each gene.

A peak's change in a cluster is (its share of the cluster's counts - its share of all counts) / its usual share. What
makes a peak open in any cell type is regressed out. A gene's activity is the sum of those changes over its links,
divided by their norm, so that a gene among many peaks is no noisier than one among few.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._numerics import SparseRows, orthonormal, row_sums, without

# A peak's count is raised by this fraction of the mean count, and where it divides, by this number too. Less lets the
# noise of nearly closed peaks through; more mutes the peaks of rare cell types.
_BACKGROUND = 0.05
_PSEUDOCOUNT = 5
# A gene whose links have this norm is given half the variance of others. Lower gives more say to distant peaks.
_WEAK_LINKS = 0.3


class Peaks(NamedTuple):
    #: Peaks by genes.
    links: sparse.csr_matrix
    #: Each peak's share of all counts; its logarithm with the background; and the share with both additions.
    frequency: np.ndarray
    log_frequency: np.ndarray
    usual: np.ndarray
    #: Peaks by what makes a peak open in any cell type.
    covariates: np.ndarray

    @classmethod
    def of(cls, links: sparse.csr_matrix, covariates: np.ndarray, totals: np.ndarray) -> Peaks:
        """`totals` are the peaks' counts in the query."""
        raised = totals + _BACKGROUND * totals.mean()
        total = totals.sum()
        covariates = np.column_stack([np.ones(len(totals)), covariates, row_sums(links)])
        return cls(links, totals / total, np.log(raised), (raised + _PSEUDOCOUNT) / total, covariates)


class GeneActivity(NamedTuple):
    #: Which genes of the reference have links, and the norm of each one's.
    genes: np.ndarray
    link_norms: np.ndarray
    #: Of all cells together, against the rest of the genome. Here a peak's change is its log frequency.
    pooled: np.ndarray
    #: Clusters by genes: the activity against that pool, and a draw of its counting noise.
    clusters: np.ndarray
    noise: np.ndarray


def gene_activity(counts: SparseRows, peaks: Peaks, groups: np.ndarray, n_groups: int) -> GeneActivity:
    """`groups` has the cluster of each cell of the `counts`.

    The noise comes from every second cell of a cluster. A part with n of its N counts differs from it by the cluster's
    own noise, times the root of (N - n) / n.
    """
    norms = np.sqrt(row_sums(peaks.links.T.power(2)))
    genes = np.flatnonzero(norms)
    links = (peaks.links[:, genes] @ sparse.diags(1 / np.hypot(norms[genes], _WEAK_LINKS))).astype(np.float32).T
    pooled = links @ without(orthonormal(peaks.covariates), peaks.log_frequency.astype(np.float32))

    frequency, usual = (each[:, None].astype(np.float32) for each in (peaks.frequency, peaks.usual))
    covariates = orthonormal(np.column_stack([peaks.covariates, peaks.log_frequency]))

    def activity(sums: np.ndarray) -> np.ndarray:
        shares = (sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-20)).T
        return (links @ without(covariates, (shares - frequency) / usual)).T

    is_second = pd.Series(groups).groupby(groups).cumcount().to_numpy() % 2
    parts = 2 * groups + is_second
    sums = counts.sums_by_group(parts, 2 * n_groups)
    clusters = activity(sums[::2] + sums[1::2])
    of_halves = activity(sums[::2])
    half, rest = np.bincount(parts, counts.row_sums(), 2 * n_groups).reshape(-1, 2).T
    scale = np.sqrt(half / np.where(rest > 0, rest, np.inf), dtype=np.float32)
    return GeneActivity(genes, norms[genes], pooled, clusters, (of_halves - clusters) * scale[:, None])
