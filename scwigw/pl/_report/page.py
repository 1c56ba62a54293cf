"""Putting the page together."""

import base64
import io
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from typing import Any

import jinja2
import pandas as pd
from anndata import AnnData
from matplotlib.figure import Figure
from mudata import MuData

from ... import get
from ..._cells import DOUBLET
from ..._evidence import NOVEL
from ..._files import atomic
from ..._inputs import as_labels
from ..._review import organ_in_words
from ..._store import SCORE_NAMES, StoredResult
from .._canvas import as_hex, label_palette, text_width
from .._qc import qc
from .._scores import confusion
from .assays import compare_assays
from .colors import NOVEL_COLOR
from .evidence import dot_plot, groups
from .methods import methods
from .own_map import own_map
from .verdict import DOUBTED, SURE, Verdict, judge

_DPI = 110


def report(data: AnnData | MuData, path: str | PathLike[str], *, key: str = "wigw") -> None:
    """Write one HTML page that works offline: whether to trust the labels, and the evidence to check that by.

    It shows the labels as they are now, corrections included. The map is the query's `.obsm["X_umap"]` if it has one.
    A file already at `path` is replaced only once the new one is whole.

    Parameters
    ----------
    data
        An object that :func:`scwigw.tl.align` has run on.
    path
        The HTML file to write.
    key
        The `key_added` of `align`.
    """
    with atomic(path) as draft:
        stored = StoredResult.shown(data, key)
        draft.write_text(render_report(stored, judge(stored)), encoding="utf-8")


def render_report(stored: StoredResult, verdict: Verdict) -> str:
    inputs = stored.record.get("inputs", {})
    record = stored.record
    scores = stored.scores or {}
    confidences = stored.confidence
    cell_types = get.summary(stored.data, key=stored.key).sort_values("n_cells", ascending=False, kind="stable")
    heatmap_types, group_rows = groups(stored)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("page.html").render(
        record=record,
        title=inputs.get("input", "your cells"),
        verdict=verdict,
        organ=organ_in_words(record["organ"]).replace("`", "") if "organ" in record else None,
        suggested=stored.suggestions is not None,
        simulated="simulated" in stored.data.uns,
        n_cells=len(confidences),
        sure=float((confidences >= SURE).mean()),
        doubted=float((confidences < DOUBTED).mean()),
        n_doublets=int((stored.doublet > DOUBLET).sum()),
        usual=stored.fragments.median().to_dict(),
        n_corrected=int(stored.is_marked.sum()),
        n_edited=int((stored.corrected & ~stored.is_marked).sum()),
        n_removed=len(record["target_names"]) - int((stored.query_places >= 0).sum()),
        n_foreign=stored.n_foreign,
        n_rna_alone=len(stored.of_all_cells(lambda side: side.query.obs[[]])) - len(confidences),
        assays=compare_assays(stored),
        has_proportions=stored.reference_proportions is not None,
        map=own_map(stored),
        colors=as_hex(label_palette(stored)),
        novel_color=NOVEL_COLOR,
        cell_types=list(cell_types[cell_types["n_cells"] > 0].itertuples()),
        absent=list(cell_types.index[cell_types["n_cells"] == 0]),
        heatmap_types=heatmap_types,
        groups=group_rows,
        dot_plot=dot_plot(stored),
        samples=_samples(stored),
        scores={title: scores[name] for name, title in SCORE_NAMES.items() if name in scores},
        pictures=_pictures(stored, scores),
        settings={
            **inputs,
            "mode": record["mode"],
            **record["settings"],
            "coupling": record["diagnostics"]["marginals"],
        },
        methods=methods(stored),
    )


def _samples(stored: StoredResult) -> list[Any]:
    if stored.samples is None:
        return []
    samples = as_labels(stored.samples)
    novel = stored.novelty > NOVEL
    cells = pd.DataFrame({"confidence": stored.confidence, "novel": novel, "doublets": stored.doublet > DOUBLET})
    table = cells.groupby(samples, observed=True).agg({"confidence": "median", "novel": "mean", "doublets": "mean"})
    sizes = samples.value_counts()
    known = pd.crosstab(samples, stored.labels.array, ~novel.to_numpy(), aggfunc="sum").fillna(0)
    bars = [(known.loc[name] / sizes[name]).to_dict() for name in table.index]
    usual = stored.fragments.groupby(samples, observed=True).median().to_dict("index")
    return list(table.assign(n_cells=sizes, labels=bars, usual=[usual[name] for name in table.index]).itertuples())


def _pictures(stored: StoredResult, scores: Mapping[str, Any]) -> dict[str, str]:
    pictures = {}
    names = stored.labels.cat.categories
    if "accuracy" in scores:
        size = text_width(names) + 2.5 + min(0.27 * len(names), 7), text_width(names) + 1.8 + 0.17 * len(names)
        pictures["confusion"] = _picture(partial(confusion, stored.data, key=stored.key), size)
    if "rules" in stored.data.uns.get("qc", {}):
        pictures["qc"] = _picture(partial(qc, stored.data), (11, 2.6), 5)
    return pictures


def _picture(plot: Callable[..., Any], size: tuple[float, float], n_panels: int = 1) -> str:
    figure = Figure(size, layout="constrained")
    buffer = io.BytesIO()
    plot(ax=figure.subplots(1, n_panels), show=False)
    figure.savefig(buffer, format="png", dpi=_DPI)
    return base64.b64encode(buffer.getvalue()).decode()
