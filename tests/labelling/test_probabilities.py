"""Stage 3, with two states on one axis."""

import numpy as np
import pytest

from scwigw._labelling.by_genes import (
    _SLOPE,
    CellModel,
    Cells,
    CellScores,
    fit_cells,
    present_types,
    shared_with_rivals,
)

#: The states are expected to score -1 and 1.
PLACES = np.array([[-1], [1]]) / _SLOPE


def cells(points, scores, depth=1):
    """Of one cluster."""
    ones = np.ones(len(points))
    return Cells(np.array(points, float), CellScores(np.array(scores, float), depth * ones), ones[:, None])


def fitted(points, scores, membership, places=PLACES):
    return CellModel.fit(cells(points, scores), membership, places, np.ones(len(points), bool))


def test_a_cells_own_scores_count_by_its_depth():
    """All cells lie at one point, and the noise is 1. At a score of z, the log odds are 2 z depth."""
    model = fitted(np.zeros((2, 1)), [[-1], [1]], np.eye(2))
    found = model(cells(np.zeros((3, 1)), [[0], [0.5], [0.5]], np.array([1, 1, 3])))
    np.testing.assert_allclose(np.log(found[:, 1] / found[:, 0]), [0, 1, 3], atol=1e-4)


def test_a_cell_without_gene_evidence_goes_by_the_embedding():
    """The states lie at -2 and 2 with a variance of 1, so the log odds at x are 4 x."""
    points = np.tile([[-3.0], [-1], [1], [3]], (500, 1))
    members = np.tile(np.repeat(np.eye(2), 2, axis=0), (500, 1))
    found = fitted(points, np.sign(points), members)(cells([[0.5]], [[0]]))[0]
    assert np.log(found[1] / found[0]) == pytest.approx(2, abs=0.02)


def test_two_states_in_one_cluster_are_sorted_though_no_single_cell_shows_its_own():
    """A cell's own score has the right sign for two cells in three. Their neighbours decide for the third."""
    rng = np.random.default_rng(0)
    truth = np.arange(2000) % 2
    sides = 2.0 * truth[:, None] - 1
    points = sides + 0.2 * rng.normal(size=(2000, 1))
    scores = sides + 1.5 * rng.normal(size=(2000, 1))
    found = fit_cells(cells(points, scores), np.full((2000, 2), 0.5), PLACES, np.ones(2000, bool))[1]
    assert ((scores[:, 0] > 0) == truth).mean() < 0.8
    assert (found.argmax(axis=1) == truth).mean() > 0.85


def test_cells_of_a_new_type_do_not_move_the_states():
    """They are most of the query, and start in the second state, far from its own cells."""
    points = np.repeat([[-1.0], [1], [9]], [50, 50, 900], axis=0)
    truth = np.repeat([0, 1, 1], [50, 50, 900])
    points += 0.1 * np.random.default_rng(0).normal(size=points.shape)
    query = cells(points, points)._replace(clusters=np.repeat(np.eye(3), [50, 50, 900], axis=0))
    found = fit_cells(query, np.eye(2)[truth], PLACES, np.arange(1000) < 100)[1]
    assert found.argmax(axis=1)[:100].tolist() == truth[:100].tolist()


def test_a_rare_type_with_cells_of_its_own_is_present_and_a_thin_spread_is_not():
    probabilities = np.tile([0.95, 1e-4, 0.0499], (3000, 1))
    probabilities[:20] = 0.05, 0.9, 0.05
    assert present_types(probabilities, np.array([0])).tolist() == [True, True, False]


@pytest.mark.parametrize(("distance", "share"), [(0.01, 0.5), (9, 0)])
def test_states_that_the_cells_cannot_tell_apart_share_their_probability(distance, share):
    points, scores = np.random.default_rng(0).normal(size=(2, 1000, 1))
    model = fitted(points, scores, np.tile([0.9, 0.1], (1000, 1)), distance * PLACES)
    assert model.shared_with_twins(np.arange(2), blur=0.9)[0, 1] == pytest.approx(share, abs=0.02)


def test_a_list_that_fits_a_cluster_nearly_as_well_takes_a_part_of_the_winners_probability():
    fits = np.array([[2.5, 2.5, 0.5], [2.5, 0.5, 0.5]])
    shared = shared_with_rivals(np.float32([[1, 0, 0], [0, 0, 1], [1, 0, 0]]), np.array([0, 0, 1]), fits)
    np.testing.assert_allclose(shared, [[0.6, 0.4, 0], [0, 0, 1], [1, 0, 0]], atol=1e-6)
