"""Stage 4: turn a few measures of the evidence into the novelty and the confidence.

    novelty of a cluster = expit(intercept + the coefficients times its `Measures`)
    log odds that a cell's best type is right = knee asinh(slope t), for the log odds t of stage 3

`python -m benchmarks.calibrate` fits all coefficients, on real and simulated cells.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .cluster_fits import ClusterScores, fits_by_type
from .evidence import tempered

COEFFICIENTS = json.loads(Path(__file__).with_name("calibration.json").read_text(encoding="utf-8"))
# Added before a logarithm, so that the weakest fits are all alike.
_WEAK_FIT = 0.04
# Clusters of one cell type reach this part of the fit of the best among them, but for luck.
_SAME_TYPE = 0.75


class Measures(NamedTuple):
    """For each cluster. Every fit is first lowered by what chance gives, and the anticorrelation by half of that."""

    #: The logarithm of its fit to the type that most of its cells got.
    fit: np.ndarray
    #: How far its best fit falls short of another cluster's fit to the same type, as a missing relative's does.
    shortfall: np.ndarray
    #: The logarithm of all cells' mean best fit, which is low for a reference of another organ.
    query_fit: np.ndarray
    #: How far expressed genes have less signal than silent ones, as under a silencing mark.
    anticorrelation: np.ndarray


def measure(scores: ClusterScores, sizes: np.ndarray, state_types: np.ndarray, called: np.ndarray) -> Measures:
    """`sizes` are the clusters' numbers of cells, and `called` the types that most of those got."""
    chance = scores.yardstick.chance
    unlowered = np.maximum(scores.fits.max(axis=1), scores.lineage_fits)
    query_fit = max(np.average(unlowered, weights=sizes) - chance, 0) + _WEAK_FIT
    return Measures(
        fit=np.log(_lowered(scores, state_types)[np.arange(len(sizes)), called]),
        shortfall=shortfall(scores, state_types),
        query_fit=np.full(len(sizes), np.log(query_fit)),
        anticorrelation=np.full(len(sizes), max(scores.anticorrelation - chance / 2, 0)),
    )


def shortfall(scores: ClusterScores, state_types: np.ndarray) -> np.ndarray:
    fits = _lowered(scores, state_types)
    best_of_type = fits.max(axis=0)[state_types[scores.fits.argmax(axis=1)]]
    return np.maximum(_SAME_TYPE - (fits.max(axis=1) + scores.yardstick.luck) / best_of_type, 0)


def _lowered(scores: ClusterScores, state_types: np.ndarray) -> np.ndarray:
    """Clusters by cell types."""
    fits = np.maximum(fits_by_type(scores.fits, state_types), scores.lineage_fits[:, None])
    return np.maximum(fits - scores.yardstick.chance, 0) + _WEAK_FIT


def novelty(measures: Measures, coefficients: Mapping[str, float] = COEFFICIENTS) -> np.ndarray:
    """For each cluster, the chance that the reference lacks its cell type."""
    terms = (coefficients[name] * value for name, value in measures._asdict().items())
    return expit(coefficients["intercept"] + sum(terms))


def calibrated(probabilities: np.ndarray, coefficients: Mapping[str, float] = COEFFICIENTS) -> np.ndarray:
    """Cells by types: the chance that each is right, if the reference has the cell's type."""
    return tempered(probabilities, coefficients["knee"], coefficients["slope"])
