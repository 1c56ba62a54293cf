"""Orientation from evidence. Each kind gives votes on the target cells and one small cross moment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..transport._landmarks import group_means
from .mixture import one_hot, refine
from .scaling import cosines, uniform
from .scene import Bearing, Naming, Scene

RESAMPLES = 10
_PERMUTATIONS = 99
_RIDGE = 0.25
# No kind of evidence may veto a class that another kind backs.
_VETO_FLOOR = 0.02


class Evidence(Protocol):
    @property
    def name(self) -> str: ...

    def votes(self, scene: Scene, resample: int | None = None) -> np.ndarray:
        """First class probabilities of the target sample, from all the evidence or from one resample of it."""

    def cross(self, scene: Scene) -> np.ndarray:
        """An estimate of X'Y, up to scale."""

    def likeness(self, scene: Scene, shares: np.ndarray) -> np.ndarray:
        """For each target cluster, its cosine with the part of the reference that it is most like."""

    def p_value(self, scene: Scene, rng: np.random.Generator) -> float:
        """How often shuffled evidence looks as strong."""


def orient_by_evidence(scene: Scene, evidence: Sequence[Evidence], rng: np.random.Generator) -> Bearing:
    p_values = {kind.name: kind.p_value(scene, rng) for kind in evidence}
    feeble = tuple(name for name, p_value in p_values.items() if p_value > 0.05)
    trusted = [kind for kind in evidence if kind.name not in feeble] or evidence

    def naming(resample: int | None) -> np.ndarray:
        ballots = [kind.votes(scene, resample) for kind in trusted]
        votes = ballots[0] if len(ballots) == 1 else np.prod(np.add(ballots, _VETO_FLOOR), axis=0)
        return refine(scene.y, votes / votes.sum(axis=1, keepdims=True), scene.known, steps=2)

    membership = naming(None)
    return Bearing(
        membership,
        cross=np.sum([unit_norm(kind.cross(scene)) for kind in trusted], axis=0),
        likeness=trusted[0].likeness(scene, membership.mean(axis=0)),
        rivals=[Naming(1 / RESAMPLES, naming(resample)) for resample in range(RESAMPLES)],
        feeble=feeble,
    )


def unit_norm(matrix: np.ndarray) -> np.ndarray:
    return matrix / (np.linalg.norm(matrix) or 1.0)


def regress(inputs: np.ndarray, outputs: np.ndarray, at: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Ridge regression with an intercept, evaluated at other inputs."""
    weights = np.ones(len(inputs)) if weights is None else weights
    input_mean, output_mean = (np.average(side, axis=0, weights=weights) for side in (inputs, outputs))
    weighted = (inputs - input_mean).T * weights
    gram = weighted @ (inputs - input_mean) + _RIDGE * np.eye(inputs.shape[1])
    return output_mean + (at - input_mean) @ np.linalg.solve(gram, weighted @ (outputs - output_mean))


def permutation_p_value(left: np.ndarray, right: np.ndarray, rng: np.random.Generator) -> float:
    """Whether the rows of two matrices belong together, judged by the norm of their cross moment."""
    left, right = left - left.mean(axis=0), right - right.mean(axis=0)
    shuffled = [np.linalg.norm(rng.permutation(left).T @ right) for _ in range(_PERMUTATIONS)]
    return (1 + int((np.array(shuffled) >= (1 - 1e-9) * np.linalg.norm(left.T @ right)).sum())) / (1 + _PERMUTATIONS)


@dataclass(frozen=True)
class PairEvidence:
    """Cells measured in both modalities, in the scaled spaces."""

    x: np.ndarray
    y: np.ndarray
    classes: np.ndarray
    seed: int
    name: str = "pairs"

    def votes(self, scene: Scene, resample: int | None = None) -> np.ndarray:
        """One vote for each target cluster: single cells are too noisy, and would lend votes to absent classes."""
        # Rare classes have few pairs, which would hardly bend the map at equal weights.
        weights = np.bincount(self.classes + 1)[self.classes + 1] ** -0.5
        if resample is not None:
            weights *= np.random.default_rng([self.seed, resample]).multinomial(len(weights), uniform(len(weights)))
        images = regress(self.y, self.x, scene.clusters.points, weights / weights.mean())
        # Halfway to their class's mean, landmarks keep its several parts but no longer reach into its neighbours.
        prototypes = group_means(scene.states.points, scene.states.masses, scene.state_classes)
        nearest = cosines(images, scene.states.points + prototypes[scene.state_classes]).argmax(axis=1)
        return one_hot(scene.state_classes[nearest], scene.n_classes)[scene.clusters.member]

    def cross(self, scene: Scene) -> np.ndarray:
        return (self.x - self.x.mean(axis=0)).T @ self.y

    def likeness(self, scene: Scene, shares: np.ndarray) -> np.ndarray:
        return cosines(scene.clusters.points, regress(self.x, self.y, scene.states.points)).max(axis=1)

    def p_value(self, scene: Scene, rng: np.random.Generator) -> float:
        return permutation_p_value(self.x, self.y, rng)
