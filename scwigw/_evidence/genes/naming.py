"""Evidence from genes: the peaks near a cell type's markers are open in its ATAC cells.

A cell of state s scores z ~ N(slope (place_s - mean place), noise / depth + misfit). The places are fixed by the
reference. Only the proportions, the slope and the two variances are fitted, so a state that the query lacks cannot
drift onto the substructure of another.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._cells import QueryCells, ReferenceCells, Scaling, axis_count
from ..._numerics import Discriminant, SparseRows, cluster, group_means, in_chunks, rms, softmax
from ..evidence import Evidence, tempered
from .novelty import USUAL_SLOPE, compare_clusters, fitted_slope
from .profiles import Profiles, Scores

# Larger pools average out more noise; smaller ones keep rare cell types apart.
_POOL_DEPTH, _MOST_POOLS = 3500, 400
# The weight of the scores beside the embedding when cells are pooled. More lets the scores' noise form pools.
_SCORE_WEIGHT = 0.3
# The share of the proportions that the whole sample's profile decides. More holds sorted samples in place.
_LOCATION_WEIGHT = 0.2
# How much slopes differ between states. More tells a type from a weaker copy of it, and loses rare types.
_SLOPE_SPREAD = 0.2
_NAMING_STEPS = 15
# More steps, or more strays, bring out rare cell types, and also let noise split common ones.
_CELL_STEPS, _STRAYS = 4, 0.04
_REPLICATES = 6
_FIRMNESS = 25.0


class GeneData(NamedTuple):
    """Of one batch of the query."""

    #: The batch's rows in the query, and the bounded sample of those that everything is fitted on.
    rows: np.ndarray
    sample: np.ndarray
    embedding: np.ndarray
    profiles: Profiles
    #: The sample's values in the profiles' features.
    values: SparseRows
    #: Of all the batch's cells.
    scores: Scores


@dataclass(frozen=True)
class _ScoreModel:
    places: np.ndarray
    proportions: np.ndarray
    slope: float
    noise: float
    misfit: float

    def log_likelihood(self, scores: Scores) -> np.ndarray:
        means = (self.slope * (self.places - self.proportions @ self.places)).astype(np.float32)
        precision = 1 / (self.noise / scores.depth + self.misfit)
        return (scores.points @ means.T - 0.5 * (means**2).sum(axis=1)) * precision[:, None].astype(np.float32)

    def membership(self, by_embedding: np.ndarray, scores: Scores, strays: float) -> np.ndarray:
        """A cell's own scores times what its place in the embedding says, which `strays` of the cells defy."""
        return softmax(np.log(by_embedding + np.float32(strays / len(self.places))) + self.log_likelihood(scores))

    def centred_on(self, membership: np.ndarray, depth: np.ndarray) -> _ScoreModel:
        return replace(self, proportions=depth @ membership / depth.sum())


