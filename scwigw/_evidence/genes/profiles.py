"""The accessibility that each reference state predicts, and a cell's scores against those predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics import Block, Panels

# More axes tell more states apart, and each costs a pass's worth of arithmetic on every count.
_MOST_AXES = 128


class Scores(NamedTuple):
    #: Cells by axes: each cell's departure from the sample's mean, with a noise of about 1 / depth on each axis.
    points: np.ndarray
    #: The number of open peaks; for other values, (sum x)^2 / sum x^2.
    depth: np.ndarray


@dataclass(frozen=True)
class Profiles:
    """State s predicts the log fold change E[p, s] = sum_g links[p, g] fold_changes[s, g] for peak p."""

    links: sparse.csr_matrix
    fold_changes: np.ndarray
    #: Each peak's share of the sample's counts.
    frequency: np.ndarray
    #: Peaks by axes. A cell's scores are its counts, as shares, times these.
    loadings: np.ndarray
    #: States by axes: where each state's cells would score if accessibility followed expression one to one.
    places: np.ndarray
    #: E'f for the sample's log frequencies f in units of their spread, that spread, and E'E.
    overlaps: np.ndarray
    spread: float
    gram: np.ndarray

    @classmethod
    def fit(
        cls,
        log_expression: np.ndarray,
        links: sparse.csr_matrix,
        covariates: np.ndarray,
        totals: np.ndarray,
        measured: np.ndarray,
    ) -> Profiles:
        """`totals` are the peaks' counts in the sample. `covariates` make a peak open in any cell type.

        Peaks outside the mask `measured` play no part.
        """
        all_links, frequency = links, totals / totals.sum()
        links, covariates, totals = links[measured], covariates[measured], totals[measured]
        level = log_expression.mean(axis=0)
        fold_changes = log_expression - level
        expected = links @ fold_changes.T
        nearby = links @ np.column_stack([np.ones_like(level), level, level**2])
        nuisance = np.column_stack([np.ones(len(totals)), covariates, nearby, covariates[:, :1] * nearby[:, 1:2]])

        # The pseudocount keeps closed peaks, which say as much about the whole sample as open ones.
        log_frequency = np.log(totals + 0.1 * totals.mean())
        observed, predicted = _residuals(log_frequency[:, None], nuisance)[:, 0], _residuals(expected, nuisance)
        spread = float(observed.std()) or 1.0
        overlaps, gram = observed @ predicted / spread, (predicted.T @ predicted).astype(float)

        # Weighted by the root of its frequency, every peak has the same noise.
        root = np.sqrt(frequency[measured], dtype=np.float32)[:, None]
        predicted = _residuals(root * expected, root * np.column_stack([nuisance, log_frequency]))
        variances, directions = np.linalg.eigh((predicted.T @ predicted).astype(float))
        kept = np.flatnonzero(variances >= 1e-6 * variances[-1])[::-1][:_MOST_AXES]
        strengths, directions = np.sqrt(np.maximum(variances[kept], 1e-20)), directions[:, kept]
        loadings = np.zeros((len(measured), len(kept)), np.float32)
        loadings[measured] = predicted @ (directions / strengths).astype(np.float32) / np.where(root > 0, root, np.inf)
        return cls(all_links, fold_changes, frequency, loadings, directions * strengths, overlaps, spread, gram)

    @property
    def location(self) -> np.ndarray:
        """For each state, the z-score of the correlation between its profile and the whole sample's."""
        return self.overlaps / np.sqrt(np.maximum(self.gram.diagonal(), 1e-20))

    def slopes(self, mixes: np.ndarray) -> np.ndarray:
        """The slope of the sample's log frequencies on the profile of each mix of states."""
        return self.spread * (mixes @ self.overlaps) / np.maximum(((mixes @ self.gram) * mixes).sum(axis=1), 1e-20)


def score(loadings: Panels, values: Block) -> Scores:
    """The loadings are free of the constant, so the sample's mean scores zero."""
    totals = values.row_sums()
    depth = totals**2 / np.maximum(values.row_sums(2), 1e-20)
    return Scores(
        values.times(loadings) / np.maximum(totals, 1e-20)[:, None].astype(np.float32), np.maximum(depth, 1e-3)
    )


def _residuals(values: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(nuisance.T @ nuisance)
    kept = variances > 1e-10 * variances[-1]
    basis = (nuisance @ (directions[:, kept] / np.sqrt(variances[kept]))).astype(values.dtype)
    return values - basis @ (basis.T @ values)
