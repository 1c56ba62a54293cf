import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import rel_entr, softmax

from scwigw.transport import FastSettings
from scwigw.transport._fused import WEIGHT, solve_fused


@pytest.mark.parametrize("seed", range(3))
def test_a_general_optimiser_finds_the_same_plan(seed):
    rng = np.random.default_rng(seed)
    n_types = 4
    n_cells = 15
    x = rng.normal(size=(n_types, 3))
    y = rng.normal(size=(n_cells, 2))
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    logits = 2 * y @ rng.normal(size=(2, n_types)) + rng.normal(size=(n_cells, n_types))
    evidence = softmax(logits, axis=1) / n_cells
    a = evidence.sum(axis=0)

    def barycenters(plan):
        return plan.T @ y / a[:, None] - y.mean(axis=0)

    # The reference is centred, and has the spread that the evidence gives the barycenters.
    shape = x - a @ x
    shape *= np.sqrt(a @ (barycenters(evidence) ** 2).sum(axis=1) / (a @ (shape**2).sum(axis=1)))

    def objective(flat):
        plan = flat.reshape(evidence.shape)
        means = barycenters(plan)
        return rel_entr(plan, evidence).sum() + WEIGHT * a @ (shape @ shape.T - means @ means.T) ** 2 @ a

    def marginal_errors(flat):
        plan = flat.reshape(evidence.shape)
        return np.concatenate([plan.sum(axis=1) - 1 / n_cells, (plan.sum(axis=0) - a)[1:]])

    general = minimize(
        objective,
        evidence.ravel(),
        method="SLSQP",
        bounds=[(1e-9, 1)] * evidence.size,
        constraints={"type": "eq", "fun": marginal_errors},
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    settings = FastSettings(tol=1e-7, max_iter=2000)
    solution = solve_fused(logits, [np.arange(n_types)], np.ones((n_cells, 1)), x, y, settings)
    plan = softmax(logits + solution.u + y @ solution.w.T, axis=1) / n_cells
    assert solution.converged
    assert general.fun < objective(evidence.ravel()) - 1e-4
    assert solution.history["objective"][-1] == pytest.approx(general.fun, abs=1e-6)
    np.testing.assert_allclose(plan.ravel(), general.x, atol=1e-4)
