import dataclasses

import numpy as np
import pytest
from hypothesis import given
from scipy.stats import ortho_group

from scwigw import transport
from scwigw.transport import FastSettings, PaperSettings
from scwigw.transport import _descent as _balance
from scwigw.transport._paper import project_on_ball, project_second_moment, repair

from .clouds import cloud_pair, cloud_pairs, exact_block, some_plan

SHORT = PaperSettings(outer_iterations=6, inner_iterations=5)


def assert_feasible(result, a, b):
    plan = result.plan.to_dense()
    assert plan.min() >= 0
    np.testing.assert_allclose(plan.sum(axis=1), a, rtol=0, atol=1e-12)
    np.testing.assert_allclose(plan.sum(axis=0), b, rtol=0, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"method": "paper", "settings": SHORT, "init": "identity"}])
@given(clouds=cloud_pairs)
def test_plans_are_feasible_and_the_objective_is_theirs(clouds, options):
    x, y, a, b = clouds
    result = transport.wigw(x, y, a, b, **options)
    assert_feasible(result, a, b)
    assert result.objective == pytest.approx(transport.weak_objective(x, y, result.plan.to_dense(), ridge=1e-4))


@pytest.mark.parametrize("scales", [(1e-6, 1e-6), (1e8, 1e8), (1e4, 1e-4), (1e-4, 1e4), (0, 1), (1, 0), (1e25, 1e25)])
def test_extreme_scales_and_weights_stay_feasible(scales):
    x, y, a, b = cloud_pair(3, 20, 30)
    a = a**12 / (a**12).sum()
    b = b**12 / (b**12).sum()
    result = transport.wigw(scales[0] * x, scales[1] * (y + 50), a, b, settings=FastSettings(max_iter=200))
    assert_feasible(result, a, b)
    assert np.isfinite(result.objective)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_does_not_depend_on_the_bases(seed):
    # On clouds without structure many optima tie, and rounding picks among them; so these have classes.
    x, y, a, b = cloud_pair(seed, 40, 60, 3, 4)
    centres = np.array([[2.0, 0, 0], [-1, 1.5, 0], [-1, -1, 1], [-2, -1, -1.5]])
    x = 0.2 * x + np.repeat(centres, [16, 12, 8, 4], axis=0)
    y = 0.1 * y + np.repeat(0.8 * np.pad(centres, ((0, 0), (0, 1))), [24, 18, 12, 6], axis=0)
    turned = transport.wigw(x @ ortho_group.rvs(3, random_state=1), y @ ortho_group.rvs(4, random_state=2), a, b)
    plain = transport.wigw(x, y, a, b)
    assert turned.objective == pytest.approx(plain.objective, rel=1e-2)
    assert np.abs(turned.plan.to_dense() - plain.plan.to_dense()).sum() < 0.1


@pytest.mark.parametrize("solver", [transport.wigw, transport.igw])
def test_the_search_finds_a_hidden_rotation_that_the_identity_misses(solver):
    rng = np.random.default_rng(0)
    classes = np.repeat(np.arange(6), [60, 40, 30, 20, 20, 10])
    x = rng.normal(size=(6, 5))[classes] + 0.1 * rng.normal(size=(180, 5))
    x -= x.mean(axis=0)
    y = x @ ortho_group.rvs(5, random_state=3)

    def accuracy(init):
        return (solver(x, y, init=init).plan.push(np.eye(6)[classes]).argmax(axis=1) == classes).mean()

    assert accuracy("search") == 1
    assert accuracy("identity") < 0.8


@pytest.mark.parametrize("seed", range(3))
def test_the_answer_solves_its_own_convex_block(seed):
    x, y, a, b = cloud_pair(seed)
    result = transport.wigw(x, y, a, b, settings=FastSettings(tol=1e-5))
    _, barycenters = exact_block(x, y, a, b, result.A, result.B, 1e-4)
    assert result.objective <= transport.weak_objective(x, y, some_plan(a, b), ridge=1e-4)
    np.testing.assert_allclose(result.barycenters @ result.B, barycenters @ result.B, atol=0.02)


