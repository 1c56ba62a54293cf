"""Stage 1, on points whose clusters can be seen by eye."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from scwigw._labelling import clusters
from scwigw._labelling.clusters import cluster_cells


def islands(sizes, noise=0.3):
    """Cluster k lies 6 along axis k, less the mean of all. Each cell's scale stretches that."""
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(len(sizes)), sizes)
    means = 6 * np.eye(len(sizes), 30)
    scale = rng.lognormal(0, 0.25, len(truth))
    means -= np.average(means, axis=0, weights=sizes)
    return scale[:, None] * means[truth] + noise * rng.normal(size=(len(truth), 30)), scale, truth


def test_the_log_odds_are_those_of_two_gaussians():
    """Means of -2 and 2 with a variance of 1. At x = 1, N(x; 2) / N(x; 0) = 1 and N(x; -2) / N(x; 0) = exp(-4)."""
    points = np.array([[-3.0], [-1], [1], [3]])
    members = np.repeat(np.eye(2), 2, axis=0)
    mixture = clusters._ClusterMixture.fit(points, np.ones(4), members)
    np.testing.assert_allclose(mixture.log_odds(np.array([[1.0]]), np.ones(1)), np.log(0.5) + np.array([[-4, 0]]))


@pytest.mark.parametrize("scaled", [True, False])
def test_cells_outside_the_sample_join_their_cluster_and_the_largest_is_first(scaled):
    points, scale, truth = islands([300, 900, 500])
    found = cluster_cells(points, scale if scaled else None, np.arange(0, 1700, 3), seed=0)
    assert found.groups.tolist() == np.array([2, 0, 1])[truth].tolist()
    assert found.membership.max(axis=1).min() > 0.99


@pytest.mark.parametrize("count", [60, 2000])
def test_noise_is_one_cluster(count):
    points, scale, _ = islands([count])
    assert not cluster_cells(points, scale, np.arange(count), seed=0).groups.any()


def test_borders_settle_wherever_they_start(monkeypatch):
    points, scale, truth = islands([400, 400])
    monkeypatch.setattr(clusters, "find_groups", lambda *_: (np.arange(800) >= 550).astype(int))
    assert adjusted_rand_score(truth, cluster_cells(points, scale, np.arange(800), seed=0).groups) == 1


def ambient(points, scale, batches):
    return clusters.find_ambient(points, scale, np.arange(len(points)), batches, np.random.default_rng(0))


def test_barcodes_at_the_pooled_profile_are_ambient_though_they_form_a_group():
    points, scale, _ = islands([500, 300, 200])
    points[::10] = 0.3 * np.random.default_rng(1).normal(size=(100, 30))
    assert np.flatnonzero(ambient(points, scale, np.zeros(1000, int)) > 0.5).tolist() == list(range(0, 1000, 10))


def test_a_sorted_sample_is_its_own_pool_and_not_ambient():
    points, scale, _ = islands([1000])
    assert ambient(points, scale, np.zeros(1000, int)).max() < 0.01


def test_a_batch_of_ambient_barcodes_is_found_where_single_ones_would_not_be():
    points, scale, _ = islands([500, 500], noise=2.5)
    points[::4] = 2.5 * np.random.default_rng(1).normal(size=(250, 30))
    failed = np.arange(1000) % 4 == 0
    alone, as_batch = (ambient(points, scale, batches) > 0.5 for batches in (np.zeros(1000, int), failed.astype(int)))
    assert alone[failed].mean() < 0.6 < as_batch[failed].mean()
    assert as_batch[~failed].mean() < 0.01
