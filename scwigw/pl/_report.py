"""One self-contained page about a stored result."""

import base64
import io
import platform
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import jinja2
from anndata import AnnData
from matplotlib.figure import Figure
from mudata import MuData

from .._store import SCORE_NAMES, StoredResult
from ._canvas import list_height
from ._cells import confidence, embedding, proportions
from ._qc import qc
from ._scores import confusion

_LIBRARIES = ("scwigw", "anndata", "mudata", "scanpy", "muon", "numpy", "scipy", "scikit-learn", "numba")
_SURE, _DOUBTED = 0.9, 0.5


class Verdict(NamedTuple):
    level: str
    headline: str


def judge(record: Mapping[str, Any], doubted: float) -> Verdict:
    """Only a result with evidence, no warning and few doubted cells is called sound."""
    if doubted > 0.4:
        return Verdict("bad", "Do not rely on these labels")
    if len(record["warnings"]) or doubted > 0.1 or not len(record["evidence"]["used"]):
        return Verdict("mixed", "Use these labels with care")
    return Verdict("good", "These labels look sound")


def _picture(plot: Callable[..., Any], data: AnnData | MuData, width: float, height: float) -> str:
    figure, buffer = Figure((width, height), layout="constrained"), io.BytesIO()
    plot(data, ax=figure.subplots(1, 5) if plot is qc else figure.subplots(), show=False)
    figure.savefig(buffer, format="png", dpi=130)
    return base64.b64encode(buffer.getvalue()).decode()


def render_report(data: AnnData | MuData, inputs: Mapping[str, str]) -> str:
    """`inputs` names the files and choices that the result came from."""
    stored = StoredResult.of(data, "wigw")
    record, labels, confidences = stored.record, stored.labels, stored.confidence
    scores, rows, doubted = (
        record.get("metrics", {}),
        len(labels.cat.categories),
        float((confidences < _DOUBTED).mean()),
    )
    pictures = {
        "embedding": _picture(embedding, data, 8.5, 5.5),
        "proportions": _picture(proportions, data, 8.5, list_height(rows)),
        "confidence": _picture(confidence, data, 8.5, list_height(rows)),
    }
    if "accuracy" in scores:
        pictures["confusion"] = _picture(confusion, data, 8.5, 1.5 + list_height(rows))
    if "rules" in data.uns.get("qc", {}):
        pictures["qc"] = _picture(qc, data, 11, 2.6)
    classes = confidences.groupby(labels, observed=False).agg(["size", "median"])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("report.html").render(
        record=record,
        verdict=judge(record, doubted),
        simulated="simulated" in data.uns,
        n_cells=len(labels),
        sure=float((confidences >= _SURE).mean()),
        doubted=doubted,
        classes=list(classes.itertuples(name=None)),
        scores={title: scores[name] for name, title in SCORE_NAMES.items() if name in scores},
        pictures=pictures,
        settings={
            **inputs,
            "mode": record["mode"],
            **record["settings"],
            "coupling": record["diagnostics"]["marginals"],
        },
        versions={"Python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
    )
