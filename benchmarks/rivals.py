"""Other ways to label the target cells."""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from sklearn.cluster import KMeans
from sklearn.neighbors import kneighbors_graph


def moscot(
    python: str,
    x: np.ndarray,
    y: np.ndarray,
    labels: np.ndarray,
    joint: tuple[np.ndarray, np.ndarray] | None = None,
    runs: int = 1,
) -> tuple[np.ndarray, float]:
    """Labels from moscot's TranslationProblem, fused if there is a `joint` space, and the time of its last run."""
    names, classes = np.unique(labels, return_inverse=True)
    shared = {} if joint is None else {"joint_x": joint[0], "joint_y": joint[1]}
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "problem.npz"), Path(folder, "answer.npz")
        np.savez(problem, x=x, y=y, classes=classes, runs=runs, **shared)
        command = [python, Path(__file__).with_name("moscot_worker.py"), problem, answer]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            raise RuntimeError(done.stderr)
        with np.load(answer) as result:
            return names[result["codes"]], float(result["seconds"])


def scot(x: np.ndarray, y: np.ndarray, neighbours: int = 50, epsilon: float = 1e-3) -> np.ndarray:
    """SCOT as Demetci et al. (2022) describe it: entropic GW between hop counts on two correlation graphs."""

    def hops(points: np.ndarray) -> np.ndarray:
        graph = kneighbors_graph(points, min(neighbours, len(points) - 1), metric="correlation", include_self=True)
        lengths = shortest_path(graph, directed=False)
        longest = lengths[np.isfinite(lengths)].max()
        return np.minimum(lengths, longest) / longest

    return ot.gromov.entropic_gromov_wasserstein(hops(x), hops(y), epsilon=epsilon)


def named_kmeans(y: np.ndarray, truth: np.ndarray, seed: int) -> np.ndarray:
    """Clusters of the target alone. They are named from the true labels, so this is a yardstick and no method."""
    names, classes = np.unique(truth, return_inverse=True)
    clusters = KMeans(len(names), n_init=20, max_iter=300, random_state=seed).fit_predict(y)
    overlap = np.eye(len(names))[clusters].T @ np.eye(len(names))[classes]
    return names[linear_sum_assignment(-overlap)[1]][clusters]
