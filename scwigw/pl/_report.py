"""One self-contained page about a stored result."""

import base64
import io
import platform
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from os import PathLike
from typing import Any, NamedTuple

import jinja2
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mudata import MuData

from .. import get
from .._inputs import atomic
from .._store import SCORE_NAMES, StoredResult
from ._canvas import legend_width, list_height, stacked_height, text_width
from ._cells import confidence, proportions
from ._embedding import embedding
from ._markers import markers, markers_size
from ._qc import qc
from ._scores import confusion

_LIBRARIES = ("scwigw", "anndata", "mudata", "scanpy", "muon", "numpy", "scipy", "scikit-learn", "numba")
_DPI = 110
_SURE, _DOUBTED = 0.9, 0.5


class Verdict(NamedTuple):
    level: str
    headline: str


def judge(stored: StoredResult) -> Verdict:
    """Only a result with evidence, no warning and few doubted cells is called sound."""
    record, doubted = stored.record, (stored.confidence < _DOUBTED).mean()
    if doubted > 0.4:
        return Verdict("bad", "Do not rely on these labels")
    if len(record["warnings"]) or doubted > 0.1 or not len(record["evidence"]["used"]):
        return Verdict("mixed", "Use these labels with care")
    return Verdict("good", "These labels look sound")


def report(data: AnnData | MuData, path: str | PathLike[str], *, key: str = "wigw") -> None:
    """Write one self-contained HTML page: whether to trust the labels, then cell types, markers, samples and scores.

    A file already at `path` is replaced only once the new one is whole.
    """
    with atomic(path) as draft:
        draft.write_text(render_report(StoredResult.of(data, key), {}), encoding="utf-8")


def _picture(plot: Callable[..., Any], size: tuple[float, float], n_panels: int = 1) -> dict[str, Any]:
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    plot(ax=figure.subplots(1, n_panels), show=False)
    figure.savefig(buffer, format="png", dpi=_DPI)
    return {"png": base64.b64encode(buffer.getvalue()).decode(), "inches": size[0]}


def _pictures(stored: StoredResult) -> dict[str, dict[str, Any]]:
    data, record, names = stored.data, stored.record, stored.labels.cat.categories
    of = {"data": data, "key": stored.key}
    width, height, legend = 7 + text_width(names), list_height(len(names)), legend_width(names)
    plots: dict[str, tuple[Any, ...]] = {
        "embedding": (partial(_cells, stored), (6 + legend, 10 if stored.novelty.notna().any() else 5.2)),
        "proportions": (partial(proportions, **of), (width, height)),
        "confidence": (partial(confidence, **of), (width, height)),
    }
    if "markers" in record:
        plots["markers"] = partial(markers, **of), markers_size(stored), 2
    if (samples := stored.samples) is not None:
        size = 6.5 + legend, stacked_height(samples.nunique(), len(names))
        plots["samples"] = partial(proportions, groupby=record["settings"]["batch_key"], **of), size
    if "accuracy" in (stored.scores or {}):
        plots["confusion"] = (
            partial(confusion, **of),
            (max(width, 2 + text_width(names) + 0.2 * len(names)), 1 + text_width(names) + height),
        )
    if "rules" in data.uns.get("qc", {}):
        plots["qc"] = partial(qc, data), (11, 2.6), 5
    return {name: _picture(*plot) for name, plot in plots.items()}


def _cells(stored: StoredResult, ax: Axes, show: bool) -> None:
    """The labels above the novelty, on one layout."""
    colors = [f"{stored.key}_label", *[f"{stored.key}_novelty"] * bool(stored.novelty.notna().any())]
    figure: Any = ax.figure
    figure.clear()
    axes = [part.subplots() for part in figure.subfigures(len(colors), 1, squeeze=False)[:, 0]]
    embedding(stored.data, colors, key=stored.key, ax=axes, show=show)


def render_report(stored: StoredResult, inputs: Mapping[str, str]) -> str:
    """`inputs` names the files and choices that the result came from."""
    record, scores, confidences = stored.record, stored.scores or {}, stored.confidence
    samples = (
        None if stored.samples is None else get.summary(stored.data, record["settings"]["batch_key"], key=stored.key)
    )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("report.html").render(
        record=record,
        title=inputs.get("input", "your cells"),
        verdict=judge(stored),
        simulated="simulated" in stored.data.uns,
        n_cells=len(confidences),
        sure=float((confidences >= _SURE).mean()),
        doubted=float((confidences < _DOUBTED).mean()),
        cell_types=list(get.summary(stored.data, key=stored.key).itertuples()),
        samples=[] if samples is None else list(samples.itertuples()),
        scores={title: scores[name] for name, title in SCORE_NAMES.items() if name in scores},
        pictures=_pictures(stored),
        settings={
            **inputs,
            "mode": record["mode"],
            **record["settings"],
            "coupling": record["diagnostics"]["marginals"],
        },
        versions={"Python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
    )