def test_the_block_gradient_is_the_objectives_by_finite_differences():
    x, y, a, b = cloud_pair(4)
    result = transport.wigw(x, y, a, b, ridge=0.1, settings=FastSettings(max_iter=5))
    plan = result.plan.to_dense()
    direction = some_plan(a, b, 1) - some_plan(a, b, 2)
    gradient = (2 * result.barycenters @ (2 * result.B + 0.1 * np.eye(3)) - 4 * x @ result.A) @ y.T
    up, down = (transport.weak_objective(x, y, plan + step * direction, ridge=0.1) for step in (1e-6, -1e-6))
    assert (up - down) / 2e-6 == pytest.approx(np.vdot(gradient, direction), rel=1e-5)


def test_both_methods_reach_one_objective():
    x, y, a, b = cloud_pair(5, 6, 20)
    fast = transport.wigw(x, y, a, b)
    paper = transport.wigw(x, y, a, b, method="paper", init=fast.A, settings=PaperSettings(40, 30))
    assert fast.converged
    assert fast.objective == pytest.approx(paper.objective, rel=0.02)
    assert paper.objective == pytest.approx(paper.history["objective"].min())
    assert paper.history["a_compatibility"][-1] < 0.05 * paper.history["a_compatibility"].max()
    assert max(paper.history["row_residual"].max(), paper.history["column_residual"].max()) < 1e-12


def test_one_paper_step_is_the_normalised_kl_projection():
    import ot

    x, y, a, b = cloud_pair(6)
    A = np.eye(2, 3)
    gradient = (2 * (0.2 + 1e-4) * b @ y - 4 * x @ A) @ y.T
    expected = ot.sinkhorn(a, b, gradient, np.abs(gradient).max() / 0.5, stopThr=1e-14)
    result = transport.wigw(x, y, a, b, method="paper", init=A, settings=PaperSettings(1, 1))
    np.testing.assert_allclose(result.plan.to_dense(), expected, atol=1e-10)
    np.testing.assert_array_equal(result.A, A)


def test_projections_and_repair():
    np.testing.assert_allclose(project_on_ball(np.array([[3.0, 4.0]]), 1), [[0.6, 0.8]])
    np.testing.assert_allclose(project_second_moment(np.diag([3.0, -1.0, 4.0]), 1), np.diag([0.6, 0, 0.8]), atol=1e-15)
    half = np.full(2, 0.5)
    np.testing.assert_allclose(repair(np.array([[1.0, 0.0], [0.0, 0.0]]), half, half), np.eye(2) / 2)


def test_streaming_in_threads_equals_the_kept_kernel(monkeypatch):
    x, y, a, b = cloud_pair(7, 90, 110)
    options = {"init": "identity", "settings": FastSettings(max_iter=25)}
    kept = transport.wigw(x, y, a, b, **options)
    monkeypatch.setattr(_balance, "_KEPT_ENTRIES", 0)
    monkeypatch.setattr(_balance, "_TASK_ENTRIES", 2000)
    np.testing.assert_allclose(transport.wigw(x, y, a, b, **options).barycenters, kept.barycenters, atol=1e-3)


def test_a_cut_short_run_says_so_and_the_result_is_frozen():
    x, y, a, b = cloud_pair(8)
    result = transport.wigw(x, y, a, b, settings=FastSettings(max_iter=3))
    assert not result.converged
    assert "max_iter=3" in result.message
    assert_feasible(result, a, b)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.objective = 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [[np.nan]]}, "NaN"),
        ({"x": [1.0, 2.0]}, "2-D"),
        ({"a": [1, 0]}, "positive"),
        ({"b": [1]}, "one weight"),
        ({"ridge": -1}, "ridge"),
        ({"method": "slow"}, "method"),
        ({"init": "random"}, "init"),
        ({"init": np.eye(3)}, "shape"),
        ({"settings": SHORT}, "FastSettings"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        transport.wigw(**{"x": np.eye(2), "y": np.eye(2), **options})
