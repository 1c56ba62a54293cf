"""Runs inside moscot's own environment: `python moscot_worker.py PROBLEM.npz ANSWER.npz`."""

import sys
import time

import numpy as np
from anndata import AnnData
from moscot.problems.cross_modality import TranslationProblem

FUSED_ALPHA = 0.5


def solve(given: dict[str, np.ndarray]) -> np.ndarray:
    """The coupling, with moscot's defaults."""
    fused = "joint_x" in given
    source, target = (
        AnnData(
            np.zeros((len(given[side]), 1)),
            obsm={"own": given[side], "joint": given[f"joint_{side}" if fused else side]},
        )
        for side in "xy"
    )
    problem = TranslationProblem(source, target).prepare("own", "own", joint_attr="joint" if fused else None)
    solution = problem.solve(alpha=FUSED_ALPHA if fused else 1.0)[("src", "tgt")].solution
    return np.asarray(solution.transport_matrix)


if __name__ == "__main__":
    arrays = dict(np.load(sys.argv[1]))
    for _ in range(int(arrays["runs"])):
        start = time.perf_counter()
        plan = solve(arrays)
    np.savez(sys.argv[2], plan=plan, seconds=time.perf_counter() - start)
