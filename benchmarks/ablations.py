"""scwigw with one ingredient switched off. This is the one benchmark that has to reach into the package."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from unittest import mock

import numpy as np

from scwigw._cells import states
from scwigw._coupling import fused
from scwigw._evidence import weighing
from scwigw._evidence.genes import naming, novelty, profiles
from scwigw._genome import links

Switch = Callable[[], AbstractContextManager]

SWITCHES: dict[str, Switch] = {
    "states inside each cell type": partial(mock.patch.object, states, "_MOST_STATES", 1),
    "peaks outside genes": partial(mock.patch.object, links, "_DECAY", 1),
    "the whole sample's profile": partial(
        mock.patch.object, profiles.Profiles, "location", property(lambda self: np.full(len(self.places), 10.0))
    ),
    "the steps on single cells": partial(mock.patch.object, naming, "_CELL_STEPS", 0),
    "the tempering": partial(mock.patch.object, naming, "tempered", lambda probabilities: probabilities),
    "the novelty": partial(mock.patch.object, novelty, "novelty_of", np.zeros_like),
    "the regression on pairs": partial(mock.patch.object, weighing, "combine", lambda by_pairs, *_: by_pairs),
    "the wIGW term": partial(mock.patch.object, fused, "WEIGHT", 0.0),
}
