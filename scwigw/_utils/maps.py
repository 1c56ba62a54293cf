"""Two-dimensional maps of cells."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import entr, softmax

from .threads import compiled, serial_openmp, spans

_PERPLEXITY = 30
# At the size of the report's map, scikit-learn's tree takes five times as long as visiting every pair.
_MOST_EXACT = 1500
# The exaggeration of the affinities, the momentum and the number of steps: islands form, and then they spread.
_STAGES = (12, 0.5, 120), (1, 0.9, 600)


def place_among(points: np.ndarray, anchors: np.ndarray, coordinates: np.ndarray, n_neighbours: int) -> np.ndarray:
    """Where the `points` land on a map on which the `anchors` have these `coordinates`."""
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=min(n_neighbours, len(anchors))).fit(anchors)
    placed = np.empty((len(points), coordinates.shape[1]))
    for span in spans(len(points), 20_000):
        distances, neighbours = search.kneighbors(points[span])
        placed[span] = _mean_of_the_nearer_half(coordinates[neighbours], 1 / (distances + 1e-6))
    return placed


def tsne(points: np.ndarray) -> np.ndarray:
    """Too few points, or too few axes, are left as they are."""
    if len(points) < 10 or points.shape[1] <= 2:
        return np.pad(points, ((0, 0), (0, 1)))[:, :2]
    if len(points) <= _MOST_EXACT:
        return exact_tsne(points, min(_PERPLEXITY, len(points) / 4))
    from sklearn.manifold import TSNE

    with serial_openmp():
        return TSNE(perplexity=_PERPLEXITY, max_iter=350, angle=0.8, random_state=0).fit_transform(points)


def _mean_of_the_nearer_half(spots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of all neighbours could fall in the empty space between two islands of the map."""
    from_median = np.linalg.norm(spots - np.median(spots, axis=1, keepdims=True), axis=2)
    core = np.take_along_axis(spots, from_median.argmin(axis=1)[:, None, None], axis=1)
    from_core = np.linalg.norm(spots - core, axis=2)
    weights = weights * (from_core <= np.median(from_core, axis=1, keepdims=True))
    return np.einsum("ck,ckd->cd", weights / weights.sum(axis=1, keepdims=True), spots)


def exact_tsne(points: np.ndarray, perplexity: float) -> np.ndarray:
    centred = points - points.mean(axis=0, dtype=float)
    start = (centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]).T
    spots = np.zeros(start.shape, np.float32)
    affinities = _affinities(centred, perplexity)
    for exaggeration, momentum, steps in _STAGES:
        # Each stage gets this nudge, since the exaggeration draws a cloud without islands into one point.
        spots += 1e-4 * start / max(start[0].std(), 1e-12)
        _descend(spots, exaggeration * affinities, momentum, steps)
    return spots.T


def _affinities(points: np.ndarray, perplexity: float) -> np.ndarray:
    """Symmetric, and summing to 1. Each point's Gaussian is made as wide as gives it `perplexity` neighbours."""
    squares = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squares, np.inf)
    count = int(3 * perplexity)
    neighbours = np.argpartition(squares, count)[:, :count]
    squares = np.take_along_axis(squares, neighbours, axis=1)
    squares = (squares - squares.min(axis=1, keepdims=True)) / max(squares.mean(), 1e-12)
    log_precision = np.zeros((len(points), 1))
    for step in 8 * 0.5 ** np.arange(12):
        shares = softmax(-np.exp(log_precision) * squares, axis=1)
        log_precision += step * np.sign(entr(shares).sum(axis=1, keepdims=True) - np.log(perplexity))
    affinities = np.zeros((len(points), len(points)), np.float32)
    np.put_along_axis(affinities, neighbours, shares / (2 * len(points)), axis=1)
    return affinities + affinities.T


@compiled(fastmath=True, error_model="numpy")
def _descend(spots: np.ndarray, affinities: np.ndarray, momentum: float, steps: int) -> None:
    """Move the two rows of `spots` against the gradient 4 sum_j (p_ij - w_ij / sum w) w_ij (y_i - y_j).

    Here p are the `affinities`, and w_ij = 1 / (1 + |y_i - y_j|^2).
    """
    x = spots[0]
    y = spots[1]
    one = np.float32(1)
    forces = np.zeros((4, len(x)))
    speed = np.zeros((2, len(x)))
    for _ in range(steps):
        total = 0.0
        for i in range(len(x)):
            pull_x = pull_y = push_x = push_y = weights = np.float32(0)
            for j in range(len(x)):
                dx = x[i] - x[j]
                dy = y[i] - y[j]
                weight = one / (one + dx * dx + dy * dy)
                pull = affinities[i, j] * weight
                push = weight * weight
                pull_x = pull_x + pull * dx
                pull_y = pull_y + pull * dy
                weights = weights + weight
                push_x = push_x + push * dx
                push_y = push_y + push * dy
            forces[0, i] = pull_x
            forces[1, i] = pull_y
            forces[2, i] = push_x
            forces[3, i] = push_y
            total += float(weights) - 1
        # A step of n / 12 is as long as the exaggeration allows.
        for axis in range(2):
            for i in range(len(x)):
                gradient = forces[axis, i] - forces[axis + 2, i] / total
                speed[axis, i] = momentum * speed[axis, i] - len(x) / 12 * gradient
                spots[axis, i] += speed[axis, i]
