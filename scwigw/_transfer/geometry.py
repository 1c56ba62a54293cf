"""Names from the shapes of the two clouds alone."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..transport._landmarks import Landmarks, cluster, find_landmarks, group_means
from ..transport._problem import Problem, moment
from ..transport._search import search_orientations
from ..transport._threads import in_parallel
from .discriminant import Discriminant
from .evidence import Evidence, in_chunks, nearest, novelty_of, tempered
from .pairs import Pairs
from .scaling import AXES, Scaling, axis_count, cosines, sphere_power, uniform
from .states import ReferenceCells, one_hot

#: Shapes can agree by chance, and nothing in them shows it, so geometry alone never reaches a confidence of 0.9.
_MOST_TRUST = 0.85
#: The scalings that vote, as (whitening, pull towards the sphere).
_VIEWS = ((0.5, 1.0), (0.3, 1.0), (0.5, 0.5), (0.5, 0.3))
_MOST_LANDMARKS = 80
# A rival counts e times less for each such share by which its loss exceeds the best. So where even the best
# fit is poor, the weight spreads over many.
_TEMPERATURE = 0.08
# Losses closer than this differ by the luck of the landmarks, however good the fit.
_LEAST_TEMPERATURE = 1e-3
_DOUBTED_CLASSES, _THINNING, _OTHER_SHARES_PRIOR = 3, 0.2, 0.5
_NEGLIGIBLE = 0.005
# A cell type is reported as open to a swap once rival namings take this share of its cells.
_SWAPPED = 0.1


class Ambiguity(NamedTuple):
    #: Pairs of cell types that rival namings exchange, the most affected cells first.
    swaps: list[tuple[int, int]]
    #: The share of cells that rival namings call otherwise.
    disagreement: float


class Naming(NamedTuple):
    """One way to name the query's sample, with its weight among the rivals."""

    weight: float
    candidate: _Candidate


class _Candidate(NamedTuple):
    loss: float
    #: For each target landmark, its mix of classes and the mean source cell that it is coupled to.
    mixes: np.ndarray
    images: np.ndarray
    #: The landmark of each target cell.
    member: np.ndarray

    @property
    def membership(self) -> np.ndarray:
        return self.mixes[self.member]


class _Search(NamedTuple):
    source: Landmarks
    a: np.ndarray
    target: Landmarks
    starts: int
    rng: np.random.Generator


def geometry_evidence(
    reference: ReferenceCells,
    x: np.ndarray,
    embedding: np.ndarray,
    sample: np.ndarray,
    proportions: np.ndarray | None,
    pairs: Pairs | None,
    rng: np.random.Generator,
) -> tuple[Evidence, Ambiguity]:
    """Take the naming that most searches back, and trust each cell as far as the rival namings agree on it."""
    sphere = sphere_power(reference.embedding, embedding)
    scaling = Scaling.fit(embedding[sample], axis_count(reference.n_types), sphere=sphere)
    y = scaling(embedding)
    points, paired = y[sample], None if pairs is None else scaling(pairs.query)
    chosen, namings = _search(reference, x, embedding[sample], proportions, rng)
    rivals = [Discriminant.fit(points, naming.candidate.membership) for naming in namings]
    weights = np.array([naming.weight for naming in namings])
    if pairs is not None and paired is not None:
        fits = [np.log(tempered(rival(paired))[np.arange(len(paired)), pairs.cell_types] + 0.01) for rival in rivals]
        weights = softmax(np.log(weights) + np.sum(fits, axis=1))
        chosen = _most_backed([naming.candidate for naming in namings], namings, weights)

    # A few steps free the labels from the assumed proportions. Many would let rare types eat into common ones.
    main = Discriminant.fit(points, chosen.membership)
    for _ in range(2):
        main = Discriminant.fit(points, main(points))
    probabilities = in_chunks(lambda span: tempered(main(y[span])), len(y))

    def agreement(span: slice) -> np.ndarray:
        pooled = sum(weight * rival(y[span]) for weight, rival in zip(weights, rivals, strict=True))
        own = probabilities[span]
        return np.minimum(pooled / np.maximum(own, 1e-30), 1)[np.arange(len(own)), own.argmax(axis=1)]

    positions = chosen.images[chosen.member]
    novelty = _novelty(reference.state_means(x), positions, y, sample, rng)
    on_pairs = None if paired is None else tempered(main(paired))
    evidence = Evidence(probabilities, novelty, positions, _MOST_TRUST * in_chunks(agreement, len(y)), on_pairs)
    named = one_hot(probabilities[sample].argmax(axis=1), reference.n_types)
    renamed = [named.T @ one_hot(rival(points).argmax(axis=1), reference.n_types) for rival in rivals]
    return evidence, _ambiguity(np.average(renamed, axis=0, weights=weights) / len(named))


