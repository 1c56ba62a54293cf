"""Finding cell types that the reference lacks, from genes: a new cluster does not open what its states predict."""

import numpy as np

from ..._numerics import SparseRows, find_landmarks, group_means, lengths, nearest, one_hot, rms, uniform
from ..evidence import beats_shuffling, novelty_of
from .profiles import Profiles, Scores

#: Accessibility follows expression with a slope of 0.3 to 0.6 in real tissues. A sample of one cell type cannot
#: show its own slope, and is given this one: lower spreads such a sample over more states.
USUAL_SLOPE = 0.3
# More clusters find rarer new types; larger ones give fewer false alarms.
_MOST_CLUSTERS, _CLUSTER_DEPTH = 40, 5000
_CLUSTERINGS = 2
# The usual slope counts as much as a sample with this share of the reference's variance between states.
_SLOPE_PRIOR = 0.1
# Departures below this share of the usual distance between states are not held against a cluster.
# Lower finds closer relatives, and also takes donors and cell cycle for new types.
_TOLERANCE = 0.5
# A sample of one known cell type scores 8 or more, and one of a type that the reference lacks about 3.
_LOCATED = 5.0


def fitted_slope(covariance: float, variance: float, places: np.ndarray) -> float:
    """Observed on predicted scores, drawn to the usual slope where the sample's states differ little."""
    prior = _SLOPE_PRIOR * rms(places) ** 2 + 1e-20
    return float(max((covariance + prior * USUAL_SLOPE) / (variance + prior), 0.05))


def compare_clusters(
    y: np.ndarray,
    sample: np.ndarray,
    membership: np.ndarray,
    scores: Scores,
    values: SparseRows,
    profiles: Profiles,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """The novelty of all cells `y`, and whether the sample follows the genes better than it follows shuffled ones."""
    count = int(np.clip(min(scores.depth.sum() / _CLUSTER_DEPTH, len(sample) / 10), 2, _MOST_CLUSTERS))
    seen = profiles.frequency > 0
    inverse = np.divide(1, profiles.frequency, out=np.zeros(len(seen)), where=seen).astype(np.float32)
    totals = values.row_sums()
    own_power = values.squared().times(inverse[:, None])[:, 0] - totals**2
    novelty, points = np.zeros(len(y), np.float32), y[sample]
    axes = np.linalg.qr(points)[0]
    for _ in range(_CLUSTERINGS):
        centres, weights, member = find_landmarks(points, uniform(len(sample)), count, rng)
        depth = np.maximum(np.bincount(member, totals), 1e-20)
        departures = values.transposed_times(one_hot(member, len(depth))).T / depth[:, None]
        departures -= profiles.frequency
        noise = np.bincount(member, own_power) / depth**2 * (1 - weights)
        noise *= 1 + _overfit(axes, member, int(seen.sum()))
        distance = np.sqrt(np.maximum(departures**2 @ inverse - noise, 0))
        observed, mixes = (group_means(each, scores.depth, member) for each in (scores.points, membership))
        novelty += novelty_of(_match(observed, mixes, distance, weights, profiles))[nearest(y, centres)] / _CLUSTERINGS
    return novelty, profiles.location.max() > _LOCATED or _follows_genes(departures, weights, profiles, rng)


def _overfit(axes: np.ndarray, member: np.ndarray, n_features: int) -> np.ndarray:
    """The extra noise of clusters that were drawn along leading singular vectors (the Marchenko-Pastur edge)."""
    explained = (group_means(axes, np.ones(len(axes)), member) ** 2).sum(axis=1) * np.bincount(member)
    return explained * ((1 + np.sqrt(len(axes) / n_features)) ** 2 - 1)


def _match(
    observed: np.ndarray, mixes: np.ndarray, distance: np.ndarray, weights: np.ndarray, profiles: Profiles
) -> np.ndarray:
    """For each cluster, the product of two ratios that are 1 for a known cell type.

    `strength`: how far it opens the peaks of its `mixes` of states, against the sample's slope.
    `direction`: how much of its `distance` from the sample's mean, over all peaks, goes the predicted way.
    """
    predicted, spread = mixes @ profiles.places, rms(profiles.places)
    departure = predicted - weights @ predicted
    opened = profiles.slopes(mixes) + (observed * predicted).sum(axis=1) / lengths(predicted)[:, 0] ** 2
    along = (observed * departure / lengths(departure)).sum(axis=1)
    match = np.ones(len(weights))
    for _ in range(3):  # what is usual is taken from the clusters that match, since a new type may be common
        known = weights * (match + 1e-3) ** 2
        known /= known.sum()
        covariance, variance = known @ (observed * departure).sum(axis=1), known @ (departure**2).sum(axis=1)
        slope = fitted_slope(covariance, variance, profiles.places)
        usual_cosine = max(known @ (along * distance) / (known @ distance**2 + 1e-20), 0)
        slack = _TOLERANCE * slope * spread
        match = np.clip(opened / slope, 0, 1) * np.clip((along + slack) / (usual_cosine * distance + slack), 0, 1)
    return match


def _follows_genes(departures: np.ndarray, weights: np.ndarray, profiles: Profiles, rng: np.random.Generator) -> bool:
    noise = profiles.links.power(2).T @ profiles.frequency
    linked = noise > 0
    activity = (profiles.links.T @ (departures.T * np.sqrt(weights)))[linked] / np.sqrt(noise[linked, None])
    return beats_shuffling(_leading(profiles.fold_changes.T[linked]), _leading(activity), rng)


def _leading(matrix: np.ndarray) -> np.ndarray:
    return matrix @ np.linalg.eigh(matrix.T @ matrix)[1][:, -8:]
