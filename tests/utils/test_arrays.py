import numpy as np

from scwigw._utils.arrays import sample_of_each


def test_a_sample_keeps_enough_cells_of_a_rare_group():
    groups = np.repeat([0, 1, -1], [100_000, 30, 4])
    rows = sample_of_each(groups, 500)
    assert (np.diff(rows) > 0).all()
    assert np.bincount(groups[rows] + 1).tolist() == [4, 500, 10]
