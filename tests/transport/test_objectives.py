import numpy as np
import pytest
from hypothesis import given
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance_nd

from scwigw import transport

from .clouds import cloud_pair, cloud_pairs, some_plan


def four_index_sum(source, target, plan):
    return np.einsum("ikjl,ij,kl", (source[:, :, None, None] - target) ** 2, plan, plan)


def gaussian(left, right):
    return np.exp(-cdist(left, right, "sqeuclidean"))


@given(cloud_pairs)
def test_moments_equal_the_sums_and_weak_is_below_ordinary(clouds):
    x, y, a, b = clouds
    plan = some_plan(a, b)
    means = plan @ y / a[:, None]
    weak = a @ (x @ x.T - means @ means.T) ** 2 @ a
    assert transport.weak_objective(x, y, plan) == pytest.approx(weak)
    assert transport.weak_objective(x, y, plan, ridge=0.3) == pytest.approx(weak + 0.3 * a @ (means**2).sum(axis=1))
    assert transport.igw_objective(x, y, plan) == pytest.approx(four_index_sum(x @ x.T, y @ y.T, plan))
    assert transport.weak_objective(x, y, plan) <= transport.igw_objective(x, y, plan) + 1e-10


def test_linear_kernels_give_back_the_two_objectives():
    x, y, a, b = cloud_pair(0)
    plan = some_plan(a, b)
    for relation in ("barycentric", "kernel"):
        value = transport.weak_gw_objective(x, y, plan, relation=relation)
        assert value == pytest.approx(transport.weak_objective(x, y, plan))
    value = transport.weak_gw_objective(x, y, plan, relation="average", source_kernel=cdist, target_kernel=cdist)
    assert value == pytest.approx(four_index_sum(cdist(x, x), cdist(y, y), plan))


def test_mmd_and_kernel_relations_match_their_definitions():
    x, y, a, b = cloud_pair(1)
    plan = some_plan(a, b)
    laws = plan / a[:, None]
    gram = gaussian(y, y)
    mmd = np.sqrt([[(one - other) @ gram @ (one - other) for other in laws] for one in laws])
    products = np.array([[np.vdot(np.outer(one, other), gram) for other in laws] for one in laws])
    for relation, difference in {"mmd": cdist(x, x) - mmd, "kernel": x @ x.T - products}.items():
        value = transport.weak_gw_objective(x, y, plan, relation=relation, target_kernel=gaussian)
        assert value == pytest.approx(a @ difference**2 @ a)


def test_nested_relations_on_translated_laws():
    # Between two translates of one law, W2 is the shift and the best covariance is <m, m'> plus the variance.
    x = np.array([[0.0, 1.0], [2.0, 0.5], [-1.0, -1.0]])
    offsets = np.array([[0.3, 0.4], [-0.3, -0.4]])
    y = (x[:, None] + offsets).reshape(-1, 2)
    plan = np.kron(np.eye(3), [1, 1]) / 6
    assert wasserstein_distance_nd(y[:2], y[2:4]) == pytest.approx(np.linalg.norm(x[0] - x[1]))
    assert transport.weak_gw_objective(x, y, plan, relation="w2") == pytest.approx(0, abs=1e-14)
    assert transport.weak_gw_objective(x, y, plan, relation="max_covariance") == pytest.approx(0.25**2)


@pytest.mark.parametrize(
    ("plan", "options", "message"),
    [
        (np.eye(3) / 3, {}, "shape"),
        (np.eye(2), {}, "sum to 1"),
        (-np.eye(2), {}, "negative"),
        (np.eye(2) / 2, {"relation": "cosine"}, "one of"),
        (np.eye(2) / 2, {"relation": "w2", "target_kernel": gaussian}, "no kernel"),
    ],
)
def test_bad_plans_and_relations_are_named(plan, options, message):
    with pytest.raises(ValueError, match=message):
        transport.weak_gw_objective(np.eye(2), np.eye(2), plan, **options)
