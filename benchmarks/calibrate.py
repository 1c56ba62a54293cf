"""Fit the coefficients of the novelty and the confidence, and judge them with each real sample left out in turn."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import least_squares, minimize
from sklearn.metrics import roc_auc_score

import scwigw
from scwigw._labelling import by_genes, calibration
from scwigw._labelling.calibration import Measures, calibrated, novelty
from scwigw._labelling.evidence import Evidence
from scwigw.tl import _gathering

from .common import parser, publish
from .trials import SAMPLES, SIMULATED, Trial, real_trials, simulated_trials

Coefficients = dict[str, float]
_SEEDS = range(4)
# In log odds for each standard deviation of a measure. Unbounded, the fit makes a step of the shortfall.
_STEEPEST = 14
_STARTS = 20
# A new type that goes unnoticed is wrong and believed, which is worse than a right label that is doubted.
_COST_OF_A_MISS = 2
_FITTED_CELLS = 300
# Simulated labels are nearly all right, and at full weight would make real cells overconfident.
_SIMULATED_WEIGHT = 0.5


class Observed(NamedTuple):
    """What the first three stages gave for the scored cells of one trial."""

    sample: str
    kind: str
    name: str
    measures: Measures
    #: Cells by clusters, and cells by cell types.
    membership: np.ndarray
    probabilities: np.ndarray
    singlet: np.ndarray
    #: Whether each cell's label is right, and whether the reference has any label that is.
    right: np.ndarray
    known: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Every trial counts once."""
        return self.singlet / len(self.singlet)

    def novelty(self, coefficients: Coefficients) -> np.ndarray:
        return self.membership @ novelty(self.measures, coefficients)


def observe(trial: Trial, seed: int) -> Observed:
    with (
        mock.patch.object(by_genes, "novelty", wraps=novelty) as of_clusters,
        mock.patch.object(by_genes, "calibrated", lambda probabilities: probabilities),
        mock.patch.object(_gathering, "weigh_evidence", wraps=_gathering.weigh_evidence) as weighed,
        mock.patch.object(Evidence, "of_singlets", autospec=True, side_effect=Evidence.of_singlets) as screened,
    ):
        result = scwigw.tl.align(trial.query, atlas=trial.atlas, genes=trial.genes, random_state=seed, copy=True)
    # The stages number the cell types as they first appear.
    right_labels = trial.right_labels(trial.atlas._reference.cells.type_names)
    cells = pd.Index(result.uns["wigw"]["target_names"])
    scored = cells.isin(right_labels.index)
    evidence, singlet = screened.call_args.args
    probabilities = evidence.probabilities[scored]
    is_right = right_labels.loc[cells[scored]].to_numpy()
    return Observed(
        *(trial.sample, trial.kind, trial.name),
        measures=of_clusters.call_args.args[0],
        membership=weighed.call_args.args[2].membership[scored],
        probabilities=probabilities,
        singlet=singlet[scored],
        right=is_right[np.arange(len(is_right)), probabilities.argmax(axis=1)],
        known=is_right.any(axis=1),
    )


def observe_all(real: bool, seed: int) -> list[Observed]:
    return [observe(trial, seed) for trial in (real_trials if real else simulated_trials)(seed)]


def fit_novelty(trials: list[Observed]) -> Coefficients:
    """For the fewest missed cells of new types, and the fewest rightly labelled ones that are called novel.

    A likelihood would be ruled by the close relatives, which no measure can see.
    """
    measures = Measures(*map(np.concatenate, zip(*(each.measures for each in trials), strict=True)))
    new = np.concatenate([(each.weights * ~each.known) @ each.membership for each in trials])
    right = np.concatenate([(each.weights * each.right) @ each.membership for each in trials])
    names = ["intercept", *Measures._fields]
    rng = np.random.default_rng(0)

    def residuals(values: np.ndarray) -> np.ndarray:
        chance = novelty(measures, dict(zip(names, values, strict=True)))
        return np.sqrt(np.concatenate([_COST_OF_A_MISS * new * (1 - chance), right * chance]))

    # That cost has several local minima.
    spreads = np.array([np.inf, *np.std(measures, axis=1)])
    starts = rng.uniform(-3, 3, (_STARTS, len(names))) / spreads
    steepest = np.array([np.inf, *_STEEPEST / spreads[1:]])
    starts[:, 0] = -starts[:, 1:] @ np.mean(measures, axis=1)
    fits = [least_squares(residuals, start, bounds=(-steepest, steepest), x_scale="jac") for start in starts]
    return dict(zip(names, min(fits, key=lambda each: each.cost).x, strict=True))


