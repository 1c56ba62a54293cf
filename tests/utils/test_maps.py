import numpy as np
import pytest
from sklearn.manifold import TSNE, trustworthiness

from scwigw._utils.maps import tsne


@pytest.mark.parametrize("size", [4, 50, 160, 170])
def test_the_map_keeps_neighbours_as_well_as_scikit_learns(size):
    rng = np.random.default_rng(0)
    points = np.repeat(rng.normal(size=(6, 20)), size, axis=0) + 0.7 * rng.normal(size=(6 * size, 20))
    theirs = TSNE(perplexity=min(30, len(points) / 4), random_state=0).fit_transform(points)
    assert trustworthiness(points, tsne(points)) > trustworthiness(points, theirs) - 0.03


@pytest.mark.parametrize("count", [12, 38, 300])
def test_a_cloud_without_islands_is_spread_out(count):
    spots = tsne(np.random.default_rng(0).normal(size=(count, 16)))
    assert np.ptp(spots, axis=0).min() > 1


def test_equal_points_still_get_places():
    assert np.isfinite(tsne(np.ones((30, 5)))).all()
