"""The accessibility that each reference state predicts, and a cell's scores against those predictions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics import Block, Panels, orthonormal, without
from .activity import Peaks

# More axes tell more states apart, and each costs a pass's worth of arithmetic on every count.
_MOST_AXES = 128


class CellScores(NamedTuple):
    #: Cells by axes: each cell's departure from the query's mean, with a noise of about 1 / depth on each axis.
    points: np.ndarray
    #: The number of open peaks; for other values, (sum x)^2 / sum x^2.
    depth: np.ndarray

    def of(self, rows: slice | np.ndarray) -> CellScores:
        return CellScores(self.points[rows], self.depth[rows])


class Profiles(NamedTuple):
    """State s predicts the log fold change sum_g links[p, g] fold_change[s, g] for peak p."""

    #: Peaks by axes that span the predictions. A cell's scores are its counts, as shares, times these.
    loadings: np.ndarray
    #: States by axes: where each state's cells would score if accessibility followed expression one to one.
    places: np.ndarray

    @classmethod
    def fit(cls, log_expression: np.ndarray, peaks: Peaks) -> Profiles:
        # Weighted by the root of its frequency, every peak has the same noise.
        root = np.sqrt(peaks.frequency, dtype=np.float32)[:, None]
        predicted = root * (peaks.links @ (log_expression - log_expression.mean(axis=0)).T)
        predicted = without(orthonormal(root * np.column_stack([peaks.covariates, peaks.log_frequency])), predicted)
        variances, directions = np.linalg.eigh((predicted.T @ predicted).astype(float))
        kept = np.flatnonzero(variances >= 1e-6 * variances[-1])[::-1][:_MOST_AXES]
        strengths = np.sqrt(np.maximum(variances[kept], 1e-20))
        directions = directions[:, kept]
        loadings = predicted @ (directions / strengths).astype(np.float32) / np.where(root > 0, root, np.inf)
        return cls(loadings, (directions * strengths).astype(np.float32))


def score_cells(loadings: Panels, values: Block) -> CellScores:
    """The loadings are free of the constant, so the query's mean scores zero."""
    totals = values.row_sums()
    depth = totals**2 / np.maximum(values.row_sums(2), 1e-20)
    return CellScores(
        values.times(loadings) / np.maximum(totals, 1e-20)[:, None].astype(np.float32), np.maximum(depth, 1e-3)
    )
