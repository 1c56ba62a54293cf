"""Reading labels and confidences off the coupling."""

from typing import NamedTuple

import numpy as np

from .._evidence import Evidence


class Calls(NamedTuple):
    cell_types: np.ndarray
    confidence: np.ndarray
    probabilities: np.ndarray
    #: None under the paper's recipe, which has no notion of it.
    novelty: np.ndarray | None
    #: The two factors of the confidence: the types' shares of each cell's mass, and how far to believe them.
    masses: np.ndarray
    soundness: np.ndarray


def call_cells(coupled: np.ndarray, evidence: Evidence | None) -> Calls:
    """The label is the type with most mass; confidence = mass x trust in the evidence x (1 - novelty)."""
    cells = np.arange(len(coupled))
    best = coupled.argmax(axis=1)
    mass = coupled[cells, best]
    if evidence is None:
        return Calls(best, mass.astype(np.float32), coupled.astype(np.float32), None, coupled, np.ones(len(best)))
    # Given proportions may force a cell into a type, which must not make it look sure.
    backing = np.minimum(evidence.probabilities[cells, best] / mass, 1)
    sound = np.maximum(backing * evidence.trust * (1 - evidence.novelty), 1e-4).astype(np.float32)[:, None]
    possible = coupled.any(axis=0).astype(np.float32)
    probabilities = sound * coupled.astype(np.float32) + (1 - sound) * (possible / possible.sum())
    return Calls(best, (sound[:, 0] * mass).astype(np.float32), probabilities, evidence.novelty, coupled, sound[:, 0])
