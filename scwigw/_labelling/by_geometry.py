"""Names from the shapes of the two clouds alone."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._utils.arrays import cosines, moment, one_hot, uniform
from .._utils.groups import Discriminant, Landmarks, cluster, find_landmarks, group_means
from .._utils.threads import in_chunks, in_parallel
from ..transport._problem import Problem
from ..transport._search import search_orientations
from .by_pairs import Pairs
from .cells import AXES, QueryCells, ReferenceCells, Scaling, axis_count, sphere_power
from .evidence import Ambiguity, Evidence, novelty_by_likeness, tempered

#: Shapes can agree by chance, and nothing in them shows it, so geometry alone never reaches a confidence of 0.9.
_MOST_TRUST = 0.85
#: The scalings that vote, as (whitening, pull towards the sphere).
_VIEWS = ((0.5, 1.0), (0.3, 1.0), (0.5, 0.5), (0.5, 0.3))
_MOST_LANDMARKS = 80
# A rival counts e times less for each such share by which its loss exceeds the best. So where even the best
# fit is poor, the weight spreads over many.
_TEMPERATURE = 0.08
# Doubting more types, or giving other proportions a higher prior, lowers the confidence of right labels too.
_DOUBTED_TYPES = 3
_THINNING = 0.2
_OTHER_PRIOR = 0.5
_NEGLIGIBLE = 0.005
# A cell type is reported as open to a swap once rival labellings take this share of its cells.
_SWAPPED = 0.1


class _Labelling(NamedTuple):
    """One way to label the query's sample, with its weight among the rivals."""

    weight: float
    candidate: _Candidate


class _Candidate(NamedTuple):
    loss: float
    #: For each query landmark, its mix of cell types and the mean reference cell that it is coupled to.
    mixes: np.ndarray
    images: np.ndarray
    #: The landmark of each query cell.
    member: np.ndarray

    @property
    def membership(self) -> np.ndarray:
        return self.mixes[self.member]


class _Search(NamedTuple):
    reference_side: Landmarks
    a: np.ndarray
    query_side: Landmarks
    starts: int
    rng: np.random.Generator


def geometry_evidence(
    reference: ReferenceCells,
    query: QueryCells,
    proportions: np.ndarray | None,
    pairs: Pairs | None,
    rng: np.random.Generator,
) -> Evidence:
    """Take the labelling that most searches back, and trust each cell as far as the rival labellings agree on it."""
    embedding = query.embedding
    sample = query.sample
    sphere = sphere_power(reference.embedding, embedding)
    scaling = Scaling.fit(embedding[sample], axis_count(reference.n_types), sphere=sphere)
    y = scaling(embedding)
    points = y[sample]
    paired = None if pairs is None else scaling(pairs.query)
    chosen, labellings = _search(reference, embedding[sample], proportions, rng)
    rivals = [Discriminant.fit(points, labelling.candidate.membership) for labelling in labellings]
    weights = np.array([labelling.weight for labelling in labellings])
    if pairs is not None and paired is not None:
        fits = [np.log(tempered(rival(paired))[np.arange(len(paired)), pairs.cell_types] + 0.01) for rival in rivals]
        weights = softmax(np.log(weights) + np.sum(fits, axis=1))
        chosen = _most_backed([labelling.candidate for labelling in labellings], labellings, weights)

    main = Discriminant.fit(points, chosen.membership)
    probabilities = in_chunks(lambda span: tempered(main(y[span])), len(y))

    def agreement(span: slice) -> np.ndarray:
        pooled = sum(weight * rival(y[span]) for weight, rival in zip(weights, rivals, strict=True))
        own = probabilities[span]
        return np.minimum(pooled / np.maximum(own, 1e-30), 1)[np.arange(len(own)), own.argmax(axis=1)]

    positions = chosen.images[chosen.member]
    novelty = _novelty(reference.state_means, positions, y, sample, rng)
    on_pairs = None if paired is None else tempered(main(paired))
    evidence = Evidence(probabilities, novelty, positions, _MOST_TRUST * in_chunks(agreement, len(y)), on_pairs)
    named = one_hot(probabilities[sample].argmax(axis=1), reference.n_types)
    renamed = [named.T @ one_hot(rival(points).argmax(axis=1), reference.n_types) for rival in rivals]
    return replace(evidence, ambiguity=_ambiguity(np.average(renamed, axis=0, weights=weights) / len(named)))


