"""The paper's synthetic experiments, checked against the numbers that it prints."""

import pytest

from benchmarks import graph, shapes, synthetic
from scwigw import transport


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
