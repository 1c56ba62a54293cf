"""Exact linear optimal transport, through POT."""

import warnings

import numpy as np

from ._paper import repair


def linear_ot(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A plan of least total cost."""
    import ot  # slow to import, and the main job never needs it

    # POT answers strongly negative costs with an empty plan, and hitting its cap with a mere warning.
    cost = np.ascontiguousarray((cost - cost.min()) / (np.ptp(cost) or 1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        plan, log = ot.emd(np.ascontiguousarray(a), np.ascontiguousarray(b), cost, numItermax=100_000_000, log=True)
    if log["result_code"] != 1:
        raise RuntimeError(f"The exact transport solver failed ({log['warning']}); try fewer points.")
    return repair(plan, a, b)
