"""scwigw with one ingredient switched off."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from unittest import mock

import numpy as np

from scwigw._atlas import of_cells as signatures
from scwigw._data import activity as links
from scwigw._labelling import by_genes as labelling
from scwigw._labelling import by_genes as probabilities
from scwigw._labelling import cluster_fits as cluster_scores
from scwigw._labelling import clusters, states, weighing
from scwigw._labelling.states import log_expression
from scwigw.transport import _fused as fused

Switch = Callable[[], AbstractContextManager]


def _set(owner: object, name: str, value: object) -> Switch:
    return partial(mock.patch.object, owner, name, value)


SWITCHES: dict[str, Switch] = {
    "states inside each cell type": _set(states, "_MOST_STATES", 1),
    "denoised signatures": _set(signatures, "denoised", log_expression),
    "peaks outside genes": _set(links, "_DECAY", 1),
    "settling the clusters": _set(clusters, "_STEPS", 1),
    "the contrast between clusters": _set(cluster_scores, "_centre_weights", lambda sizes, _: np.zeros_like(sizes)),
    "each cell's own gene scores": _set(probabilities, "_SLOPE", 0),
    "the calibration of the odds": _set(labelling, "calibrated", lambda odds: odds),
    "the novelty": _set(labelling, "novelty", lambda measures: np.zeros(len(measures.fit))),
    "the regression on pairs": _set(weighing, "combine", lambda by_pairs, *_: by_pairs),
    "the wIGW term": _set(fused, "WEIGHT", 0.0),
}