def gene_evidence(
    reference: ReferenceCells,
    query: QueryCells,
    batches: Iterable[GeneData],
    paired: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[Evidence, np.ndarray]:
    """Also, for each cell, whether the genes do better than chance. `paired` are any paired cells, scaled.

    Each batch is scored against its own mean and gets its own proportions, so no batch effect enters the scores.
    """
    count = len(query.embedding)
    probabilities = np.empty((count, reference.n_types), np.float32)
    novelty, informative = np.empty(count, np.float32), np.empty(count, bool)
    states = np.empty((len(query.sample), len(reference.state_types)), np.float32)
    for genes in batches:
        rows = genes.rows
        membership, novelty[rows], informative[rows] = _of_one_batch(reference.n_types, genes, rng)
        probabilities[rows] = tempered(reference.by_type(membership))
        sampled = np.isin(query.sample, rows)
        states[sampled] = membership[np.searchsorted(rows, query.sample[sampled])]
        del genes  # or the next batch's counts would be read while these are still held
    on_pairs = None
    if paired is not None:
        # Paired cells may have no scores, so they are judged by where they lie among the query's cells.
        on_pairs = tempered(reference.by_type(Discriminant.fit(query.scaled[query.sample], states)(paired)))
    return Evidence(probabilities, novelty, states @ reference.state_means, 1.0, on_pairs, _FIRMNESS), informative


def _of_one_batch(
    n_types: int,
    genes: GeneData,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The state memberships and the novelty of its cells, and whether the genes do better than chance."""
    embedding, sample = genes.embedding, genes.sample
    scaling = Scaling.fit(embedding[sample], axis_count(n_types))
    y = scaling(embedding).astype(np.float32)
    points, scores = y[sample], _rows(genes.scores, sample)
    model, fitted = _average_of_replicates(points, scores, genes.profiles, rng)
    discriminant = Discriminant.fit(points, fitted)
    strays = _STRAYS / 20  # the rare states have found their cells by now

    def call(span: slice) -> np.ndarray:
        return model.membership(discriminant(y[span]), _rows(genes.scores, span), strays)

    membership = in_chunks(call, len(y)) if len(sample) < len(y) else np.empty_like(fitted)
    membership[sample] = model.membership(discriminant(points, fitted), scores, strays)
    return membership, *compare_clusters(y, sample, membership[sample], scores, genes.values, genes.profiles, rng)


def _rows(scores: Scores, rows: slice | np.ndarray) -> Scores:
    return Scores(scores.points[rows], scores.depth[rows])


def _average_of_replicates(
    y: np.ndarray, scores: Scores, profiles: Profiles, rng: np.random.Generator
) -> tuple[_ScoreModel, np.ndarray]:
    """State memberships, averaged over copies of the scores that are distorted by as much as the model misfits."""
    even = scores.points * np.sqrt(scores.depth)[:, None]
    joint = np.hstack([y, _SCORE_WEIGHT * even / rms(even)])
    n_pools = int(np.clip(scores.depth.sum() / _POOL_DEPTH, 4, max(min(len(y) // 5, _MOST_POOLS), 4)))
    poolings = [_pools(joint, n_pools, rng) for _ in range(_REPLICATES)]
    model = _name_pools(scores, poolings[0], profiles)[0]

    # Misfit is shared by similar cells, so it is drawn as a random linear function of the embedding.
    error = np.sqrt(model.misfit + model.noise * y.shape[1] / scores.depth.sum())
    draws = error * rng.standard_normal((_REPLICATES // 2, y.shape[1], scores.points.shape[1]), np.float32)
    total, slopes = np.zeros((len(y), len(profiles.places)), np.float32), []
    for pools, distortion in zip(poolings, [*draws, *-draws], strict=True):
        distorted = Scores((scores.points + y @ distortion).astype(np.float32), scores.depth)
        named, membership = _name_pools(distorted, pools, profiles)
        replicate = replace(model, slope=named.slope)
        for _ in range(_CELL_STEPS):
            by_embedding = Discriminant.fit(y, membership)(y, membership)
            membership = replicate.centred_on(membership, scores.depth).membership(by_embedding, distorted, _STRAYS)
        total += membership / _REPLICATES
        slopes.append(named.slope)
    return replace(model, slope=float(np.mean(slopes))).centred_on(total, scores.depth), total


def _pools(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return np.unique(cluster(points, count, rng, rough=True), return_inverse=True)[1]


def _name_pools(scores: Scores, pools: np.ndarray, profiles: Profiles) -> tuple[_ScoreModel, np.ndarray]:
    """Expectation-maximisation on the mean scores of pools of similar cells; also each cell's membership."""
    pooled, weights = group_means(scores.points, scores.depth, pools), np.bincount(pools) / len(pools)
    places, located = profiles.places, softmax(profiles.location)
    proportions, slope, variance = located, USUAL_SLOPE, float((weights @ pooled**2).mean()) + 1e-20
    for _ in range(_NAMING_STEPS):
        means = slope * (places - proportions @ places)
        products, squares = pooled @ means.T, (means**2).sum(axis=1)
        distances = (pooled**2).sum(axis=1, keepdims=True) - 2 * products + squares
        # Each state's own slope varies, so a pool's direction says more than its distance from the centre.
        radial = _SLOPE_SPREAD**2 / (variance + _SLOPE_SPREAD**2 * squares)
        distances -= radial * (products - squares) ** 2
        widened = np.log1p(_SLOPE_SPREAD**2 * squares / variance)
        membership = softmax(np.log(proportions + 1e-9) - 0.5 * (distances / variance + widened))
        found = weights @ membership
        centred = places - found @ places
        covariance = weights @ (pooled * (membership @ centred)).sum(axis=1)
        slope = fitted_slope(covariance, found @ (centred**2).sum(axis=1), places)
        variance = weights @ (membership * distances).sum(axis=1) / pooled.shape[1] + 1e-20
        proportions = found + _LOCATION_WEIGHT * (located - found)

    departures = ((scores.points - pooled[pools]) ** 2).mean(axis=1)
    noise = float(scores.depth @ departures) / max(len(pools) - len(pooled), 1) + 1e-12
    misfit = max(float(variance - noise * weights @ (1 / np.bincount(pools, scores.depth))), 0.0)
    return _ScoreModel(places, proportions, slope, noise, misfit), membership[pools]
