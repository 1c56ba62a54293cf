"""Stage 4, with 10,000 genes, where chance gives a fit of 0.02."""

import numpy as np
import pytest

from scwigw._labelling.calibration import Measures, calibrated, measure, novelty
from scwigw._labelling.cluster_fits import ClusterScores
from scwigw._labelling.yardsticks import Yardstick


def measures(fits, lineage_fit=0, pooled_fit=0.1, n_genes=10_000, called=None):
    """The first two states are of one type. By default each cluster gets its best type."""
    state_types = np.array([0, 0, 1])
    called = state_types[np.argmax(fits, axis=1)] if called is None else np.array(called)
    scores = ClusterScores(
        np.array(fits), np.full(len(fits), lineage_fit), -pooled_fit, Yardstick.of_expression(n_genes)
    )
    return measure(scores, np.ones(len(fits)), state_types, called)


def test_the_measures_are_those_of_the_formulas():
    found = measures([[0.28, 0, 0], [0, 0.1, 0], [0, 0, 0.01]], pooled_fit=-0.05)
    np.testing.assert_allclose(np.exp(found.fit), [0.3, 0.12, 0.04])
    np.testing.assert_allclose(found.shortfall[:2], [0, 0.75 - (0.12 + 0.008) / 0.3])
    np.testing.assert_allclose(np.exp(found.query_fit), 0.15)
    np.testing.assert_allclose(found.anticorrelation, 0.04)


def test_a_weak_fit_may_lag_by_a_larger_part_than_a_strong_one():
    """Each second cluster has 0.7 of the first one's fit."""
    weak = measures([[0.08, 0, 0], [0.05, 0, 0]])
    strong = measures([[0.38, 0, 0], [0.26, 0, 0]])
    assert weak.shortfall[1] == 0
    assert strong.shortfall[1] > 0


def test_a_cluster_whose_cells_got_a_type_that_it_does_not_fit_is_novel():
    fits = [[0.2, 0, 0], [0.18, 0, 0]]
    assert (novelty(measures(fits)) < 0.5).all()
    assert (novelty(measures(fits, called=[0, 1])) > 0.5).tolist() == [False, True]


def test_the_novelty_is_logistic_in_the_measures():
    coefficients = {"intercept": -1, "fit": 1, "shortfall": 2, "query_fit": 3, "anticorrelation": 4}
    found = novelty(Measures(*np.array([[1, 1], [0, 1], [0, 1], [0, -1]])), coefficients)
    np.testing.assert_allclose(found, [0.5, 1 / (1 + np.exp(-1))])


@pytest.mark.parametrize(
    ("found", "novel"),
    [
        pytest.param(measures([[0.2, 0, 0], [0, 0.17, 0]]), [False, False], id="two clusters of one type"),
        pytest.param(measures([[0.2, 0, 0], [0, 0, 0.03]]), [False, True], id="a distinct type"),
        pytest.param(measures([[0.3, 0, 0], [0, 0.1, 0]]), [False, True], id="a relative"),
        pytest.param(measures([[0.05, 0, 0]]), [True], id="another organ"),
        pytest.param(measures([[0.03, 0, 0]], lineage_fit=0.12), [False], id="one lineage"),
        pytest.param(measures([[0.15, 0, 0]], pooled_fit=-0.08), [True], id="a silencing mark"),
        pytest.param(measures([[0.15, 0, 0]], n_genes=200), [True], id="chance among few genes"),
    ],
)
def test_the_fitted_coefficients_find_each_kind_of_novelty(found, novel):
    assert (novelty(found) > 0.5).tolist() == novel


def test_log_odds_are_damped_and_the_other_types_share_the_rest():
    """Odds of exp(sinh(1)) become e."""
    odds = np.array([[4 * np.exp(np.sinh(1)), 3, 1]])
    found = calibrated(odds / odds.sum(), {"knee": 1, "slope": 1})
    np.testing.assert_allclose(found, np.array([[np.e, 0.75, 0.25]]) / (np.e + 1), rtol=1e-5)
