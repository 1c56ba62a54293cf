import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from scwigw._labelling.clusters import find_groups
from scwigw._labelling.states import denoised, find_states, log_expression


def clusters(sizes, seed=0):
    """Simulated: directions that differ by cluster, lengths that differ by depth, and noise."""
    rng = np.random.default_rng(seed)
    truth = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    centres = 6 * np.eye(len(sizes), 30)
    centres -= np.average(centres, axis=0, weights=sizes)
    return centres[truth] * rng.lognormal(0, 0.25, (len(truth), 1)) + 0.3 * rng.normal(size=(len(truth), 30)), truth


@pytest.mark.parametrize("sizes", [[900, 500], [1500, 400, 200, 60, 30], [40, 30, 30]])
def test_groups_are_the_clusters_with_the_largest_first(sizes):
    points, truth = clusters(sizes)
    groups = find_groups(points, np.random.default_rng(0))
    assert adjusted_rand_score(truth, groups) > 0.99
    assert (np.diff(np.bincount(groups)) <= 0).all()


def test_noise_is_one_group():
    points = np.random.default_rng(0).normal(size=(2000, 30))
    assert not find_groups(points, np.random.default_rng(0)).any()


def test_a_few_outliers_do_not_become_a_state():
    points, truth = clusters([300, 200])
    truth[np.flatnonzero(truth == 1)[:4]] = 0
    assert np.bincount(find_states(points, truth, seed=0)).min() >= 10


def test_denoising_keeps_a_thin_states_markers_and_shrinks_its_noise():
    rng = np.random.default_rng(0)
    true = np.tile(rng.lognormal(0, 1, 3000), (3, 1))
    true[1, :20] *= 30
    true[2] = rng.permutation(true[2])
    molecule = np.array([[0.01], [0.5], [0.01]])
    means = rng.poisson(true / molecule) * molecule
    before, after = (np.abs(each(means) - log_expression(true))[1] for each in (log_expression, denoised))
    assert after[20:].mean() < 0.5 * before[20:].mean()
    assert after[:20].mean() < 0.3
