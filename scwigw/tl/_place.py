"""Placing query cells on a map that the reference has, such as its UMAP."""

import numpy as np

from .._numerics import bounded_sample, spans
from .._store import StoredResult

_NEIGHBOURS, _MOST_CANDIDATES = 12, 3000


def place_on_map(stored: StoredResult, coordinates: np.ndarray) -> np.ndarray:
    """Each cell lands among its nearest reference cells of its own label. `coordinates` follow the plan's rows."""
    from sklearn.neighbors import NearestNeighbors

    points, own = stored.reference_cells()[0], stored.embedding(stored.query)
    placed, present = np.full((len(own), coordinates.shape[1]), np.nan, np.float32), stored.places("target") >= 0
    labelled = "classes" in stored.record
    types = np.asarray(stored.record["source_classes"]) if labelled else np.zeros(len(points), int)
    called = stored.best_types if labelled else np.zeros(len(own), int)
    for code in np.unique(called[present]):
        rows, cells = np.flatnonzero(types == code), np.flatnonzero(present & (called == code))
        rows = rows[bounded_sample(len(rows), _MOST_CANDIDATES, 0)]
        search = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, len(rows))).fit(points[rows])
        for span in spans(len(cells), 20_000):
            distances, neighbours = search.kneighbors(own[cells[span]])
            placed[cells[span]] = _mean_of_the_nearer_half(coordinates[rows][neighbours], 1 / (distances + 1e-6))
    return placed


def _mean_of_the_nearer_half(spots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of all neighbours could fall in the empty space between two islands of the map."""
    from_median = np.linalg.norm(spots - np.median(spots, axis=1, keepdims=True), axis=2)
    core = np.take_along_axis(spots, from_median.argmin(axis=1)[:, None, None], axis=1)
    from_core = np.linalg.norm(spots - core, axis=2)
    weights = weights * (from_core <= np.median(from_core, axis=1, keepdims=True))
    return np.einsum("ck,ckd->cd", weights / weights.sum(axis=1, keepdims=True), spots)
