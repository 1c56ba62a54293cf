import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn import metrics as sk

from scwigw import metrics, tl


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(st.tuples(st.sampled_from("abcd"), st.sampled_from("bcde")), min_size=2))
def test_label_scores_are_scikit_learns(pairs):
    truth, predicted = map(list, zip(*pairs, strict=True))
    present = sorted(set(truth))
    assert metrics.accuracy(truth, predicted) == pytest.approx(sk.accuracy_score(truth, predicted))
    assert metrics.ari(truth, predicted) == pytest.approx(sk.adjusted_rand_score(truth, predicted))
    assert metrics.nmi(truth, predicted) == pytest.approx(sk.normalized_mutual_info_score(truth, predicted))
    theirs = sk.precision_recall_fscore_support(truth, predicted, labels=present, average=None, zero_division=0)
    np.testing.assert_allclose(metrics.per_class(truth, predicted).T, theirs)
    everything = sk.f1_score(truth, predicted, labels=list("abcdef"), average="macro", zero_division=0)
    assert metrics.macro_f1(truth, predicted, list("abcdef")) == pytest.approx(everything)


def test_retrieval_is_scikit_learns_and_ties_go_to_the_earlier_source():
    rng = np.random.default_rng(0)
    plan = rng.random((20, 50))
    partners = rng.integers(20, size=50)
    ranks = metrics.ranks(plan, partners)
    assert metrics.top_k(ranks, 5) == sk.top_k_accuracy_score(partners, plan.T, k=5, labels=range(20))
    assert metrics.mrr(ranks) == pytest.approx(sk.label_ranking_average_precision_score(np.eye(20)[partners], plan.T))
    assert metrics.ranks(np.ones((4, 4))).tolist() == [1, 2, 3, 4]


def test_foscttm_by_brute_force():
    x = np.random.default_rng(0).normal(size=(30, 3))
    y = x + np.random.default_rng(1).normal(size=(30, 3))
    distances = cdist(x, y)
    closer = (distances < distances.diagonal()).sum() + (distances.diagonal() > distances.T).sum()
    assert metrics.foscttm(x, y) == pytest.approx(closer / (2 * 30 * 29))
    assert metrics.foscttm(0 * x, 0 * y) == 0.5


@pytest.mark.parametrize(("truth", "predicted"), [(["a"], ["a", "b"]), ([], []), (["a", None], ["a", "b"])])
def test_unusable_labels_are_refused(truth, predicted):
    with pytest.raises(ValueError, match="labels"):
        metrics.accuracy(truth, predicted)


def test_evaluate_returns_and_stores_and_skips_missing_truths(aligned):
    obs = aligned["atac"].obs
    obs["other"] = ["wrong"] * 100 + [None] * 100 + obs["wigw_label"].tolist()[200:]
    scores = tl.evaluate(aligned, "other")
    assert (scores["accuracy"], scores["n_cells"]) == (0.75, 400)
    assert aligned.uns["wigw"]["metrics"]["accuracy"] == 0.75
    assert scores["top_1"] <= scores["top_5"] > 5 / 500
