"""From two embeddings to labels: weigh the evidence, couple, and read the labels off the coupling."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..transport import FastSettings
from .coupling import SETTINGS, Coupling, couple_cells, couple_types
from .evidence import Evidence, beats_shuffling
from .genes import GeneData, gene_evidence
from .geometry import Ambiguity, geometry_evidence
from .joint import place_query
from .pairs import Pairs, combine, pair_evidence
from .scaling import Scaling, axis_count, sphere_power
from .states import ReferenceCells, one_hot

#: The most confidence that evidence no better than noise can give.
FEEBLE_TRUST = 0.45
# Fewer pairs than this are helped by geometry when there are no genes. More would cost time and gain nothing.
_FEW_PAIRS = 40
# A permutation test says nothing on fewer pairs.
_TESTED_PAIRS = 12
# Pairs can use more axes than genes, since they tell which are noise.
_PAIR_AXES = 30


@dataclass(frozen=True)
class Task:
    """Two unscaled embeddings, and what is known beside them."""

    reference: ReferenceCells
    query: np.ndarray
    #: The bounded sample of query rows that everything is fitted on.
    sample: np.ndarray
    #: The cells that each side's scaling is fitted on.
    reference_basis: np.ndarray
    query_basis: np.ndarray
    pairs: Pairs | None = None
    genes: GeneData | None = None


class Calls(NamedTuple):
    codes: np.ndarray
    confidence: np.ndarray
    probabilities: np.ndarray
    #: None under the paper's recipe, which has no notion of it.
    novelty: np.ndarray | None


@dataclass(frozen=True)
class Transfer:
    calls: Calls
    coupling: Coupling
    #: The mass of each cell type in the coupling.
    proportions: np.ndarray
    #: Takes reference cells to the joint embedding.
    reference_map: Scaling
    query_embedding: np.ndarray
    #: The kinds of evidence that a test could not tell from noise.
    feeble: tuple[str, ...] = ()
    #: Set if the names rest on geometry alone.
    ambiguity: Ambiguity | None = None


def transfer(
    task: Task, *, prototypes: bool, proportions: np.ndarray | None, settings: FastSettings | None, seed: int
) -> Transfer:
    """Without `proportions`, evidence estimates them, and geometry starts from the reference's."""
    reference, sample, rng, settings = task.reference, task.sample, np.random.default_rng(seed), settings or SETTINGS
    n_axes = axis_count(reference.n_types)
    reference_map = Scaling.fit(task.reference_basis, n_axes, sphere=sphere_power(task.reference_basis))
    query_map = Scaling.fit(task.query_basis, max(n_axes, _PAIR_AXES), sphere=sphere_power(task.query_basis))
    x, y = reference_map(reference.embedding), query_map(task.query)
    pairs = task.pairs and task.pairs.bounded(seed)
    scaled = pairs and pairs._replace(reference=reference_map(pairs.reference), query=query_map(pairs.query))
    evidence, feeble, ambiguity = _weigh_evidence(task, x, y, pairs, scaled, proportions, rng)

    coupling, probabilities = couple_types(reference, x, y, sample, evidence.probabilities, proportions, settings)
    embedding = place_query(reference, x, y, sample, probabilities, evidence.positions)
    if not prototypes:
        coupling = couple_cells(reference, x, embedding, probabilities, coupling, settings, rng)
    calls = _call_cells(probabilities, evidence)
    return Transfer(calls, coupling, probabilities.mean(axis=0), reference_map, embedding, feeble, ambiguity)


def _weigh_evidence(
    task: Task,
    x: np.ndarray,
    y: np.ndarray,
    pairs: Pairs | None,
    scaled: Pairs | None,
    proportions: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[Evidence, tuple[str, ...], Ambiguity | None]:
    """All evidence as one, the kinds that are no better than noise, and the doubts of geometry alone."""
    reference, sample, feeble = task.reference, task.sample, []
    # Streams of their own, so that adding one kind of evidence does not change the luck of another.
    for_genes, for_pairs, for_geometry = rng.spawn(3)
    evidence = ambiguity = None
    if scaled and len(scaled.query) >= _TESTED_PAIRS and not beats_shuffling(*scaled[:2], for_pairs):
        feeble.append("pairs")
        pairs = scaled = None
    if task.genes is not None:
        paired = pairs and pairs.query
        evidence, informative = gene_evidence(reference, x, task.query, sample, task.genes, paired, for_genes)
        if not informative:
            feeble.append("genes")
            evidence = None if pairs else replace(evidence, trust=FEEBLE_TRUST)
    if evidence is None and (pairs is None or len(pairs.query) < _FEW_PAIRS) and len(sample) >= 10:
        evidence, ambiguity = geometry_evidence(reference, x, task.query, sample, proportions, pairs, for_geometry)
        if feeble and not pairs:
            evidence = replace(evidence, trust=FEEBLE_TRUST * evidence.trust)
    if scaled:
        evidence = combine(pair_evidence(reference, x, y, sample, scaled, for_pairs), evidence, y, sample, scaled)
        assert task.pairs is not None
        evidence = _with_known_cells(evidence, task.pairs)
    assert evidence is not None
    return evidence, tuple(feeble), None if pairs or feeble else ambiguity


def _with_known_cells(evidence: Evidence, pairs: Pairs) -> Evidence:
    """A query cell that is itself paired has its RNA's label."""
    if pairs.rows is None:
        return evidence
    rows, trust = pairs.rows, evidence.trust * np.ones(len(evidence.novelty))
    evidence.probabilities[rows] = one_hot(pairs.cell_types, evidence.probabilities.shape[1])
    evidence.novelty[rows], trust[rows] = 0, 1
    return replace(evidence, trust=trust)


def _call_cells(coupled: np.ndarray, evidence: Evidence) -> Calls:
    """The label is the type with most mass. Its confidence is that mass, times the chance that the call is sound."""
    cells, codes = np.arange(len(coupled)), coupled.argmax(axis=1)
    mass = coupled[cells, codes]
    # Given proportions may force a cell into a type, which must not make it look sure.
    backing = np.minimum(evidence.probabilities[cells, codes] / mass, 1)
    sound = np.maximum(backing * evidence.trust * (1 - evidence.novelty), 1e-4).astype(np.float32)[:, None]
    possible = coupled.any(axis=0).astype(np.float32)
    probabilities = sound * coupled.astype(np.float32) + (1 - sound) * (possible / possible.sum())
    return Calls(codes, (sound[:, 0] * mass).astype(np.float32), probabilities, evidence.novelty)
