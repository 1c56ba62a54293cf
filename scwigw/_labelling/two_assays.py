"""Joining what two assays say of the same cells.

    p(type | cell) is proportional to  proportion x the product over the assays of (own evidence x embedding ^ power)

An assay's own evidence is its probability over its proportion, so that the proportions count once. Its embedding is a
linear discriminant, fitted on the joint labels, through which each assay learns the types that only the other names.
Both count as far as the assay can be trusted on that cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.arrays import FITTED_CELLS, bounded_sample
from .._utils.groups import Discriminant, softmax
from .._utils.threads import in_chunks
from .cells import Scaling
from .evidence import tempered

# Of both embeddings together, which repeat much of the assays' own evidence. More finds more rare cells, and is more
# often wrongly sure.
_EMBEDDING_POWER = 0.8
_STEPS = 3
# No assay can rule out a type that the other is sure of.
_MOST_SAY = 0.98
# A type that an assay has not found counts as having this proportion in it.
_LEAST_PROPORTION = 1e-3
# See `tempered`.
_KNEE = 0.9
_SLOPE = 1.5
# Shuffled cells stay under this many standard deviations of their own agreement.
_BY_CHANCE = 4.5
_PERMUTATIONS = 50
_FEWEST_TESTED = 30
_MOST_TESTED = 5000


class AssayEvidence(NamedTuple):
    """For all cells of a multiome. Those that the assay lacks have a trust of 0."""

    #: Its own embedding.
    points: np.ndarray
    #: Cells by types; None if it has no evidence of its own.
    probabilities: np.ndarray | None
    novelty: np.ndarray
    trust: np.ndarray


def agree_beyond_chance(rna: np.ndarray, atac: np.ndarray, seed: int) -> bool:
    """Whether two embeddings, row by row, are of the same cells. Too few to tell are taken at their word."""
    if len(rna) < _FEWEST_TESTED:
        return True
    rows = bounded_sample(len(rna), _MOST_TESTED, seed)
    left, right = (Scaling.without_pairs(points[rows], 0)(points[rows]) for points in (rna, atac))
    rng = np.random.default_rng(seed)
    shuffled = [np.linalg.norm(rng.permutation(left).T @ right) for _ in range(_PERMUTATIONS)]
    return bool(np.linalg.norm(left.T @ right) > np.mean(shuffled) + _BY_CHANCE * np.std(shuffled))


def vouched_for(own: AssayEvidence, other: AssayEvidence, membership: np.ndarray, paired: np.ndarray) -> AssayEvidence:
    """An assay without evidence takes the novelty and the trust that the `other` has in each of its clusters."""
    weights = membership[paired] / (membership[paired].sum(axis=0) + 1e-9)
    novelty, trust = (membership @ (each[paired] @ weights) for each in (other.novelty, other.trust))
    return own._replace(novelty=novelty, trust=own.trust * trust)


def joint_probabilities(assays: list[AssayEvidence], seed: int) -> np.ndarray:
    """Cells by types. At least one of the `assays` has evidence of its own."""
    own, sizes = map(sum, zip(*(_own_evidence(each) for each in assays if each.probabilities is not None), strict=True))
    probabilities = softmax(own + np.log(sizes))
    n_types = probabilities.shape[1]

    samples = [_trusted_sample(each.trust, seed) for each in assays]
    points = [
        Scaling.without_pairs(each.points[sample], n_types)(each.points).astype(np.float32)
        for each, sample in zip(assays, samples, strict=True)
    ]
    share = _EMBEDDING_POWER / np.maximum(sum(each.trust for each in assays), 1)
    for _ in range(_STEPS):
        logits = own + np.log(probabilities[np.union1d(*samples)].mean(axis=0))
        for assay, scaled, sample in zip(assays, points, samples, strict=True):
            logits += (share * assay.trust)[:, None] * _embedding_evidence(scaled, sample, probabilities)
        probabilities = softmax(logits)
    return in_chunks(lambda span: tempered(probabilities[span], _KNEE, _SLOPE), len(probabilities))


def joint_novelty(rna: AssayEvidence, atac: AssayEvidence) -> np.ndarray:
    """The RNA tells a missing type from its relatives far better, so it decides as far as it can be trusted."""
    of_atac = (1 - rna.trust) * atac.trust
    return (rna.trust * rna.novelty + of_atac * atac.novelty) / np.maximum(rna.trust + of_atac, 1e-9)


def _own_evidence(assay: AssayEvidence) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's log odds for the types beyond their proportions, and the types' numbers of cells."""
    assert assay.probabilities is not None
    say = _MOST_SAY * assay.trust * (1 - assay.novelty)
    sizes = say @ assay.probabilities + 1e-3
    odds = assay.probabilities / (sizes / sizes.sum() + _LEAST_PROPORTION)
    return np.log1p(say[:, None] * (odds - 1)).astype(np.float32), sizes


def _trusted_sample(trust: np.ndarray, seed: int) -> np.ndarray:
    rows = np.flatnonzero(trust >= trust.max() / 10)
    return rows[bounded_sample(len(rows), FITTED_CELLS, seed)]


def _embedding_evidence(points: np.ndarray, sample: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    discriminant = Discriminant.fit(points[sample], probabilities[sample])
    found = in_chunks(lambda span: discriminant(points[span]), len(points))
    # A cell that it was fitted on must not vouch for itself.
    found[sample] = discriminant(points[sample], probabilities[sample])
    return np.log(found) - np.log(probabilities[sample].mean(axis=0))
