"""Evidence from cells that were measured in both modalities."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from ..transport._landmarks import find_landmarks
from .discriminant import gaussian_logits, scatter_within, softmax
from .evidence import Evidence, in_chunks, nearest, novelty_of
from .scaling import bounded_sample, cosines, lengths, rms, uniform
from .states import ReferenceCells, one_hot

# Of the linear maps between the scaled spaces: more is steadier with few pairs, less follows rare cell types.
_RIDGE = 0.25
# The linear map counts as this many pairs of each state. More leans on the RNA's geometry, fewer on the pairs.
_MAP_PAIRS = 3
# All unpaired cells together count as this many pairs. More helps few pairs, and lets states drift from many.
_UNPAIRED_PAIRS = 300
# A mixture fitted to its own assignments is too sure of them. Held-out pairs correct this first guess of how much.
_SOFTENING = 4.5
_STEPS, _FOLDS = 3, 5
# Of the logistic regression: more keeps it near the mixture, less lets plentiful pairs redraw the borders.
_PENALTY = 0.1
_MOST_UNPAIRED, _MOST_PAIRS = 4000, 10_000
_LEAST_PROBABILITY = 1e-4


class Pairs(NamedTuple):
    """Paired cells in the two unscaled embeddings. `cell_types` is -1 where a cell has none."""

    reference: np.ndarray
    query: np.ndarray
    cell_types: np.ndarray
    #: Their rows in the query, if they are part of it.
    rows: np.ndarray | None = None

    def bounded(self, seed: int) -> Pairs:
        """Those with a cell type; past a limit, a sample of them."""
        kept = np.flatnonzero(self.cell_types >= 0)
        kept = kept[bounded_sample(len(kept), _MOST_PAIRS, seed)]
        return Pairs(self.reference[kept], self.query[kept], self.cell_types[kept])


class _Mixture(NamedTuple):
    means: np.ndarray
    covariance: np.ndarray
    proportions: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return softmax(gaussian_logits(points, self.means, self.covariance) + np.log(self.proportions))


def regress(inputs: np.ndarray, outputs: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Ridge regression with an intercept, evaluated `at` other inputs."""
    input_mean, output_mean = inputs.mean(axis=0), outputs.mean(axis=0)
    centred = inputs - input_mean
    gram = centred.T @ centred + _RIDGE * np.eye(inputs.shape[1])
    return output_mean + (at - input_mean) @ np.linalg.solve(gram, centred.T @ (outputs - output_mean))


def pair_evidence(
    reference: ReferenceCells, x: np.ndarray, y: np.ndarray, sample: np.ndarray, pairs: Pairs, rng: np.random.Generator
) -> Evidence:
    """States as Gaussians among the query cells `y`, placed by the pairs, which are scaled like `x` and `y`."""
    centres = reference.state_means(x)
    foreign = pairs.cell_types[:, None] != reference.state_types
    closeness = pairs.reference @ centres.T - 0.5 * (centres**2).sum(axis=1)
    states = np.where(foreign, -np.inf, closeness).argmax(axis=1)
    unpaired = y[sample[bounded_sample(len(sample), _MOST_UNPAIRED, 0)]]
    start = np.bincount(reference.states) / len(reference.states)

    def fit(kept: np.ndarray) -> _Mixture:
        return _fit_mixture(pairs.reference[kept], pairs.query[kept], states[kept], centres, start, unpaired)

    folds, held_out = rng.permutation(len(states)) % _FOLDS, np.empty((len(states), len(centres)), np.float32)
    for fold in np.unique(folds):
        held_out[folds == fold] = fit(folds != fold)(pairs.query[folds == fold])
    mixture = fit(folds >= 0)
    probabilities = in_chunks(lambda span: _softened(reference.by_type(mixture(y[span]))), len(y))

    clusters = find_landmarks(y[sample], uniform(len(sample)), max(80, 4 * reference.n_types), rng)
    centre = np.vstack([y[sample], pairs.query]).mean(axis=0)
    likeness = cosines(clusters.points - centre, regress(pairs.reference, pairs.query, centres) - centre).max(axis=1)
    # In noisy data a cluster's direction is partly chance, and is not held against it.
    slack = rms(y[sample] - clusters.points[clusters.member]) ** 6
    likeness += (1 - likeness) * slack / (slack + lengths(clusters.points - centre)[:, 0])
    usual = max(float(np.quantile(likeness[clusters.member], 0.75)), 1e-6)
    novelty = novelty_of(likeness / usual)[nearest(y, clusters.points)]
    # The states are steady with few pairs, and the linear map sees inside them with many.
    linear = len(states) / (len(states) + _UNPAIRED_PAIRS)
    positions = linear * regress(pairs.query, pairs.reference, y[sample]) + (1 - linear) * mixture(y[sample]) @ centres
    return Evidence(probabilities, novelty, positions, on_pairs=_softened(reference.by_type(held_out)))


def _softened(probabilities: np.ndarray) -> np.ndarray:
    return softmax(np.log(probabilities) / _SOFTENING)


