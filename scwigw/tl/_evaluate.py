"""Scoring a result against a truth that played no part in it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .. import metrics
from .._atlas import PAIRED_SHARE
from .._modalities import as_labels, find_column, require_column
from .._store import Outcome, Stored
from .._transfer.scaling import bounded_sample
from ..transport import Plan

#: Retrieval and FOSCTTM are computed on at most this many paired cells.
MOST_SCORED = 3000
SCORE_NAMES = {
    "accuracy": "accuracy",
    "macro_f1": "macro-F1",
    "ari": "ARI",
    "nmi": "NMI",
    "top_1": "top-1",
    "top_5": "top-5",
    "mrr": "MRR",
    "foscttm": "FOSCTTM (lower is better)",
}


def evaluate(data: AnnData | MuData, truth_key: str | None = None, *, key: str = "wigw") -> dict[str, Any]:
    """Score the labels against a target column, and the coupling against shared barcodes.

    Cells without a true label, and cells that served as paired evidence, are left out. `"Unknown"` counts as
    wrong. Barcodes count as the truth only if at least half of the smaller modality's are shared.

    Parameters
    ----------
    data
        An object that :func:`align` has run on.
    truth_key
        The target's `.obs` column of true labels; by default the one named like the source's labels.
    key
        The `key_added` of :func:`align`.

    Returns
    -------
    The scores, which are also written to `.uns["wigw"]["metrics"]`: `accuracy`, `macro_f1`, `ari`, `nmi`, `n_cells`
    and the table `per_class`; with shared barcodes `foscttm`, and in cell mode `top_1`, `top_5` and `mrr`.

    Examples
    --------
    >>> import scwigw
    >>> mdata = scwigw.tl.align(scwigw.datasets.simulated_multiome(300), copy=True)
    >>> scwigw.tl.evaluate(mdata, "cell_type")["per_class"].columns.tolist()
    ['precision', 'recall', 'f1', 'support']
    """
    stored = Stored.of(data, key)
    record, scores = stored.record, {}
    if truth_key is not None:
        scores = _label_scores(require_column(data, record["target"], truth_key), stored.labels, record)
    elif "label_key" in record and (truth := find_column(data, record["target"], record["label_key"])) is not None:
        scores = _label_scores(truth, stored.labels, record)
    if (source := stored.source) is not None:
        embeddings = stored.embedding(source), stored.embedding(stored.target)
        scores |= _pair_scores(source.obs_names, stored.target.obs_names, embeddings, stored.plan, record)
    if not scores:
        raise ValueError("There is nothing to score: name a `truth_key` with labels of cells that were not evidence.")
    stored.update(metrics=scores)
    return dict(scores)


def automatic_scores(data: AnnData | MuData, outcome: Outcome) -> dict[str, Any]:
    """The `metrics` field of a fresh outcome, if the object holds a truth."""
    record, scores = outcome.record, {}
    target = data if isinstance(data, AnnData) else data.mod[record["target"]]
    if outcome.labels is not None and (truth := find_column(data, record["target"], record["label_key"])) is not None:
        # The global .obs lends a source cell's label to any target cell whose barcode collides with it.
        trusted = record["label_key"] in target.obs or truth.notna().mean() >= PAIRED_SHARE
        if trusted:
            scores = _label_scores(truth, pd.Series(outcome.labels.names, index=target.obs_names), record)
    if outcome.source_embedding is not None:
        embeddings = outcome.source_embedding, outcome.target_embedding
        scores |= _pair_scores(data.mod[record["source"]].obs_names, target.obs_names, embeddings, outcome.plan, record)
    return {"metrics": scores} if scores else {}


def scored_labels(truth: pd.Series, labels: pd.Series, record: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """True and given labels of the cells that count."""
    known = as_labels(truth)
    scored = (known.codes >= 0) & ~truth.index.isin(record["evidence"]["paired_cells"]) & labels.notna().to_numpy()
    return np.asarray(known[scored], dtype=object), labels.to_numpy(object)[scored]


def _label_scores(truth: pd.Series, labels: pd.Series, record: Mapping[str, Any]) -> dict[str, Any]:
    pair = scored_labels(truth, labels, record)
    if not len(pair[0]):
        return {}
    scores = {score.__name__: score(*pair) for score in (metrics.accuracy, metrics.macro_f1, metrics.ari, metrics.nmi)}
    return scores | {"per_class": metrics.per_class(*pair), "n_cells": len(pair[0]), "truth_key": str(truth.name)}


def scored_pairs(source: pd.Index, target: pd.Index, record: Mapping[str, Any]) -> pd.Index:
    """A bounded sample of the barcodes that are one cell in both modalities, and were not evidence."""
    shared = target[target.isin(source)]
    if len(shared) < PAIRED_SHARE * min(len(source), len(target)):
        return shared[:0]
    shared = shared[shared.isin(record["source_names"]) & shared.isin(record["target_names"])]
    shared = shared[~shared.isin(record["evidence"]["paired_cells"])]
    return shared[bounded_sample(len(shared), MOST_SCORED, 0)]


def partner_ranks(plan: Plan, cells: pd.Index, record: Mapping[str, Any]) -> np.ndarray:
    rows, columns = (pd.Index(record[side]).get_indexer(cells) for side in ("source_names", "target_names"))
    return metrics.ranks(plan._restricted(columns), rows)


def _pair_scores(
    source: pd.Index, target: pd.Index, embeddings: tuple[np.ndarray, np.ndarray], plan: Plan, record: Mapping[str, Any]
) -> dict[str, Any]:
    cells = scored_pairs(source, target, record)
    if len(cells) < 2:
        return {}
    scores = {
        "foscttm": metrics.foscttm(embeddings[0][source.get_indexer(cells)], embeddings[1][target.get_indexer(cells)])
    }
    if record["mode"] == "cell":
        ranks = partner_ranks(plan, cells, record)
        scores |= {"top_1": metrics.top_k(ranks, 1), "top_5": metrics.top_k(ranks, 5), "mrr": metrics.mrr(ranks)}
    return scores
