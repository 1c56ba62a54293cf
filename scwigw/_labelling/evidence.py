"""What every kind of evidence gives, and what the kinds share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._utils.groups import Landmarks, nearest

#: A cell whose novelty is above this is called novel.
NOVEL = 0.5
_PERMUTATIONS = 99
# Lower catches more evidence that is only noise; higher keeps more that is weak but real.
_SIGNIFICANCE = 0.03
# A cluster is as likely new as not when it matches the reference half as well as known clusters do.
# A higher midpoint finds closer relatives and raises more false alarms.
_NOVEL_BELOW = 0.5
_NOVEL_WIDTH = 0.045
# Log odds past this are damped. Lower gives fewer confident mistakes, and fewer confident cells.
_KNEE = 0.7


class Ambiguity(NamedTuple):
    #: Pairs of cell types that rival namings exchange, the most affected cells first.
    swaps: list[tuple[int, int]]
    #: The share of cells that rival namings call otherwise.
    disagreement: float


@dataclass(frozen=True)
class Evidence:
    """What genes, pairs or geometry say about the query."""

    #: All query cells by cell types.
    probabilities: np.ndarray
    #: For all query cells, the chance that the reference lacks their type.
    novelty: np.ndarray
    #: For the query's sample, the expected position among the scaled reference cells.
    positions: np.ndarray
    #: How far the probabilities can be believed, from 0 to 1: one number, or one for each query cell.
    trust: np.ndarray | float = 1.0
    #: Paired cells by cell types: what the evidence says of them without having seen their labels.
    on_pairs: np.ndarray | None = None
    #: The penalty on changing its weight: more takes more pairs to overrule it, and fewer can mislead.
    penalty: float = 4.0
    #: The kinds of evidence that a test could not tell from noise.
    feeble: tuple[str, ...] = ()
    #: Clusters by cell types, if genes were used: the fits that the labels and the novelty come from.
    cluster_fits: np.ndarray | None = None
    #: Set if the labels rest on geometry alone.
    ambiguity: Ambiguity | None = None

    def with_novel_types(self, novel: np.ndarray) -> Evidence:
        """`novel` are the reference's types that only stand for cells which it cannot name."""
        return replace(self, novelty=np.maximum(self.novelty, self.probabilities[:, novel].sum(axis=1)))

    def of_singlets(self, singlet: np.ndarray) -> Evidence:
        """`singlet` is each barcode's chance of being one cell. What is not has no type, and no new one either."""
        return replace(self, trust=self.trust * singlet, novelty=self.novelty * singlet)


def novelty_by_likeness(likeness: np.ndarray, clusters: Landmarks, y: np.ndarray) -> np.ndarray:
    """Of the cells `y`, from their cluster's `likeness` to the reference. The upper quartile stands for known cells."""
    usual = max(float(np.quantile(likeness[clusters.member], 0.75)), 1e-6)
    novelty = expit((_NOVEL_BELOW - likeness / usual) / _NOVEL_WIDTH).astype(np.float32)
    return novelty[nearest(y, clusters.points)]


def beats_shuffling(left: np.ndarray, right: np.ndarray, rng: np.random.Generator) -> bool:
    """A permutation test of whether the rows of two matrices belong together, on the norm of their cross moment."""
    left = left - left.mean(axis=0)
    right = right - right.mean(axis=0)
    shuffled = np.array([np.linalg.norm(rng.permutation(left).T @ right) for _ in range(_PERMUTATIONS)])
    as_strong = np.count_nonzero(shuffled >= (1 - 1e-6) * np.linalg.norm(left.T @ right))
    return bool((1 + as_strong) / (1 + _PERMUTATIONS) <= _SIGNIFICANCE)


def tempered(probabilities: np.ndarray, knee: float = _KNEE, slope: float = 1 / _KNEE) -> np.ndarray:
    """Replace the log odds t of each cell's best type by knee asinh(slope t), if t > 0. Rows get a sum of 1.

    Gaussians are far too sure of clear cases, since real cells include doublets and strays. This damps those, and
    never changes the order of the types. By default it leaves close calls alone.
    """
    best = np.equal.outer(probabilities.argmax(axis=1), np.arange(probabilities.shape[1]))
    rest = np.where(best, 0, probabilities + np.float32(1e-30))
    total = rest.sum(axis=1, keepdims=True)
    log_odds = np.log(probabilities.max(axis=1, keepdims=True)) - np.log(total)
    doubt = expit(-np.where(log_odds > 0, knee * np.arcsinh(slope * log_odds), log_odds))
    return np.where(best, 1 - doubt, rest / total * doubt)
