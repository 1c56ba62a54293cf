"""Accuracy on real data: scwigw, its rivals, and scwigw with each ingredient switched off."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from mudata import MuData
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import scale

import scwigw
from scwigw._side import Side
from scwigw._transfer import confidence, geometry, pipeline
from scwigw._transfer.scaling import Scaling
from scwigw.io._genes import read_genes
from scwigw.pp._activity import from_coordinates
from scwigw.pp._features import describe
from scwigw.pp._projection import log_normalise
from scwigw.transport import _search

from . import rivals
from .common import CELL_LINES, CORTEX, EMBEDDINGS, PBMC, data_folder, labels_of, load, parser, publish

_SURE = 0.9


@dataclass
class Case:
    """The target keeps its labels, which only score. Its cells are renamed, except for the declared pairs."""

    mdata: MuData
    options: dict[str, Any] = field(default_factory=lambda: {"use_rep": EMBEDDINGS})

    @classmethod
    def cut(cls, whole: MuData, source: np.ndarray, target: np.ndarray, pairs: int = 0, **options: Any) -> Case:
        atac = whole["atac"][np.concatenate([source[:pairs], target])].copy()
        atac.obs_names = [name if row < pairs else f"target-{row}" for row, name in enumerate(atac.obs_names)]
        return cls(MuData({"rna": whole["rna"][source].copy(), "atac": atac}), options or {"use_rep": EMBEDDINGS})

    @property
    def scored(self) -> np.ndarray:
        return self.mdata["atac"].obs_names.str.startswith("target-")

    def embeddings(self) -> list[np.ndarray]:
        sides = (Side.of(self.mdata, name, self.options.get("use_rep"), None) for name in ("rna", "atac"))
        return [side.fit(paper=False, n_comps=None, seed=0)[1].points for side in sides]

    def shared_genes(self) -> tuple[np.ndarray, np.ndarray]:
        """Standardised expression and gene activity."""
        rna, atac = self.mdata["rna"], Side.of(self.mdata, "atac", None, None)
        activity = from_coordinates(atac.counts, describe(rna.var), read_genes(self.options["genes"]))
        return scale(log_normalise(rna.X.copy()).toarray()), scale(activity.read(np.arange(atac.adata.n_obs)).toarray())


def cases(seed: int) -> Iterator[tuple[str, Case]]:
    rng, pbmc, lines, cortex = np.random.default_rng(seed), load(PBMC), load(CELL_LINES), load(CORTEX)
    order = rng.permutation(pbmc.n_obs)
    types = pd.Series(labels_of(pbmc["rna"])[order], index=order)
    even = types[types != "Dendritic cells"].groupby(types).head(80).index.to_numpy()
    yield "PBMC, balanced", Case.cut(pbmc, even, rng.permutation(even))
    yield "PBMC, halves", Case.cut(pbmc, *np.array_split(order, 2))
    yield "cell lines, halves", Case.cut(lines, *np.array_split(rng.permutation(lines.n_obs), 2))
    thinned = order[1000:][(types.iloc[1000:] != "CD4 T cells") | (rng.random(len(order) - 1000) < 0.15)]
    yield "PBMC, shifted", Case.cut(pbmc, order[:1000], thinned)
    yield "60 pairs", Case.cut(pbmc, order[:1000], order[1000:], 60, use_rep=EMBEDDINGS, prior="pairs")
    yield "60 pairs, shifted", Case.cut(pbmc, order[:1000], thinned, 60, use_rep=EMBEDDINGS, prior="pairs")
    cells = rng.permutation(np.flatnonzero(labels_of(cortex["rna"]) != "Mis"))
    yield "cortex, genes", Case.cut(cortex, cells[:4000], cells[4000:8000], genes=data_folder() / "mm10_genes.bed")


def _paper_scaling() -> list[AbstractContextManager]:
    return [mock.patch.object(Scaling, "fit", lambda cells, *_, **__: Scaling.paper(cells))]


def _no_search() -> list[AbstractContextManager]:
    def from_identity(problem: Any, *_: Any, **__: Any) -> list[_search.Orientation]:
        x, y, a, b = (values.astype(np.float32) for values in (problem.x, problem.y, problem.a, problem.b))
        start = np.eye(x.shape[1], y.shape[1], dtype=np.float32)[None]
        return [_search.Orientation(1.0, _search._alternate(x, y, a, b, start)[0].astype(float))]

    return [mock.patch.object(geometry, "search_orientations", from_identity)]


def _no_wigw() -> list[AbstractContextManager]:
    def from_bearing(scene: Any, y: np.ndarray, _: np.ndarray, bearing: Any) -> Any:
        return confidence.call_cells(scene, y, bearing.membership, bearing)

    return [mock.patch.object(pipeline, "call_cells", from_bearing)]


def ours(case: Case, patches: Callable[[], list[AbstractContextManager]] = list, **options: Any) -> MuData:
    with ExitStack() as stack:
        for patch in patches():
            stack.enter_context(patch)
        return scwigw.tl.align(case.mdata, **case.options | options, copy=True)


def simple_rival(case: Case) -> np.ndarray:
    labels = labels_of(case.mdata["rna"])
    if "genes" in case.options:
        (expression, activity), names = case.shared_genes(), np.unique(labels)
        return names[
            cdist(activity, [expression[labels == name].mean(axis=0) for name in names], "correlation").argmin(axis=1)
        ]
    y, paired = scale(case.embeddings()[1]), ~case.scored
    return LogisticRegression(max_iter=1000).fit(y[paired], labels[: paired.sum()]).predict(y)


def moscot(case: Case, python: str, kept: Path) -> np.ndarray:
    """Evidence reaches moscot as the joint space of its fused term. It takes minutes, so its answer is `kept`."""
    if kept.exists():
        return np.load(kept)
    (x, y), joint, paired = case.embeddings(), None, ~case.scored
    if "genes" in case.options:
        expression, activity = case.shared_genes()
        axes = PCA(30, random_state=0).fit(expression)
        joint = axes.transform(expression), axes.transform(activity)
    elif paired.any():
        joint = x, Ridge().fit(scale(y)[paired], x[: paired.sum()]).predict(scale(y))
    labels = rivals.moscot(python, x, y, labels_of(case.mdata["rna"]), joint)[0]
    kept.parent.mkdir(parents=True, exist_ok=True)
    np.save(kept, labels)
    return labels


def run(name: str, seed: int, python: str | None, out: Path) -> list[dict[str, Any]]:
    case = next(case for each, case in cases(seed) if each == name)  # made here, since a MuData does not pickle
    evidence, default = "genes" in case.options or "prior" in case.options, ours(case)
    results = {
        "scwigw": default,
        'scwigw, `mode="cell"`': ours(case, mode="cell"),
        '`preset="paper"`': ours(case, preset="paper", prior=None, genes=None),
        "moscot": moscot(case, python, out / "moscot" / f"{name} {seed}.npy") if python else None,
        "simple rival": simple_rival(case) if evidence else None,
        "without the scaling": ours(case, _paper_scaling),
        "without the search": None if evidence else ours(case, _no_search),
        "without the evidence": ours(case, prior=None) if evidence else None,
        "without share estimation": ours(case, proportions="source") if evidence else None,
        "without wIGW refinement": ours(case, _no_wigw),
        "without the mixture readout": scwigw.get.coupling(default).idxmax().to_numpy(),
    }
    rows, truth = [], labels_of(case.mdata["atac"])[case.scored]
    for method, result in results.items():
        row = {"method": method, "case": name}
        if result is not None:
            labels = (result["atac"].obs["wigw_label"].to_numpy() if isinstance(result, MuData) else result)[
                case.scored
            ]
            row |= {"accuracy": scwigw.metrics.accuracy(truth, labels), "f1": scwigw.metrics.macro_f1(truth, labels)}
        if result is default:
            sure = default["atac"].obs["wigw_confidence"].to_numpy()[case.scored]
            row |= {
                "mean confidence": sure.mean(),
                "sure": (sure >= _SURE).mean(),
                "sure and wrong": ((sure >= _SURE) & (labels != truth)).mean(),
            }
        rows.append(row)
    return rows


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--moscot-python", help="the Python of an environment that has moscot")
    arguments.add_argument("--seeds", type=int, default=5)
    arguments.add_argument("--moscot-seeds", type=int, default=1, help="moscot runs on only the first so many seeds")
    options = arguments.parse_args()
    names = [name for name, _ in cases(0)]
    jobs = (
        delayed(run)(name, seed, options.moscot_python if seed < options.moscot_seeds else None, options.out)
        for seed in range(options.seeds)
        for name in names
    )
    rows = pd.DataFrame([row for some in Parallel(-1)(jobs) for row in some])
    means = rows.groupby(["method", "case"], sort=False).mean()
    cells = means.apply(lambda row: "" if np.isnan(row["f1"]) else f"{row['accuracy']:.2f} / {row['f1']:.2f}", axis=1)
    publish(cells.unstack().loc[rows["method"].unique(), rows["case"].unique()], options.out / "accuracy.md")
    publish(means.loc["scwigw"].drop(columns="f1").map("{:.2f}".format), options.out / "confidence.md")


if __name__ == "__main__":
    main()
