import numpy as np
import ot
import pytest

from scwigw import transport
from scwigw.transport._paper import project_on_ball, project_second_moment

from .clouds import cloud_pair, exact_block, some_plan


@pytest.mark.parametrize("seed", range(4))
def test_the_envelope_and_pot_agree_from_one_start(seed):
    x, y, a, b = cloud_pair(seed, 25, 30)
    start = some_plan(a, b, seed)
    envelope, pot = (transport.igw(x, y, a, b, method=method, init_plan=start) for method in ("envelope", "pot"))
    assert envelope.objective == pytest.approx(pot.objective, abs=1e-12)
    assert envelope.objective == pytest.approx(transport.igw_objective(x, y, envelope.plan))
    assert envelope.converged
    assert envelope.gap < 1e-10 < envelope.history["gap"][0]
    assert (np.diff(envelope.history["objective"]) <= 0).all()


def test_igw_survives_strongly_negative_costs_and_reports_an_open_gap():
    x, y, a, b = cloud_pair(0, 40, 40)
    np.testing.assert_allclose(transport.igw(1e3 * (x + 9), 1e3 * (y + 9), a, b).plan.marginals()[0], a, atol=1e-12)
    assert not transport.igw(x, y, a, b, init="product", max_iter=1).converged
    with pytest.raises(ValueError, match="marginals"):
        transport.igw(x, y, a, b, init_plan=np.eye(40) / 40)


@pytest.mark.parametrize("max_iter", [3, 15, 2000])
@pytest.mark.parametrize("seed", range(3))
def test_the_duality_gap_bounds_the_blocks_error(seed, max_iter):
    x, y, a, b = cloud_pair(seed)
    A = np.random.default_rng(seed).normal(size=(2, 3)) / 3
    B = np.diag([0.5, 0.3, 0.2])
    exact, _ = exact_block(x, y, a, b, A, B, 0.01)
    result = transport.weak_ot(x, y, a, b, A=A, B=B, ridge=0.01, settings=transport.FastSettings(1e-5, max_iter))
    assert -1e-7 <= result.objective - exact <= result.gap + 1e-7
    if max_iter == 2000:
        assert result.objective == pytest.approx(exact, abs=1e-3)


def test_the_quadratic_block_is_pots_weak_transport():
    x, y, a, b = cloud_pair(1, 8, 15, 2, 2)
    ours = transport.weak_ot(x, y, a, b, A=np.eye(2) / 2, B=np.eye(2) / 2, ridge=0)
    theirs = ot.weak_optimal_transport(x, y, a, b, numItermax=20_000) @ y / a[:, None]
    assert ours.objective + a @ (x**2).sum(axis=1) == pytest.approx(a @ ((x - theirs) ** 2).sum(axis=1), abs=1e-3)
    np.testing.assert_allclose(ours.barycenters, theirs, atol=0.02)


def test_an_indefinite_b_is_refused():
    with pytest.raises(ValueError, match="semidefinite"):
        transport.weak_ot(np.eye(2), np.eye(2), A=np.eye(2), B=-np.eye(2))


def test_gluing_merges_equal_barycenters_and_keeps_the_objective():
    x = np.array([[1.0], [2.0], [3.0]])
    y = np.array([[-1.0], [0.0], [1.0], [4.0]])
    plan = np.array([[1, 0, 1, 0], [0, 2, 0, 0], [0, 0, 1, 3]]) / 8
    gluing = transport.glue(y, plan)
    assert gluing.member.tolist() == [0, 0, 1]
    assert gluing.residual < 1e-15
    np.testing.assert_allclose(gluing.kernel @ y, gluing.points)
    np.testing.assert_allclose(gluing.masses @ gluing.kernel, plan.sum(axis=0))
    assert transport.weak_objective(x, y, gluing.plan) == pytest.approx(transport.weak_objective(x, y, plan))
    assert transport.glue(y, plan, tol=10).residual == pytest.approx(1.625)


def test_the_projection_law_lies_below_the_target_and_carries_the_objective():
    x, y, a, b = cloud_pair(2)
    result = transport.wigw(x, y, a, b, ridge=0)
    law = transport.glue(y, result.plan)
    assert transport.in_convex_order(law.points, y, law.masses, b)
    assert not transport.in_convex_order(y, law.points, b, law.masses)
    assert not transport.in_convex_order(law.points + 0.01, y, law.masses, b)
    to_the_law = a[:, None] * np.eye(len(law.masses))[law.member]
    assert transport.igw_objective(x, law.points, to_the_law) == pytest.approx(result.objective)


def test_a_strong_ridge_contracts_as_promised():
    x, y, a, b = cloud_pair(3, 4, 5, 2, 2)
    x = x + 1
    y = y + 1
    threshold = 2 * np.linalg.eigvalsh(x.T @ (a[:, None] * x))[-1]
    ridge = 3 * threshold
    guarantee = transport.ridge_guarantee(x, y, a, b, ridge=ridge)
    assert guarantee.threshold == pytest.approx(threshold)
    assert transport.wigw(x, y, a, b, ridge=ridge).strong_ridge
    assert not transport.wigw(x, y, a, b, ridge=0.99 * threshold).strong_ridge
    assert np.isnan(transport.ridge_guarantee(x, y, a, b, ridge=0.99 * threshold).rate)

    def moments(means):
        return np.stack([x.T @ (a[:, None] * means), means.T @ (a[:, None] * means)])

    def operator(state, means):
        return np.array([4, 2])[:, None, None] * (state - moments(means))

    def advance(state, step):
        A, B = state - step * operator(state, exact_block(x, y, a, b, *state, ridge)[1])
        radius = b @ (y**2).sum(axis=1)
        return np.stack([project_on_ball(A, np.sqrt(a @ (x**2).sum(1) * radius)), project_second_moment(B, radius)])

    saddle = state = np.stack([-np.eye(2), np.eye(2)])
    for _ in range(40):
        saddle = advance(saddle, 0.25)
    distances = [np.linalg.norm(state - saddle)]
    for _ in range(10):
        state = advance(state, guarantee.step)
        distances.append(np.linalg.norm(state - saddle))
    assert (np.array(distances[1:]) <= guarantee.rate * np.array(distances[:-1])).all()
    assert distances[-1] <= guarantee.distance_bound(distances[0], 10) < distances[0]

    value, means = exact_block(x, y, a, b, *state, ridge)
    rough = transport.weak_ot(x, y, a, b, A=state[0], B=state[1], ridge=ridge, settings=transport.FastSettings(0, 1))
    error = np.linalg.norm(operator(state, rough.barycenters) - operator(state, means))
    assert 0 < error <= guarantee.oracle_error(rough.objective - value)
