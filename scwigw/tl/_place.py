"""Placing query cells on a map that the reference has, such as its UMAP."""

import numpy as np

from .._numerics import bounded_sample, place_among
from .._store import StoredResult

_NEIGHBOURS = 12
_MOST_CANDIDATES = 3000


def place_on_map(stored: StoredResult, coordinates: np.ndarray) -> np.ndarray:
    """Each cell lands among its nearest reference cells of its own label. `coordinates` follow the plan's rows."""
    points = stored.reference_cells()[0]
    own = stored.embedding(stored.query)
    placed = np.full((len(own), coordinates.shape[1]), np.nan, np.float32)
    present = stored.places("target") >= 0
    labelled = stored.couples_types
    types = np.asarray(stored.record["source_classes"]) if labelled else np.zeros(len(points), int)
    called = stored.best_types if labelled else np.zeros(len(own), int)
    for code in np.unique(called[present]):
        rows = np.flatnonzero(types == code)
        cells = np.flatnonzero(present & (called == code))
        rows = rows[bounded_sample(len(rows), _MOST_CANDIDATES, 0)]
        placed[cells] = place_among(own[cells], points[rows], coordinates[rows], _NEIGHBOURS)
    return placed
