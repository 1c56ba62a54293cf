import numpy as np

from scwigw._cells import lone_outliers


def test_a_pair_on_its_own_axis_is_an_outlier_and_a_rare_type_is_not():
    embedding = np.random.default_rng(0).normal(size=(3000, 30))
    embedding[:2, 0] += 40
    embedding[2:17, 1] += 20
    assert lone_outliers(embedding).tolist() == [0, 1]


def test_plain_noise_has_no_outliers():
    assert not len(lone_outliers(np.random.default_rng(0).normal(size=(500, 30))))
