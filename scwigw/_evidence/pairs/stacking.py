"""Adding the pairs to the other evidence, by a regression on the pairs' labels."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from ..._cells import QueryCells
from ..._numerics import bounded_sample, in_chunks, one_hot, softmax
from ..evidence import Evidence
from .mixture import MOST_UNPAIRED, UNPAIRED_PAIRS, Pairs

# Of the logistic regression: more keeps it near the mixture, less lets plentiful pairs redraw the borders.
_PENALTY = 0.1
_LEAST_PROBABILITY = 1e-4
# Held-out pairs do not show how another experiment differs. Between real donors, log odds are this much too large.
_TOO_SURE_ELSEWHERE = 0.25


def combine(by_pairs: Evidence, other: Evidence | None, query: QueryCells, pairs: Pairs, *, foreign: bool) -> Evidence:
    """log p(type) = a log p_pairs + b log p_other + <w_type, y> + c_type: a logistic regression on top of both.

    Both kinds are first weighed on pairs that they have not seen, which gives a and b, and soft labels for the unpaired
    cells. The regression learns from those and from the pairs, so few pairs change little and many decide.
    `foreign` pairs are of another experiment than the query.
    """
    y = query.scaled
    sample = query.sample
    kinds = [by_pairs] if other is None else [by_pairs, other]
    n_types = by_pairs.probabilities.shape[1]
    labels = one_hot(pairs.cell_types, n_types)
    some = sample[bounded_sample(len(sample), MOST_UNPAIRED, 0)]
    # Pairs of a type that the query lacks would teach the wrong proportions.
    present = kinds[-1].probabilities[sample].mean(axis=0)
    relevance = np.minimum(2 * present / np.maximum(labels.mean(axis=0), 1e-9), 1)[pairs.cell_types]
    held_out = np.stack([_logs(kind.on_pairs) for kind in kinds], axis=-1)
    unpaired = np.stack([_logs(kind.probabilities[some]) for kind in kinds], axis=-1)
    weights = _fit_weights(held_out, labels, kinds[-1].penalty)

    offsets = np.vstack([held_out, unpaired]) @ weights
    targets = np.vstack([labels, softmax(unpaired @ weights)])
    # Unpaired cells count for more where other evidence backs them.
    worth = UNPAIRED_PAIRS * (1 + 3 * weights[1:].sum())
    counts = np.concatenate([relevance, np.full(len(some), worth / len(some))])
    fitted = _fit_regression(np.vstack([pairs.query, y[some]]), offsets, targets, counts)
    share = 1.0 if other is None else float(weights[0] / (weights.sum() + 1e-9))
    temperature = 1 + foreign * share * _TOO_SURE_ELSEWHERE

    def call(span: slice) -> np.ndarray:
        offset = np.stack([_logs(kind.probabilities[span]) for kind in kinds], axis=-1) @ weights
        return softmax((offset + y[span] @ fitted[1:] + fitted[0]) / temperature)

    if other is None:
        return replace(by_pairs, probabilities=in_chunks(call, len(y)))
    novelty, positions, trust = (
        share * getattr(by_pairs, field) + (1 - share) * getattr(other, field)
        for field in ("novelty", "positions", "trust")
    )
    return Evidence(in_chunks(call, len(y)), novelty, positions, trust, cluster_fits=other.cluster_fits)


def _logs(probabilities: np.ndarray | None) -> np.ndarray:
    assert probabilities is not None
    return np.log(probabilities + np.float32(_LEAST_PROBABILITY))


def _fit_weights(logs: np.ndarray, labels: np.ndarray, penalty: float) -> np.ndarray:
    """The weights of pairs by types by kinds of `logs`. Before any pair is seen, the last kind has all the weight."""
    before = np.eye(logs.shape[2])[-1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        fitted = log_softmax(logs @ weights, axis=1)
        moved = weights - before
        value = 0.5 * penalty * moved @ moved - (labels * fitted).sum()
        return value, penalty * moved + np.einsum("ik,ikw->w", np.exp(fitted) - labels, logs)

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