def _search(
    reference: ReferenceCells,
    x: np.ndarray,
    query: np.ndarray,
    proportions: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[_Candidate, list[Naming]]:
    """Search under several scalings of the embeddings: the naming that most of them back, and all its rivals.

    Without `proportions` the reference's are assumed, and doubted too: the search is repeated under others.
    """
    count, source = int(np.clip(2 * reference.n_types, 24, _MOST_LANDMARKS)), reference.embedding
    # An absent cell type keeps a trace of mass, since the search needs positive masses.
    shares = reference.proportions if proportions is None else np.maximum(proportions, 1e-6)

    def searches(view: tuple[float, float], all_shares: list[np.ndarray]) -> list[_Search]:
        def scaled(cells: np.ndarray, masses: np.ndarray) -> np.ndarray:
            sphere = view[1] * sphere_power(source, query)
            return Scaling.fit(cells, AXES, masses=masses, whitening=view[0], sphere=sphere)(cells)

        b, masses = uniform(len(query)), [reference.masses(each) for each in all_shares]
        landmarks = find_landmarks(scaled(query, b), b, count + 16, rng)
        groups = cluster(scaled(source, masses[0]), count, rng)
        return [
            _Search(Landmarks.of_groups(scaled(source, a), a, groups), a, landmarks, 60 if k else 250, *rng.spawn(1))
            for k, a in enumerate(masses)
        ]

    first, *others = searches(_VIEWS[0], [shares, *(_other_shares(shares) if proportions is None else [])])
    jobs = [first, *(searches(view, [shares])[0] for view in _VIEWS[1:]), *others]
    found = list(in_parallel(lambda job: _candidates(reference, x, job), jobs))
    views, reshared = found[: len(_VIEWS)], [each for some in found[len(_VIEWS) :] for each in some]

    # Other proportions take as much of the weight as their fit earns against the assumed ones.
    odds = _weights(np.array([each.loss for each in views[0] + reshared]))
    odds[len(views[0]) :] *= _OTHER_SHARES_PRIOR
    kept = max(float(odds[: len(views[0])].sum() / odds.sum()), 1e-9)
    namings = [Naming(kept * weight, each) for view in views for weight, each in _namings(view, 1 / len(views))]
    chosen = _most_backed([view[0] for view in views], namings, [naming.weight for naming in namings])
    return chosen, namings + (_namings(reshared, 1 - kept) if reshared else [])


def _most_backed(candidates: list[_Candidate], namings: list[Naming], weights: Iterable[float]) -> _Candidate:
    consensus = sum(weight * naming.candidate.membership for weight, naming in zip(weights, namings, strict=True))
    return max(candidates, key=lambda each: float(np.vdot(each.membership, consensus)))


def _novelty(
    states: np.ndarray, positions: np.ndarray, y: np.ndarray, sample: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each cluster's cosine with the nearest state, once the reference is turned onto the query."""
    clusters = find_landmarks(y[sample], uniform(len(sample)), max(50, len(states)), rng)
    left, _, right = np.linalg.svd(moment(positions, uniform(len(sample)), y[sample]), full_matrices=False)
    likeness = cosines(clusters.points, (states - positions.mean(axis=0)) @ left @ right).max(axis=1)
    usual = max(float(np.quantile(likeness[clusters.member], 0.75)), 1e-6)
    return novelty_of(likeness / usual)[nearest(y, clusters.points)]


def _ambiguity(renamed: np.ndarray) -> Ambiguity:
    """`renamed` holds the share of cells by their label and by the rivals' label."""
    sizes, moved = renamed.sum(axis=1), renamed - np.diag(renamed.diagonal())
    shaky = (moved.sum(axis=1) > _SWAPPED * sizes) & (sizes > 0.01)
    chief = shaky[:, None] & (moved >= 0.5 * moved.max(axis=1, keepdims=True))
    first, second = np.nonzero(np.triu(chief | chief.T))
    order = np.argsort(-(moved + moved.T)[first, second], kind="stable")
    return Ambiguity([(int(first[k]), int(second[k])) for k in order], float(moved.sum()))


def _other_shares(shares: np.ndarray) -> list[np.ndarray]:
    """Flatter shares; each of the largest classes thinned; and the largest classes in every other order."""
    largest, others = np.argsort(-shares, kind="stable")[:_DOUBTED_CLASSES], [np.sqrt(shares)]
    others += [shares * np.where(np.arange(len(shares)) == code, _THINNING, 1) for code in largest]
    for order in list(permutations(largest))[1:]:
        others.append(shares.copy())
        others[-1][largest] = shares[list(order)]
    return others


def _weights(losses: np.ndarray) -> np.ndarray:
    return softmax(-losses / max(_TEMPERATURE * losses.min(), _LEAST_TEMPERATURE))


def _namings(candidates: list[_Candidate], total: float) -> list[Naming]:
    weights = total * _weights(np.array([each.loss for each in candidates]))
    return [Naming(w, each) for w, each in zip(weights, candidates, strict=True) if w > _NEGLIGIBLE]


def _candidates(reference: ReferenceCells, x: np.ndarray, job: _Search) -> list[_Candidate]:
    source, target = job.source, job.target
    mixes = group_means(one_hot(reference.cell_types, reference.n_types), job.a, source.member)
    means = group_means(x, job.a, source.member)
    problem, candidates = Problem(source.points, target.points, source.masses, target.masses), []
    for loss, plan in search_orientations(problem, job.rng, starts=job.starts, names=mixes):
        origins = plan.T / plan.sum(axis=0)[:, None]
        candidates.append(_Candidate(max(loss, 1e-9), origins @ mixes, origins @ means, target.member))
    return candidates
