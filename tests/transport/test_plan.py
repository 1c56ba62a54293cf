import numpy as np
import pytest

from scwigw import transport
from scwigw.transport import _plan
from scwigw.transport._kernel import exp_in_place
from scwigw.transport._plan import BlockPlan, FactoredPlan, GroupedPlan, MatrixPlan

from .clouds import cloud_pair


@pytest.fixture(params=["factored", "matrix", "grouped", "block"])
def plan(request, monkeypatch):
    monkeypatch.setattr(_plan, "BLOCK_ENTRIES", 100)
    factored = transport.wigw(*cloud_pair(0, 9, 50)).plan
    if request.param == "block":
        v = factored.v[:, None] + np.array([0, -0.5])
        return BlockPlan(factored.u, v, factored.w, factored.y, np.arange(9) % 2)
    if request.param == "grouped":
        group = np.arange(31) % 9
        weights = np.random.default_rng(0).uniform(0.5, 1, 31)
        return GroupedPlan(factored, group, weights / np.bincount(group, weights)[group])
    return factored if request.param == "factored" else MatrixPlan(factored.to_dense())


def test_streamed_products_equal_the_dense_ones(plan):
    dense = plan.to_dense()
    rng = np.random.default_rng(1)
    left = rng.normal(size=(plan.shape[0], 3))
    right = rng.normal(size=plan.shape[1])
    np.testing.assert_allclose(plan.push(left), dense.T @ left / dense.sum(axis=0)[:, None])
    np.testing.assert_allclose(plan.pull(right), dense @ right / dense.sum(axis=1))
    np.testing.assert_allclose(plan.marginals()[0], dense.sum(axis=1))


@pytest.mark.parametrize("k", [1, 4, 100])
def test_top_k_keeps_the_largest_of_each_column(plan, k):
    dense = plan.to_dense()
    top = plan.top_k(k).toarray()
    np.testing.assert_allclose(np.sort(top, axis=0)[-k:], np.sort(dense, axis=0)[-k:])
    np.testing.assert_allclose(top[top > 0], dense[top > 0])
    assert (top > 0).sum(axis=0).max() <= k


def test_a_huge_dense_request_is_refused_with_the_way_round():
    zeros = np.zeros(10**5)
    points = np.zeros((10**5, 1))
    with pytest.raises(MemoryError, match="push, pull or top_k"):
        FactoredPlan(zeros, zeros, points, points, zeros, zeros).to_dense()


def test_the_vectorised_exponential_is_exact_to_rounding():
    block = np.linspace(-590, 50, 1001)[None]
    expected = np.exp(block)
    exp_in_place(block, np.zeros(1), np.zeros(1001), np.zeros(1), np.zeros(1001))
    np.testing.assert_allclose(block, expected, rtol=2e-15)
