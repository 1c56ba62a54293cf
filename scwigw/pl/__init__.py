"""Plots of a stored result, and the report.

Each takes `ax` to draw into, and `show`. As in scanpy, a plot that is shown returns nothing, and otherwise it
returns its axes. By default it is shown unless `ax` is given. Large results are sampled.
"""

from ._canvas import kept_colors
from ._cells import confidence, proportions
from ._coupling import convergence, coupling
from ._embedding import embedding
from ._markers import markers
from ._qc import qc
from ._report import Verdict, judge, map_of_all, render_report, report
from ._scores import confusion, metrics, retrieval
from ._tracks import save_tracks, tracks

__all__ = [
    "confidence",
    "confusion",
    "convergence",
    "coupling",
    "embedding",
    "markers",
    "metrics",
    "proportions",
    "qc",
    "report",
    "retrieval",
    "tracks",
]
