"""What the steps of a transfer share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..transport._landmarks import Landmarks
from .mixture import Known


@dataclass(frozen=True)
class Scene:
    """The scaled source, and a bounded sample of the scaled target."""

    x: np.ndarray
    classes: np.ndarray
    y: np.ndarray
    #: Landmarks of the source, and the class of each.
    states: Landmarks
    state_classes: np.ndarray
    #: Landmarks of the target sample.
    clusters: Landmarks
    known: Known | None

    @property
    def n_classes(self) -> int:
        return int(self.classes.max()) + 1

    @property
    def source_shares(self) -> np.ndarray:
        return np.bincount(self.classes) / len(self.classes)

    def masses(self, shares: np.ndarray) -> np.ndarray:
        """The masses of the source cells that give the classes these shares."""
        return (shares / shares.sum() / np.bincount(self.classes))[self.classes]


class Naming(NamedTuple):
    """One way to name the target sample: cells by classes, with its weight among the rivals."""

    weight: float
    membership: np.ndarray


@dataclass(frozen=True)
class Bearing:
    """How the source lies over the target, as told by evidence or by geometry."""

    #: Class probabilities of the target sample.
    membership: np.ndarray
    #: The cross moment of the two spaces, up to scale.
    cross: np.ndarray
    #: For each target cluster, its cosine with the part of the reference that it is most like.
    likeness: np.ndarray
    #: The namings that resamples give, or that fit nearly as well.
    rivals: list[Naming]
    #: The evidence that a permutation test could not tell from noise.
    feeble: tuple[str, ...] = ()
