"""Two-dimensional maps of cells."""

import numpy as np

from .threads import serial_openmp, spans

_PERPLEXITY = 30
# Up to this many points, the start from the PCA orders the islands. More need exaggeration, or some get trapped.
_FEW_POINTS = 1000
_PERPLEXITY_OF_FEW = 20


def place_among(points: np.ndarray, anchors: np.ndarray, coordinates: np.ndarray, n_neighbours: int) -> np.ndarray:
    """Where the `points` land on a map on which the `anchors` have these `coordinates`."""
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=min(n_neighbours, len(anchors))).fit(anchors)
    placed = np.empty((len(points), coordinates.shape[1]))
    for span in spans(len(points), 20_000):
        with serial_openmp():
            distances, neighbours = search.kneighbors(points[span])
        placed[span] = _mean_of_the_nearer_half(coordinates[neighbours], 1 / (distances + 1e-6))
    return placed


def tsne(points: np.ndarray) -> np.ndarray:
    """Too few points, too few axes, or points that are all the same are left as they are."""
    if len(points) < 10 or points.shape[1] <= 2 or not np.ptp(points, axis=0).any():
        return np.pad(points, ((0, 0), (0, 1)))[:, :2]
    from sklearn.manifold import TSNE

    if len(points) <= _FEW_POINTS:
        # The fewest take longer to settle, and their steps cost little.
        steps = max(250, 1000 - 5 * len(points))
        model = TSNE(perplexity=min(_PERPLEXITY_OF_FEW, len(points) / 4), early_exaggeration=1, max_iter=steps)
    else:
        model = TSNE(perplexity=_PERPLEXITY, max_iter=350)
    with serial_openmp():
        return model.set_params(angle=0.8, random_state=0).fit_transform(points)


def _mean_of_the_nearer_half(spots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of all neighbours could fall in the empty space between two islands of the map."""
    from_median = np.linalg.norm(spots - np.median(spots, axis=1, keepdims=True), axis=2)
    core = np.take_along_axis(spots, from_median.argmin(axis=1)[:, None, None], axis=1)
    from_core = np.linalg.norm(spots - core, axis=2)
    weights = weights * (from_core <= np.median(from_core, axis=1, keepdims=True))
    return np.einsum("ck,ckd->cd", weights / weights.sum(axis=1, keepdims=True), spots)
