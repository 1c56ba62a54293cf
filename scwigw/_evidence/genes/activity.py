"""The gene activity of clusters: how far each opens the peaks of each gene.

A peak's change in a cluster is (its share of the cluster's counts - its share of all counts) / its usual share. What
makes a peak open in any cell type is regressed out. A gene's activity is the sum of those changes over its links,
divided by their norm, so that a gene among many peaks is no noisier than one among few.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics import PANEL, SparseRows, orthonormal, row_sums, spans, without

# A peak's count is raised by this fraction of the mean count, and where it divides, by this number too. Less lets the
# noise of nearly closed peaks through; more mutes the peaks of rare cell types.
_BACKGROUND, _PSEUDOCOUNT = 0.05, 5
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
        raised, total = totals + _BACKGROUND * totals.mean(), totals.sum()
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


def gene_activity(counts: SparseRows, peaks: Peaks, members: np.ndarray) -> GeneActivity:
    """`members` are the cells of the `counts` by clusters, as 0 and 1.

    The noise comes from every second cell of a cluster. A part with n of its N counts differs from it by the cluster's
    own noise, times the root of (N - n) / n.
    """
    norms = np.sqrt(row_sums(peaks.links.T.power(2)))
    genes = np.flatnonzero(norms)
    links = (peaks.links[:, genes] @ sparse.diags(1 / np.hypot(norms[genes], _WEAK_LINKS))).astype(np.float32).T
    pooled = links @ without(orthonormal(peaks.covariates), peaks.log_frequency.astype(np.float32))

    frequency, usual = (each[:, None].astype(np.float32) for each in (peaks.frequency, peaks.usual))
    covariates = orthonormal(np.column_stack([peaks.covariates, peaks.log_frequency]))

    def activity(cells: np.ndarray) -> np.ndarray:
        sums = counts.transposed_times(cells)
        shares = sums / np.maximum(np.ones(len(sums), np.float32) @ sums, 1e-20)
        return (links @ without(covariates, (shares - frequency) / usual)).T

    halves, depth = (members.cumsum(axis=0) * members % 2).astype(np.float32), counts.row_sums()
    both = np.hstack([members, halves])
    clusters, of_halves = np.split(np.vstack([activity(both[:, some]) for some in spans(both.shape[1], PANEL)]), 2)
    rest = depth @ (members - halves)
    scale = np.sqrt(depth @ halves / np.where(rest > 0, rest, np.inf), dtype=np.float32)
    return GeneActivity(genes, norms[genes], pooled, clusters, (of_halves - clusters) * scale[:, None])
