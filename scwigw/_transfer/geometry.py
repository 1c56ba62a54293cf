"""Orientation from the shapes of the two clouds alone."""

from __future__ import annotations

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..transport._landmarks import Landmarks, cluster, find_landmarks, group_means
from ..transport._problem import Problem, moment
from ..transport._search import search_orientations
from ..transport._threads import in_parallel
from .mixture import one_hot
from .scaling import Scaling, cosines, sphere_power, uniform
from .scene import Bearing, Naming, Scene

AXES = 15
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


def orient_by_geometry(
    scene: Scene, source: np.ndarray, target: np.ndarray, shares: np.ndarray, rng: np.random.Generator, *, assumed: bool
) -> Bearing:
    """Search under several scalings of the unscaled embeddings, and take the naming that most of them back.

    Shares that are only `assumed` are doubted too: the search is repeated under others.
    """
    count = int(np.clip(2 * scene.n_classes, 24, _MOST_LANDMARKS))

    def searches(view: tuple[float, float], all_shares: list[np.ndarray]) -> list[_Search]:
        def scaled(cells: np.ndarray, masses: np.ndarray) -> np.ndarray:
            sphere = view[1] * sphere_power(source, target)
            return Scaling.fit(cells, AXES, masses=masses, whitening=view[0], sphere=sphere)(cells)

        b, masses = uniform(len(target)), [scene.masses(each) for each in all_shares]
        landmarks = find_landmarks(scaled(target, b), b, count + 16, rng)
        groups = cluster(scaled(source, masses[0]), count, rng)
        return [
            _Search(Landmarks.of_groups(scaled(source, a), a, groups), a, landmarks, 60 if k else 250, *rng.spawn(1))
            for k, a in enumerate(masses)
        ]

    first, *others = searches(_VIEWS[0], [shares, *(_other_shares(shares) if assumed else [])])
    jobs = [first, *(searches(view, [shares])[0] for view in _VIEWS[1:]), *others]
    found = list(in_parallel(lambda job: _candidates(scene, job), jobs))
    views, reshared = found[: len(_VIEWS)], [each for some in found[len(_VIEWS) :] for each in some]

    rivals = [naming for view in views for naming in _namings(view, 1 / len(views))]
    consensus = sum(naming.weight * naming.membership for naming in rivals)
    chosen = max((view[0] for view in views), key=lambda each: float(np.vdot(each.membership, consensus)))
    # Other shares take as much of the weight as their fit earns against the assumed ones.
    if reshared:
        odds = _weights(np.array([each.loss for each in views[0] + reshared]))
        odds[len(views[0]) :] *= _OTHER_SHARES_PRIOR
        kept = float(odds[: len(views[0])].sum() / odds.sum())
        rivals = [Naming(kept * weight, membership) for weight, membership in rivals] + _namings(reshared, 1 - kept)

    images = chosen.images[chosen.member]
    cross = moment(images, uniform(len(images)), scene.y)
    left, _, right = np.linalg.svd(cross, full_matrices=False)
    likeness = cosines(scene.clusters.points, (scene.states.points - images.mean(axis=0)) @ left @ right).max(axis=1)
    return Bearing(chosen.membership, cross, likeness, rivals)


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
    return [Naming(w, each.membership) for w, each in zip(weights, candidates, strict=True) if w > _NEGLIGIBLE]


def _candidates(scene: Scene, job: _Search) -> list[_Candidate]:
    source, target = job.source, job.target
    mixes = group_means(one_hot(scene.classes, scene.n_classes), job.a, source.member)
    means = group_means(scene.x, job.a, source.member)
    problem, candidates = Problem(source.points, target.points, source.masses, target.masses), []
    for loss, plan in search_orientations(problem, job.rng, starts=job.starts, names=mixes):
        origins = plan.T / plan.sum(axis=0)[:, None]
        candidates.append(_Candidate(max(loss, 1e-9), origins @ mixes, origins @ means, target.member))
    return candidates
