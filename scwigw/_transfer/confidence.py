"""From a coupling's class masses to labels, probabilities and a confidence.

The confidence carries three doubts: the cell lies between classes, another naming fits nearly as well, or
its neighbourhood resembles nothing in the reference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..transport._threads import in_parallel, spans
from .mixture import Classifier, one_hot, refine
from .scene import Bearing, Scene

# A classifier fitted to its own assignments is too sure of them.
_SOFTENING = 1.5
# A cluster is doubted as new when it resembles the reference half as much as the well-matched ones do.
_FAMILIAR, _FAMILIAR_WIDTH = 0.5, 0.05
_SWAPPED = 0.1
_CHUNK = 20_000


class Calls(NamedTuple):
    codes: np.ndarray
    confidence: np.ndarray
    probabilities: np.ndarray


class Doubts(NamedTuple):
    #: Pairs of classes that rival namings exchange, the most affected cells first.
    swaps: list[tuple[int, int]]
    #: The share of cells that rival namings call otherwise.
    disagreement: float
    #: The share of cells that resemble nothing in the reference.
    unfamiliar: float


def call_cells(scene: Scene, y: np.ndarray, masses: np.ndarray, bearing: Bearing) -> tuple[Calls, Doubts]:
    """Label all target cells `y`, given the class `masses` that the coupling sends to the sample."""
    steps = 2 if scene.known is None else 4  # known cells hold the classes in place
    main = Classifier.fit(scene.y, refine(scene.y, masses, scene.known, steps), scene.known)
    rivals = [Classifier.fit(scene.y, rival.membership, scene.known) for rival in bearing.rivals]
    weights = [rival.weight for rival in bearing.rivals]
    familiar, centres = _familiarity(scene, bearing.likeness), scene.clusters.points

    def call(span: slice) -> Calls:
        points = y[span]
        own = main(points, _SOFTENING)
        pooled = sum(weight * rival(points, _SOFTENING) for weight, rival in zip(weights, rivals, strict=True))
        codes = own.argmax(axis=1)
        nearest = (points @ centres.T - 0.5 * (centres**2).sum(axis=1)).argmax(axis=1)
        # No class may outrank the label, and what is doubted goes to all classes alike.
        backing = np.minimum(own, pooled)[np.arange(len(codes)), codes]
        kept = np.minimum(pooled, backing[:, None]) * familiar[nearest, None]
        probabilities = kept + (1 - kept.sum(axis=1, keepdims=True)) / scene.n_classes
        probabilities += 1e-5 * (one_hot(codes, scene.n_classes) - probabilities)
        return Calls(codes, (backing * familiar[nearest]).astype(np.float32), probabilities.astype(np.float32))

    calls = Calls(*map(np.concatenate, zip(*in_parallel(call, spans(len(y), _CHUNK)), strict=True)))
    named = one_hot(main(scene.y).argmax(axis=1), scene.n_classes)
    renamed = sum(
        weight * named.T @ one_hot(rival(scene.y).argmax(axis=1), scene.n_classes)
        for weight, rival in zip(weights, rivals, strict=True)
    ) / (len(named) * sum(weights))
    return calls, Doubts(_swaps(renamed), 1 - float(np.trace(renamed)), float(scene.clusters.masses @ (familiar < 0.5)))


def _familiarity(scene: Scene, likeness: np.ndarray) -> np.ndarray:
    """For each target cluster, the chance that the reference holds its like."""
    usual = max(float(np.quantile(likeness[scene.clusters.member], 0.75)), 1e-6)
    return expit((likeness / usual - _FAMILIAR) / _FAMILIAR_WIDTH)


def _swaps(renamed: np.ndarray) -> list[tuple[int, int]]:
    """For each class that often loses its name, the names that it takes."""
    sizes, moved = renamed.sum(axis=1), renamed - np.diag(renamed.diagonal())
    shaky = (moved.sum(axis=1) > _SWAPPED * sizes) & (sizes > 0.01)
    chief = shaky[:, None] & (moved >= 0.5 * moved.max(axis=1, keepdims=True))
    first, second = np.nonzero(np.triu(chief | chief.T))
    return [(int(first[k]), int(second[k])) for k in np.argsort(-(moved + moved.T)[first, second], kind="stable")]