def _search(
    reference: ReferenceCells,
    query: np.ndarray,
    proportions: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[_Candidate, list[_Labelling]]:
    """Search under several scalings of the embeddings: the labelling that most of them back, and all its rivals.

    Without `proportions` the reference's are assumed, and doubted too: the search is repeated under others.
    """
    count = int(np.clip(2 * reference.n_types, 24, _MOST_LANDMARKS))
    # An absent cell type keeps a trace of mass, since the search needs positive masses.
    start = reference.proportions if proportions is None else np.maximum(proportions, 1e-6)

    def searches(view: tuple[float, float], all_proportions: list[np.ndarray]) -> list[_Search]:
        def scaled(cells: np.ndarray, masses: np.ndarray) -> np.ndarray:
            sphere = view[1] * sphere_power(reference.embedding, query)
            return Scaling.fit(cells, AXES, masses=masses, whitening=view[0], sphere=sphere)(cells)

        b = uniform(len(query))
        masses = [reference.masses(each) for each in all_proportions]
        landmarks = find_landmarks(scaled(query, b), b, count + 16, rng)
        groups = cluster(scaled(reference.embedding, masses[0]), count, rng)
        return [
            _Search(
                Landmarks.of_groups(scaled(reference.embedding, a), a, groups),
                a,
                landmarks,
                60 if k else 250,
                *rng.spawn(1),
            )
            for k, a in enumerate(masses)
        ]

    first, *others = searches(_VIEWS[0], [start, *(_other_proportions(start) if proportions is None else [])])
    jobs = [first, *(searches(view, [start])[0] for view in _VIEWS[1:]), *others]
    found = list(in_parallel(lambda job: _candidates(reference, job), jobs))
    views = found[: len(_VIEWS)]
    reweighted = [each for some in found[len(_VIEWS) :] for each in some]

    # Other proportions take as much of the weight as their fit earns against the assumed ones.
    odds = _weights(np.array([each.loss for each in views[0] + reweighted]))
    odds[len(views[0]) :] *= _OTHER_PRIOR
    kept = max(float(odds[: len(views[0])].sum() / odds.sum()), 1e-9)
    labellings = [
        _Labelling(kept * weight, each) for view in views for weight, each in _labellings(view, 1 / len(views))
    ]
    chosen = _most_backed([view[0] for view in views], labellings, [labelling.weight for labelling in labellings])
    return chosen, labellings + (_labellings(reweighted, 1 - kept) if reweighted else [])


def _most_backed(candidates: list[_Candidate], labellings: list[_Labelling], weights: Iterable[float]) -> _Candidate:
    consensus = sum(
        weight * labelling.candidate.membership for weight, labelling in zip(weights, labellings, strict=True)
    )
    return max(candidates, key=lambda each: float(np.vdot(each.membership, consensus)))


def _novelty(
    states: np.ndarray, positions: np.ndarray, y: np.ndarray, sample: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each cluster's cosine with the nearest state, once the reference is turned onto the query."""
    clusters = find_landmarks(y[sample], uniform(len(sample)), max(50, len(states)), rng)
    left, _, right = np.linalg.svd(moment(positions, uniform(len(sample)), y[sample]), full_matrices=False)
    likeness = cosines(clusters.points, (states - positions.mean(axis=0)) @ left @ right).max(axis=1)
    return novelty_by_likeness(likeness, clusters, y)


def _ambiguity(renamed: np.ndarray) -> Ambiguity:
    """`renamed` holds the share of cells by their label and by the rivals' label."""
    sizes = renamed.sum(axis=1)
    moved = renamed - np.diag(renamed.diagonal())
    shaky = (moved.sum(axis=1) > _SWAPPED * sizes) & (sizes > 0.01)
    chief = shaky[:, None] & (moved >= 0.5 * moved.max(axis=1, keepdims=True))
    first, second = np.nonzero(np.triu(chief | chief.T))
    order = np.argsort(-(moved + moved.T)[first, second], kind="stable")
    return Ambiguity([(int(first[k]), int(second[k])) for k in order], float(moved.sum()))


def _other_proportions(start: np.ndarray) -> list[np.ndarray]:
    """Flatter proportions; each of the largest types thinned; and the largest types in every other order."""
    largest = np.argsort(-start, kind="stable")[:_DOUBTED_TYPES]
    others = [np.sqrt(start)]
    others += [start * np.where(np.arange(len(start)) == code, _THINNING, 1) for code in largest]
    for order in list(permutations(largest))[1:]:
        others.append(start.copy())
        others[-1][largest] = start[list(order)]
    return others


def _weights(losses: np.ndarray) -> np.ndarray:
    return softmax(-losses / (_TEMPERATURE * losses.min()))


def _labellings(candidates: list[_Candidate], total: float) -> list[_Labelling]:
    weights = total * _weights(np.array([each.loss for each in candidates]))
    return [_Labelling(w, each) for w, each in zip(weights, candidates, strict=True) if w > _NEGLIGIBLE]


def _candidates(reference: ReferenceCells, job: _Search) -> list[_Candidate]:
    reference_side = job.reference_side
    query_side = job.query_side
    mixes = group_means(one_hot(reference.cell_types, reference.n_types), job.a, reference_side.member)
    means = group_means(reference.scaled, job.a, reference_side.member)
    problem = Problem(reference_side.points, query_side.points, reference_side.masses, query_side.masses)
    candidates = []
    for loss, plan in search_orientations(problem, job.rng, starts=job.starts, names=mixes):
        origins = plan.T / plan.sum(axis=0)[:, None]
        candidates.append(_Candidate(max(loss, 1e-9), origins @ mixes, origins @ means, query_side.member))
    return candidates
