import cvxpy
import numpy as np
from hypothesis import strategies as st

from scwigw.transport._paper import linear_ot


def cloud_pair(seed, n=5, p=7, dx=2, dy=3):
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.2, 1, n)
    b = rng.uniform(0.2, 1, p)
    return rng.normal(size=(n, dx)), rng.normal(size=(p, dy)), a / a.sum(), b / b.sum()


def some_plan(a, b, seed=0):
    return 0.7 * linear_ot(np.random.default_rng(seed).random((len(a), len(b))), a, b) + 0.3 * np.outer(a, b)


def exact_block(x, y, a, b, A, B, ridge):
    """Value and barycenters of the weak OT block, from a generic convex solver."""
    plan = cvxpy.Variable((len(a), len(b)), nonneg=True)
    means = np.diag(1 / a) @ plan @ y
    root = np.linalg.cholesky(2 * B + ridge * np.eye(len(B)))
    value = cvxpy.sum_squares(np.diag(np.sqrt(a)) @ means @ root) - 4 * cvxpy.sum(cvxpy.multiply(x @ A, plan @ y))
    marginals = [cvxpy.sum(plan, axis=1) == a, cvxpy.sum(plan, axis=0) == b]
    return cvxpy.Problem(cvxpy.Minimize(value), marginals).solve(solver="CLARABEL"), means.value


cloud_pairs = st.builds(
    cloud_pair, st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 30), st.integers(1, 6), st.integers(1, 6)
)
