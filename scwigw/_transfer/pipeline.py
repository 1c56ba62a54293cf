"""A whole transfer: scale, orient, estimate the shares, couple, and call the cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..transport import FastSettings
from ..transport._landmarks import class_landmarks, find_landmarks, group_means
from .confidence import Calls, Doubts, call_cells
from .coupling import SETTINGS, Coupling, couple
from .evidence import Evidence, PairEvidence, orient_by_evidence
from .genes import SCORE_WEIGHT, GeneEvidence, GeneScorer
from .geometry import AXES, orient_by_geometry
from .mixture import Known, one_hot
from .scaling import Scaling, rms, sphere_power, uniform
from .scene import Scene

_MOST_AXES = 50
_EVIDENCE_AXES = 25
# An absent class keeps this share, since a coupling needs positive masses.
_LEAST_SHARE = 1e-6
#: The most confidence that evidence no better than noise can give.
FEEBLE_CONFIDENCE = 0.45


class Pairs(NamedTuple):
    """Cells in both embeddings. `classes` is -1 where a cell has none."""

    source: np.ndarray
    target: np.ndarray
    classes: np.ndarray
    #: Their rows in the target, if they are part of it.
    rows: np.ndarray | None = None


class Genes(NamedTuple):
    scorer: GeneScorer
    #: Gene activity of the target sample.
    activity: sparse.csr_matrix
    #: The scorer's result for all target cells.
    scores: np.ndarray
    #: Standardised expression as a linear function of the centred source embedding.
    slopes: np.ndarray


@dataclass(frozen=True)
class Task:
    """Two unscaled embeddings, and what is known beside them."""

    source: np.ndarray
    #: The class of each source cell: 0, 1, ..., none empty.
    classes: np.ndarray
    target: np.ndarray
    #: The bounded sample of target rows that everything is fitted on.
    sample: np.ndarray
    #: The cells that each side's scaling is fitted on.
    source_basis: np.ndarray
    target_basis: np.ndarray
    pairs: Pairs | None = None
    genes: Genes | None = None


@dataclass(frozen=True)
class Transfer:
    calls: Calls
    coupling: Coupling
    #: The class shares that the coupling was given.
    shares: np.ndarray
    #: Takes source cells to the joint embedding.
    source_map: tuple[Scaling, np.ndarray, np.ndarray]
    target_embedding: np.ndarray
    doubts: Doubts | None = None
    feeble: tuple[str, ...] = ()

    def embed_source(self, cells: np.ndarray) -> np.ndarray:
        scaling, centre, axes = self.source_map
        return ((scaling(cells) - centre) @ axes).astype(np.float32)


def transfer(
    task: Task, *, prototypes: bool, shares: np.ndarray | None, settings: FastSettings | None, seed: int
) -> Transfer:
    """Without `shares`, evidence estimates them, and geometry assumes the source's."""
    rng = np.random.default_rng(seed)
    scaling, scene, y, evidence = _set_scene(task, rng, seed)
    if evidence:
        bearing = orient_by_evidence(scene, evidence, rng)
        shares = _positive(bearing.membership.mean(axis=0) if shares is None else shares)
    else:
        assumed, shares = shares is None, _positive(scene.source_shares if shares is None else shares)
        bearing = orient_by_geometry(scene, task.source, task.target[task.sample], shares, rng, assumed=assumed)

    a = scene.masses(shares)
    coupling = couple(scene, y, bearing, a, prototypes=prototypes, settings=settings or SETTINGS, rng=rng)
    masses = coupling.plan._restricted(task.sample).push(one_hot(task.classes, scene.n_classes))
    calls, doubts = call_cells(scene, y, masses, bearing)
    if evidence and len(bearing.feeble) == len(evidence):
        calls.confidence[:] *= FEEBLE_CONFIDENCE
        calls.probabilities[:] += (1 - FEEBLE_CONFIDENCE) * (1 / scene.n_classes - calls.probabilities)
    if task.pairs is not None and task.pairs.rows is not None and "pairs" not in bearing.feeble:
        rows, classes = task.pairs.rows[task.pairs.classes >= 0], task.pairs.classes[task.pairs.classes >= 0]
        calls.codes[rows], calls.confidence[rows] = classes, 1
        calls.probabilities[rows] = one_hot(classes, scene.n_classes)
    centre = a @ scene.x
    source_axes, target_axes = joint_axes(scene.x - centre, a, scene.y, coupling.cross)
    embedding = (y @ target_axes).astype(np.float32)
    return Transfer(calls, coupling, shares, (scaling, centre, source_axes), embedding, doubts, bearing.feeble)


def joint_axes(x: np.ndarray, a: np.ndarray, y: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of axes that the cross moment joins, each pair scaled to the variance that it shares."""
    left, strengths, right = np.linalg.svd(cross, full_matrices=False)
    kept = max(int((strengths > 1e-6 * strengths[0]).sum()), 1)
    left, right, spread = left[:, :kept], right[:kept].T, np.sqrt(strengths[:kept] / (strengths.sum() or 1.0))
    source_spread, target_spread = np.sqrt(a @ (x @ left) ** 2), (y @ right).std(axis=0)
    return left * spread / np.maximum(source_spread, 1e-6), right * spread / np.maximum(target_spread, 1e-6)


def _positive(shares: np.ndarray) -> np.ndarray:
    shares = np.maximum(shares, _LEAST_SHARE)
    return shares / shares.sum()


def _set_scene(task: Task, rng: np.random.Generator, seed: int) -> tuple[Scaling, Scene, np.ndarray, list[Evidence]]:
    """The source's scaling, the scene, all scaled target cells, and the evidence in the scaled spaces."""
    n_classes, pairs, genes = int(task.classes.max()) + 1, task.pairs, task.genes
    n_axes = int(np.clip(n_classes + 5, AXES, _MOST_AXES))
    sphere = sphere_power(task.source, task.target)
    source_scaling = Scaling.fit(task.source_basis, n_axes, sphere=sphere)
    target_axes = n_axes if pairs is None else max(n_axes, _EVIDENCE_AXES)
    target_scaling = Scaling.fit(task.target_basis, target_axes, sphere=sphere)
    x, y = source_scaling(task.source), target_scaling(task.target)

    a = uniform(len(x))
    states = class_landmarks(x, a, task.classes, max(30, 2 * n_classes), rng)
    state_classes = group_means(task.classes, a, states.member).round().astype(int)

    evidence: list[Evidence] = []
    if genes is not None:
        expression = (group_means(task.source, a, states.member) - a @ task.source) @ genes.slopes
        evidence.append(GeneEvidence.build(genes.scorer, genes.activity, y[task.sample], expression, seed))
        if pairs is None or pairs.rows is not None:  # an atlas keeps no gene activity of its own cells
            sampled = genes.scores[task.sample]
            y = np.hstack([y, genes.scores * (SCORE_WEIGHT / rms(sampled - sampled.mean(axis=0)))])
    centre = y[task.sample].mean(axis=0)
    y -= centre
    known = None
    if pairs is not None:
        paired = target_scaling(pairs.target) - centre if pairs.rows is None else y[pairs.rows]
        evidence.insert(0, PairEvidence(source_scaling(pairs.source), paired, pairs.classes, seed))
        if (labelled := pairs.classes >= 0).any():
            known = Known(paired[labelled], one_hot(pairs.classes[labelled], n_classes))

    sampled = y[task.sample]
    clusters = find_landmarks(sampled, uniform(len(sampled)), max(50 if pairs is None else 80, 4 * n_classes), rng)
    return source_scaling, Scene(x, task.classes, sampled, states, state_classes, clusters, known), y, evidence
