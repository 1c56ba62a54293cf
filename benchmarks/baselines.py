"""Simple yardsticks that need no environment of their own."""

from __future__ import annotations

from typing import Any

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from sklearn.cluster import KMeans
from sklearn.neighbors import kneighbors_graph


def scot(x: np.ndarray, y: np.ndarray, neighbours: int = 50, epsilon: float = 1e-3, **solver: Any) -> np.ndarray:
    """SCOT as Demetci et al. (2022) describe it: entropic GW between hop counts on two correlation graphs."""

    def hops(points: np.ndarray) -> np.ndarray:
        graph = kneighbors_graph(points, min(neighbours, len(points) - 1), metric="correlation", include_self=True)
        lengths = shortest_path(graph, directed=False)
        longest = lengths[np.isfinite(lengths)].max()
        return np.minimum(lengths, longest) / longest

    return ot.gromov.entropic_gromov_wasserstein(hops(x), hops(y), epsilon=epsilon, **solver)


def named_kmeans(y: np.ndarray, truth: np.ndarray, seed: int) -> np.ndarray:
    """Clusters of the target alone. They are named from the true labels, so this is a yardstick and no method."""
    names, classes = np.unique(truth, return_inverse=True)
    clusters = KMeans(len(names), n_init=20, max_iter=300, random_state=seed).fit_predict(y)
    overlap = np.eye(len(names))[clusters].T @ np.eye(len(names))[classes]
    return names[linear_sum_assignment(-overlap)[1]][clusters]