def fit_confidence(trials: list[Observed], coefficients: Coefficients) -> Coefficients:
    """By maximum likelihood, on the cells of known types, as far as they are not taken for novel."""
    parts = []
    for each in trials:
        top = each.probabilities.max(axis=1).astype(float)
        rest = np.sort(each.probabilities, axis=1)[:, :-1].sum(axis=1, dtype=float)
        weight = each.weights * each.known * (1 - each.novelty(coefficients)) * (top > rest)
        weight *= _SIMULATED_WEIGHT if each.sample == SIMULATED else 1
        step = max(len(top) // _FITTED_CELLS, 1)
        parts.append(np.column_stack([top, rest, each.right, step * weight])[::step])
    two_types, right, weights = np.hsplit(np.vstack(parts), [2, 3])

    def named(logs: np.ndarray) -> Coefficients:
        return dict(zip(("knee", "slope"), np.exp(logs), strict=True))

    def loss(logs: np.ndarray) -> float:
        chance = calibrated(two_types, named(logs))[:, :1]
        return -(weights * np.log(np.where(right, chance, 1 - chance) + 1e-9)).sum()

    return named(minimize(loss, np.zeros(2)).x)


def fit(trials: list[Observed]) -> Coefficients:
    """Tiny queries are judged, and not fitted on."""
    trials = [each for each in trials if each.kind != "small"]
    coefficients = fit_novelty(trials)
    coefficients |= fit_confidence(trials, coefficients)
    return {name: float(f"{value:.3g}") for name, value in coefficients.items()}


def judged(trial: Observed, coefficients: Coefficients) -> pd.DataFrame:
    """A row for each cell."""
    novel = trial.novelty(coefficients) * trial.singlet
    confidence = calibrated(trial.probabilities, coefficients).max(axis=1) * (1 - novel) * trial.singlet
    cells = {"right": trial.right, "confidence": confidence, "weight": 1 / len(novel)}
    return pd.DataFrame(cells).assign(sample=trial.sample, kind=trial.kind)


def summary(cells: pd.DataFrame) -> pd.Series:
    right = cells["right"]
    confidence = cells["confidence"]
    weight = cells["weight"]
    fractions = {
        "right": right,
        "right and believed": right & (confidence >= 0.5),
        "wrong and believed": ~right & (confidence >= 0.5),
        "wrong and confident": ~right & (confidence >= 0.9),
    }
    found = {name: np.average(each, weights=weight) for name, each in fractions.items()}
    found["AUROC"] = roc_auc_score(right, confidence, sample_weight=weight) if 0.01 < found["right"] < 0.99 else np.nan
    return pd.Series(found).map(lambda value: "" if np.isnan(value) else f"{value:.2f}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--write", action="store_true", help="store the coefficients in the package")
    options = arguments.parse_args()
    jobs = [(real, seed) for real in (False, True) for seed in _SEEDS]
    trials = [each for some in Parallel(-1)(delayed(observe_all)(*job) for job in jobs) for each in some]
    coefficients = {name: fit([each for each in trials if each.sample != name]) for name in SAMPLES}
    coefficients[SIMULATED] = of_all = fit(trials)
    publish(pd.DataFrame(coefficients).rename(columns={SIMULATED: "none"}).T, options.out / "coefficients.md")
    cells = pd.concat(judged(each, coefficients[each.sample]) for each in trials)
    publish(cells.groupby(["kind", "sample"], sort=False).apply(summary).sort_index(), options.out / "calibration.md")
    if options.write:
        path = Path(calibration.__file__).with_suffix(".json")
        path.write_text(json.dumps(of_all, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
