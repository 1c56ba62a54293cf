"""Scores of a label transfer and of a coupling, on plain arrays."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ._utils.docstrings import shared_parameters
from ._utils.threads import in_parallel, spans
from .transport import Plan
from .transport._plan import BLOCK_ENTRIES, as_plan
from .transport._problem import as_points

__all__ = ["accuracy", "ari", "confusion", "foscttm", "macro_f1", "mrr", "nmi", "per_class", "ranks", "top_k"]


def _coded(truth: ArrayLike, predicted: ArrayLike) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    left = np.asarray(truth, dtype=object)
    right = np.asarray(predicted, dtype=object)
    if left.ndim != 1 or left.shape != right.shape or not len(left):
        raise ValueError(f"The labels must be two lists of one length, not empty; got {left.shape} and {right.shape}.")
    codes, names = pd.factorize(np.concatenate([left, right]), sort=True)
    if (codes < 0).any():
        raise ValueError("Some labels are missing; leave those cells out.")
    return codes[: len(left)], codes[len(left) :], pd.Index(names, dtype=object)


@shared_parameters
def confusion(truth: ArrayLike, predicted: ArrayLike) -> pd.DataFrame:
    """Counts of cells: true classes in rows, predicted ones in columns, both over all the names that occur.

    Parameters
    ----------
    $truth_and_predicted
    """
    rows, columns, names = _coded(truth, predicted)
    counts = np.bincount(rows * len(names) + columns, minlength=len(names) ** 2).reshape(len(names), -1)
    return pd.DataFrame(counts, index=names, columns=names)


@shared_parameters
def accuracy(truth: ArrayLike, predicted: ArrayLike) -> float:
    """The share of cells with the right label.

    Parameters
    ----------
    $truth_and_predicted

    Examples
    --------
    >>> accuracy(["B", "T", "T", "T"], ["B", "T", "T", "B"])
    0.75
    """
    left, right, _ = _coded(truth, predicted)
    return float((left == right).mean())


@shared_parameters
def per_class(truth: ArrayLike, predicted: ArrayLike, classes: Sequence[object] | None = None) -> pd.DataFrame:
    """Precision, recall, F1 and support of each class. 0 / 0 counts as 0.

    Parameters
    ----------
    $truth_and_predicted
    classes
        The classes that count; by default those in `truth`.
    """
    counts = confusion(truth, predicted)
    totals = pd.DataFrame({"hits": np.diag(counts), "true": counts.sum(axis=1), "called": counts.sum(axis=0)})
    totals = totals[totals["true"] > 0] if classes is None else totals.reindex(list(classes), fill_value=0)
    hits = totals["hits"]
    true = totals["true"]
    called = totals["called"]
    scores = {"precision": hits / called, "recall": hits / true, "f1": 2 * hits / (true + called), "support": true}
    return pd.DataFrame(scores).fillna(0.0)


@shared_parameters
def macro_f1(truth: ArrayLike, predicted: ArrayLike, classes: Sequence[object] | None = None) -> float:
    """The mean F1 of the classes.

    Parameters
    ----------
    $truth_and_predicted
    classes
        The classes that count; by default those in `truth`.
    """
    return float(per_class(truth, predicted, classes)["f1"].mean())


@shared_parameters
def ari(truth: ArrayLike, predicted: ArrayLike) -> float:
    """The adjusted Rand index, which ignores the names of the classes.

    Parameters
    ----------
    $truth_and_predicted
    """
    from sklearn.metrics import adjusted_rand_score

    return float(adjusted_rand_score(*_coded(truth, predicted)[:2]))


@shared_parameters
def nmi(truth: ArrayLike, predicted: ArrayLike) -> float:
    """Mutual information over the arithmetic mean of the two entropies.

    Parameters
    ----------
    $truth_and_predicted
    """
    from sklearn.metrics import normalized_mutual_info_score

    return float(normalized_mutual_info_score(*_coded(truth, predicted)[:2]))


def ranks(plan: Plan | ArrayLike, partners: ArrayLike | None = None) -> np.ndarray:
    """For each target cell, the rank of its true partner among the source cells, by falling mass.

    `partners` holds the partners' rows; by default target j belongs to source j. As in the paper, the earlier
    source wins a tie.

    Parameters
    ----------
    plan
        The coupling, source by target cells.
    partners
        For each target cell, the row of its true partner.

    Examples
    --------
    >>> ranks([[0.25, 0.25], [0.25, 0.25]]).tolist()
    [1, 2]
    """
    plan = as_plan(plan)
    n, p = plan.shape
    rows = np.arange(p) if partners is None else np.asarray(partners)
    if rows.shape != (p,) or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"`partners` must give each of the {p} targets a source row from 0 to {n - 1}.")

    def rank(span: slice, block: np.ndarray) -> np.ndarray:
        own = np.take_along_axis(block, rows[span, None], axis=1)
        return 1 + np.where(np.arange(n) < rows[span, None], block >= own, block > own).sum(axis=1)

    return np.concatenate(list(plan._stream(rank)))


def top_k(ranks: ArrayLike, k: int) -> float:
    """The fraction of :func:`ranks` that are `k` or better.

    Parameters
    ----------
    ranks
        The rank of each cell's true partner.
    k
        The worst rank that counts.
    """
    return float((np.asarray(ranks) <= k).mean())


def mrr(ranks: ArrayLike) -> float:
    """The mean reciprocal of :func:`ranks`.

    Parameters
    ----------
    ranks
        The rank of each cell's true partner.
    """
    return float((1 / np.asarray(ranks)).mean())


def foscttm(source: ArrayLike, target: ArrayLike) -> float:
    """The fraction of samples closer than the true match, in both directions: 0 is perfect and 0.5 is chance.

    Row i of the two embeddings is one cell. A tie counts half, so that a collapsed embedding scores chance.

    Parameters
    ----------
    source, target
        The same cells, measured twice and embedded in one space.

    Examples
    --------
    >>> foscttm([[0.0], [1.0], [2.0]], [[0.1], [1.1], [2.1]])
    0.0
    """
    x = as_points(source, "source")
    y = as_points(target, "target")
    if x.shape != y.shape or len(x) < 2:
        raise ValueError(f"The embeddings must have one shape and two cells or more; got {x.shape} and {y.shape}.")
    own = ((x - y) ** 2).sum(axis=1)

    def closer(span: slice) -> float:
        distances = cdist(x[span], y, "sqeuclidean")
        excess = np.stack([distances - own[span, None], distances - own])
        tied = np.abs(excess) <= 1e-12 * distances
        return float(((excess < 0) & ~tied).sum() + 0.5 * tied.sum())

    return (sum(in_parallel(closer, spans(len(x), BLOCK_ENTRIES // len(x)))) - len(x)) / (2 * len(x) * (len(x) - 1))