def _fit_mixture(
    x: np.ndarray, y: np.ndarray, states: np.ndarray, centres: np.ndarray, start: np.ndarray, unpaired: np.ndarray
) -> _Mixture:
    """A linear map places each state, its own pairs correct that, and the unpaired cells refine it."""
    members = one_hot(states, len(centres))
    strength = members.sum(axis=0)[:, None] + _MAP_PAIRS
    anchors = regress(x, y, centres) + members.T @ (y - regress(x, y, x)) / strength
    # Few pairs cannot shape a covariance, so they borrow the shape of the whole query's.
    scatter, overall = scatter_within(y, members, anchors), unpaired.T @ unpaired / len(unpaired)
    borrowed = 3 * y.shape[1]
    size = (np.trace(scatter) + 1) / (len(y) + 1) / (np.trace(overall) + 1e-12)
    mixture = _Mixture(anchors, (scatter + borrowed * size * overall) / (len(y) + borrowed), start)

    weight = min(1.0, _UNPAIRED_PAIRS / len(unpaired))
    strength += _MAP_PAIRS * (np.sqrt(weight) - 1)  # or a rare type without a pair could never find its cells
    for _ in range(_STEPS):
        membership = mixture(unpaired)
        sizes = membership.sum(axis=0)
        means = (weight * membership.T @ unpaired + strength * anchors) / (weight * sizes[:, None] + strength)
        scatter = scatter_within(unpaired, membership, means) + scatter_within(y, members, means)
        mixture = _Mixture(means, scatter / (len(y) + len(unpaired)), sizes + start)
    return mixture


def combine(by_pairs: Evidence, other: Evidence | None, y: np.ndarray, sample: np.ndarray, pairs: Pairs) -> Evidence:
    """log p(type) = a log p_pairs + b log p_other + <w_type, y> + c_type: a logistic regression on top of both.

    Both kinds are first weighed on pairs that they have not seen, which gives a and b, and soft labels for the unpaired
    cells. The regression learns from those and from the pairs, so few pairs change little and many decide.
    """
    kinds, n_types = [by_pairs] if other is None else [by_pairs, other], by_pairs.probabilities.shape[1]
    labels, some = one_hot(pairs.cell_types, n_types), sample[bounded_sample(len(sample), _MOST_UNPAIRED, 0)]
    # Pairs of a type that the query lacks would teach the wrong proportions.
    present, voice = kinds[-1].probabilities[sample].mean(axis=0), 0.5 * _skill(by_pairs.on_pairs, labels) ** 2
    present += voice * (by_pairs.probabilities[sample].mean(axis=0) - present)
    relevance = np.minimum(2 * present / np.maximum(labels.mean(axis=0), 1e-9), 1)[pairs.cell_types]
    held_out = np.stack([_logs(kind.on_pairs) for kind in kinds], axis=-1)
    unpaired = np.stack([_logs(kind.probabilities[some]) for kind in kinds], axis=-1)
    weights = _fit_weights(held_out, labels, relevance, kinds[-1].firmness)
    # The two kinds read the same counts, so only many pairs may show that together they know more than each.
    weights /= max(weights.sum() / (1 + len(labels) / (len(labels) + _UNPAIRED_PAIRS)), 1) if other else 1

    # The mixture keeps rare types that a penalised regression would lose, and gives way as pairs accumulate.
    kept = weights * np.where(np.arange(len(kinds)) == 0, _UNPAIRED_PAIRS / (_UNPAIRED_PAIRS + len(labels)), 1)
    offsets = np.vstack([held_out, unpaired]) @ kept
    targets = np.vstack([labels, softmax(unpaired @ weights)])
    worth = max(_UNPAIRED_PAIRS, 15 * n_types) * (1 + 3 * weights[1:].sum())
    counts = np.concatenate([relevance, np.full(len(some), worth / len(some))])
    fitted = _fit_regression(np.vstack([pairs.query, y[some]]), offsets, targets, counts)

    def call(span: slice) -> np.ndarray:
        offset = np.stack([_logs(kind.probabilities[span]) for kind in kinds], axis=-1) @ kept
        return softmax(offset + y[span] @ fitted[1:] + fitted[0])

    if other is None:
        return replace(by_pairs, probabilities=in_chunks(call, len(y)))
    share = float(weights[0] / (weights.sum() + 1e-9))
    novelty, positions, trust = (
        share * getattr(by_pairs, field) + (1 - share) * getattr(other, field)
        for field in ("novelty", "positions", "trust")
    )
    return Evidence(in_chunks(call, len(y)), novelty, positions, trust)


def _skill(held_out: np.ndarray | None, labels: np.ndarray) -> float:
    """From 0 to 1: the part of the errors of always guessing the commonest type that `held_out` avoids."""
    assert held_out is not None
    right, guessed = labels[np.arange(len(labels)), held_out.argmax(axis=1)].sum(), labels.sum(axis=0).max()
    return float(max(right - guessed, 0) / (len(labels) - guessed + _FOLDS))


def _logs(probabilities: np.ndarray | None) -> np.ndarray:
    assert probabilities is not None
    return np.log(probabilities + np.float32(_LEAST_PROBABILITY))


def _fit_weights(logs: np.ndarray, labels: np.ndarray, counts: np.ndarray, firmness: float) -> np.ndarray:
    """The weights of pairs by types by kinds of `logs`. Before any pair is seen, the last kind has all the weight."""
    before = np.eye(logs.shape[2])[-1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        fitted, moved = log_softmax(logs @ weights, axis=1), weights - before
        value = 0.5 * firmness * moved @ moved - counts @ (labels * fitted).sum(axis=1)
        errors = counts[:, None] * (np.exp(fitted) - labels)
        return value, firmness * moved + np.einsum("ik,ikw->w", errors, logs)

    return minimize(loss, before, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(before)).x


def _fit_regression(points: np.ndarray, offsets: np.ndarray, targets: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Multinomial logistic regression with offsets and soft labels, which scikit-learn's does not take."""
    design = np.column_stack([np.ones(len(points)), points])
    shape = design.shape[1], targets.shape[1]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        fitted = log_softmax(offsets + design @ flat.reshape(shape), axis=1)
        value = 0.5 * _PENALTY * flat @ flat - counts @ (targets * fitted).sum(axis=1)
        errors = counts[:, None] * (np.exp(fitted) - targets)
        return value, _PENALTY * flat + (design.T @ errors).ravel()

    return minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 60}).x.reshape(
        shape
    )
