"""Evidence from genes: a class's marker genes are also open in its ATAC cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import softmax

from ..transport._landmarks import group_means
from ..transport._problem import moment
from .evidence import RESAMPLES, permutation_p_value
from .mixture import Classifier
from .scaling import cosines, rms, uniform
from .scene import Scene

#: The weight of a cell's gene scores beside its own embedding.
SCORE_WEIGHT = 0.7
# Accessibility follows expression only loosely, so strong markers are trusted less than in proportion.
_COMPRESSION = 0.6
_STEPS = 7
_CLIP = 10.0


def expression_model(
    expression: sparse.csr_matrix, classes: np.ndarray, embedding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised expression by class, and its slopes along the embedding, which see inside classes.

    A class's signature is its mean, shrunk where it has too few cells to tell.
    """
    masses, sizes = uniform(len(classes)), np.bincount(classes)
    means, squares = (group_means(values, masses, classes) for values in (expression, expression.power(2)))
    centre = sizes @ means / sizes.sum()
    variance = np.maximum(sizes @ squares / sizes.sum() - centre**2, 1e-12)
    signatures = (means - centre) / np.sqrt(variance)
    noise = ((squares - means**2) / variance).sum(axis=1) / np.maximum(sizes - 1, 1)
    noise[sizes == 1] = np.inf
    signatures *= np.clip(1 - noise / np.maximum((signatures**2).sum(axis=1), 1e-12), 0.1, 1)[:, None]
    centred = embedding - masses @ embedding
    slopes = np.linalg.lstsq(centred.T @ centred, (expression.T @ centred).T, rcond=1e-8)[0] / np.sqrt(variance)
    return signatures, slopes


def _expected_activity(expression: np.ndarray, seen: np.ndarray) -> np.ndarray:
    compressed = np.sign(expression) * np.abs(expression) ** _COMPRESSION
    # Centred over genes, or a class with many markers would stand for sequencing depth.
    return (compressed - compressed[:, seen].mean(axis=1, keepdims=True)) * seen


@dataclass(frozen=True)
class GeneScorer:
    """Projects a cell's standardised gene activity on the span of the class signatures."""

    mean: np.ndarray
    scale: np.ndarray
    #: Classes by genes, and an orthonormal basis of their differences, genes by axes.
    signatures: np.ndarray
    basis: np.ndarray

    @classmethod
    def fit(cls, signatures: np.ndarray, activity: sparse.csr_matrix) -> GeneScorer:
        mean, square = (np.asarray(values.mean(axis=0), float).ravel() for values in (activity, activity.power(2)))
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        seen = spread > 1e-6 * spread.max()
        signatures = _expected_activity(signatures, seen)
        basis = np.linalg.svd(signatures - signatures.mean(axis=0), full_matrices=False)[2][: len(signatures) - 1].T
        return cls(mean, seen / np.where(seen, spread, 1), signatures, basis)

    def project(self, activity: sparse.csr_matrix, loadings: np.ndarray) -> np.ndarray:
        capped = activity.copy()
        capped.data = np.minimum(capped.data, (self.mean + _CLIP / np.maximum(self.scale, 1e-12))[capped.indices])
        loadings = loadings * self.scale[:, None]
        return capped @ loadings.astype(np.float32) - self.mean @ loadings

    def __call__(self, activity: sparse.csr_matrix) -> np.ndarray:
        return self.project(activity, self.basis)


