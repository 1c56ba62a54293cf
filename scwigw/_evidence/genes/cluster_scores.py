"""Stage 2: score each cluster's gene activity against each state of the reference.

    fit[k, s] = correlation over genes of (activity[k] - centre) with max(log fold change[s] - its centre, 0)

Only a state's markers count, since the genes that it lacks say little for it. The fit is the mean of two:

- Against the genome, with no centres. This needs no other cluster, but what all cells open blurs it.
- Against the other clusters. The centres are weighted means of the clusters' activity, and of the fold changes of the
  states that they seem to hold. With only one cell type there is nothing to contrast, so the weights then sum to 0.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics import cosines, lengths, orthonormal, softmax, without
from .activity import GeneActivity

# A state's log odds in a cluster are this times its fit over the largest. More keeps rare types from being found inside
# the clusters of common ones; less lets noise split those.
_SHARPNESS = 8
# The clusters of a small query still mix cell types, so the best fit counts as at least this over its cells.
_FEW_CELLS = 80
# Past nine tenths of noise, the correction for it would be noise itself.
_LEAST_SIGNAL = 0.1


class ClusterScores(NamedTuple):
    #: Clusters by states. Counting noise is taken out, so a cluster does not fit less for being small or shallow.
    fits: np.ndarray
    #: Those against the genome alone.
    genome_fits: np.ndarray
    #: The correlation of the pooled activity with the reference's mean expression.
    pooled_fit: float
    n_genes: int


def score_clusters(
    activity: GeneActivity, sizes: np.ndarray, log_expression: np.ndarray, state_types: np.ndarray
) -> ClusterScores:
    """`sizes` are the clusters' numbers of cells, and `log_expression` is states by genes."""
    expression = log_expression[:, activity.genes]
    norms = activity.link_norms
    level = expression.mean(axis=0)
    fold_changes = expression - level
    constant = np.ones(len(level))
    pooled_fit = cosines(*(_residuals(each[None], constant, norms) for each in (activity.pooled, level))).item()

    # Highly expressed genes, and those among many peaks, are open in any cell type.
    covariates = constant, level, level**2, norms, norms * level
    opened = activity.clusters + _residuals(activity.pooled[None], *covariates)
    genome_fits = _fits(opened, activity.noise, fold_changes, *covariates)

    weights = _centre_weights(sizes, state_types[genome_fits.argmax(axis=1)])
    centred = fold_changes - weights @ state_shares(genome_fits, sizes) @ fold_changes
    contrast_fits = _fits(opened - weights @ opened, activity.noise - weights @ activity.noise, centred, constant)
    return ClusterScores((genome_fits + contrast_fits) / 2, genome_fits, pooled_fit, len(level))


def state_shares(fits: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Clusters by states: a first guess of what each cluster holds."""
    return softmax(_SHARPNESS * fits / np.maximum(np.abs(fits).max(axis=1, keepdims=True), _FEW_CELLS / sizes.sum()))


def fits_by_type(fits: np.ndarray, state_types: np.ndarray) -> np.ndarray:
    """Clusters by cell types: the fit of each type's best state."""
    return np.column_stack([fits[:, state_types == code].max(axis=1) for code in range(state_types.max() + 1)])


def _centre_weights(sizes: np.ndarray, cell_types: np.ndarray) -> np.ndarray:
    """Each type counts by the root of its cells, so none is the norm. The sum is 1 - (Simpson's index of types)^2."""
    weights = sizes / np.sqrt(np.bincount(cell_types, sizes)[cell_types])
    weights /= weights.sum()
    simpson = (np.bincount(cell_types, weights) ** 2).sum()
    return (weights * (1 - simpson**2)).astype(np.float32)


def _fits(activity: np.ndarray, noise: np.ndarray, fold_changes: np.ndarray, *covariates: np.ndarray) -> np.ndarray:
    """Noise weakens a correlation by the root of the signal's part of the variance, which is undone (Spearman)."""
    activity = _residuals(activity, *covariates)
    markers = _residuals(np.maximum(fold_changes, 0), *covariates)
    signal = np.maximum(1 - (lengths(noise) / lengths(activity)) ** 2, _LEAST_SIGNAL)
    return cosines(activity, markers) / np.sqrt(signal)


def _residuals(rows: np.ndarray, *covariates: np.ndarray) -> np.ndarray:
    return without(orthonormal(np.column_stack(covariates)), rows.T).T
