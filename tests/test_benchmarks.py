"""The paper's synthetic experiments, checked against the numbers that it prints, and the fit of the calibration."""

import numpy as np
import pytest

import scwigw
from benchmarks import calibrate, graph, shapes, synthetic, trials
from scwigw import transport
from scwigw._labelling.calibration import COEFFICIENTS, calibrated


def test_algorithm_1_gives_the_papers_table_for_the_ring():
    ours = synthetic.quantities(graph.ring(0.22, 10, 4), synthetic.paper_settings(45, 80, 300, 0.18))
    printed = {
        "weak solved primal": 9.97e-6,
        "ridge solved value": 1.10e-4,
        "ordinary refinement plan": 6.22e-2,
        "ordinary POT": 5.48e-2,
        "ordinary A/OT envelope": 5.48e-2,
        "solved pushforward RMS": 4.21e-1,
        "A-compatibility": 2.76e-4,
        "B-compatibility": 8.31e-5,
    }
    assert {name: ours[name] for name in printed} == pytest.approx(printed, rel=5e-3)


@pytest.mark.parametrize(
    ("case", "printed"),
    [(shapes.symmetric(0.18, 7), 1.1e-6), (shapes.gaussian(), 1.9e-7), (graph.ring(0.22, 10, 4), 1e-5)],
)
def test_the_default_solver_reaches_the_papers_weak_objective(case, printed):
    assert transport.weak_objective(case.x, case.y, case.certificate) < 1e-28
    assert transport.weak_objective(case.x, case.y, synthetic.solve(case).plan) <= printed


@pytest.mark.usefixtures("real_data")
def test_the_calibration_is_fitted_on_what_gives_align_its_confidence():
    trial = trials.real_trial("cortex", "cortex", 0).first(1000)
    seen = calibrate.observe(trial, 0)
    expected = calibrated(seen.probabilities).max(axis=1) * (1 - seen.novelty(COEFFICIENTS)) * seen.singlet
    scwigw.tl.align(trial.query, atlas=trial.atlas, genes=trial.genes)
    scored = trial.query.obs[trial.query.obs["cell_type"].isin(list(trial.patterns))]
    assert np.median(np.abs(scored["wigw_confidence"] - expected)) < 0.001