@dataclass(frozen=True)
class GeneEvidence:
    """The gene activity of the target sample, whose own scaled embedding is `embedding`."""

    scorer: GeneScorer
    activity: sparse.csr_matrix
    embedding: np.ndarray
    #: The activity expected of each source landmark.
    state_profiles: np.ndarray
    #: Cell scores and class positions: from all genes first, then from random halves of them.
    views: list[tuple[np.ndarray, np.ndarray]]
    name: str = "genes"

    @classmethod
    def build(
        cls,
        scorer: GeneScorer,
        activity: sparse.csr_matrix,
        embedding: np.ndarray,
        state_expression: np.ndarray,
        seed: int,
    ) -> GeneEvidence:
        kept = np.random.default_rng(seed).random((1 + RESAMPLES, len(scorer.basis), 1)) < 0.5
        kept[0] = True
        loadings = list(kept * scorer.basis)
        scores = np.hsplit(scorer.project(activity, np.hstack(loadings)), len(loadings))
        centred = (view - view.mean(axis=0) for view in scores)
        views = [(view / rms(view), scorer.signatures @ axes) for view, axes in zip(centred, loadings, strict=True)]
        return cls(scorer, activity, embedding, _expected_activity(state_expression, scorer.scale > 0), views)

    def votes(self, scene: Scene, resample: int | None = None) -> np.ndarray:
        """A mixture whose class means in the scores are tied to the signatures, which keeps the names in place."""
        scores, positions = self.views[0 if resample is None else 1 + resample]
        points, own = np.hstack([self.embedding, SCORE_WEIGHT * scores]), self.embedding.shape[1]

        def tie(means: np.ndarray, shares: np.ndarray, covariance: np.ndarray) -> np.ndarray:
            moves = _fitted(positions, means[:, own:], shares) - means[:, own:]
            dragged = moves @ np.linalg.solve(covariance[own:, own:], covariance[own:, :own])
            return means + np.hstack([dragged, moves])

        # The start supposes that a fifth of the scores' variance lies between classes.
        shares = scene.source_shares
        means = positions - shares @ positions
        means *= np.sqrt(0.2) / rms(means, shares)
        weights = np.linalg.solve(scores.T @ scores / len(scores) + 1e-4 * np.eye(scores.shape[1]), means.T)
        membership = softmax(scores @ weights - 0.5 * (means * weights.T).sum(axis=1) + np.log(shares), axis=1)
        for _ in range(_STEPS):
            membership = Classifier.fit(points, membership, adjust=tie)(points)
        return membership

    def _loadings(self, points: np.ndarray) -> np.ndarray:
        """Genes by axes: the covariance of the standardised activity with the points."""
        return self.scorer.scale[:, None] * (self.activity.T @ (points - points.mean(axis=0)))

    def cross(self, scene: Scene) -> np.ndarray:
        """(X'R)(G'Y), for expression R and activity G."""
        states = scene.states.points - scene.states.masses @ scene.states.points
        return moment(states, scene.states.masses, self.state_profiles) @ self._loadings(scene.y)

    def likeness(self, scene: Scene, shares: np.ndarray) -> np.ndarray:
        """Compared over all genes, since a new class shows in markers that no signature has."""
        member, scorer = scene.clusters.member, self.scorer
        profiles = (group_means(self.activity, uniform(len(member)), member) - scorer.mean) * scorer.scale
        signatures = np.vstack([scorer.signatures, self.state_profiles]) - shares @ scorer.signatures
        noise = (scorer.scale > 0).sum() / np.bincount(member)
        power = (profiles**2).sum(axis=1)
        signal = np.maximum(power - noise, 0.2 * power) + 1e-12
        likeness = cosines(profiles, signatures).max(axis=1) * np.sqrt(power / signal)
        # A cluster near the average cell shows too little to be called new, so it leans on the distinct ones.
        doubt = 0.1 * signal.max()
        return (likeness * signal + np.average(likeness, weights=signal) * doubt) / (signal + doubt)

    def p_value(self, scene: Scene, rng: np.random.Generator) -> float:
        loadings, seen = self._loadings(self.embedding), self.scorer.scale > 0
        return permutation_p_value((self.scorer.signatures.T * np.sqrt(scene.source_shares))[seen], loadings[seen], rng)


def _fitted(positions: np.ndarray, means: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The positions, centred and scaled to come closest to the means."""
    centred = positions - shares @ positions
    gain = shares @ (means * centred).sum(axis=1) / max(shares @ (centred**2).sum(axis=1), 1e-12)
    return max(gain, 0.0) * centred
