"""The paper's PBMC protocol, on any labelled paired MuData. With no file it takes the paper's own sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from mudata import MuData
from scipy.stats import ortho_group

import scwigw
from scwigw import metrics, transport
from scwigw._labelling.cells import Scaling

from . import baselines
from .common import load, parser, timed
from .protocol_report import ENVELOPE, WIGW, report

FROZEN = (17, 23, 31, 47, 59)
FRESH = (71, 73, 79, 83, 89)
RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
Rows = list[dict[str, Any]]


@dataclass
class Task:
    """One split in one mode, in the paper's embedding."""

    mode: str
    seed: int
    x: np.ndarray
    y: np.ndarray
    labels: np.ndarray
    truth: np.ndarray
    #: The cells that SCOT aligns, and their labels.
    cells: tuple[np.ndarray, np.ndarray]
    reference: MuData
    options: dict[str, Any]

    def scores(self, predicted: np.ndarray) -> dict[str, float]:
        return {
            "macro-F1": metrics.macro_f1(self.truth, predicted),
            "ARI": metrics.ari(self.truth, predicted),
            "NMI": metrics.nmi(self.truth, predicted),
        }

    def plan_scores(self, plan: np.ndarray, labels: np.ndarray | None = None) -> dict[str, float]:
        names, classes = np.unique(self.labels if labels is None else labels, return_inverse=True)
        return self.scores(names[(np.eye(len(names))[classes].T @ plan).argmax(axis=0)]) | self.retrieval(plan)

    def retrieval(self, plan: np.ndarray) -> dict[str, float]:
        if self.mode != "cell":
            return {}
        ranks = metrics.ranks(plan)
        return {"top-1": metrics.top_k(ranks, 1), "top-5": metrics.top_k(ranks, 5), "MRR": metrics.mrr(ranks)}

    def row(self, part: str, method: str, scores: dict[str, float], **more: Any) -> dict[str, Any]:
        return {"part": part, "task": self.mode, "seed": self.seed, "method": method, **scores, **more}


def tasks(mdata: MuData, seed: int, label_key: str, sizes: dict[str, Any], options: dict[str, Any]) -> list[Task]:
    reference, evaluation = scwigw.pp.split(mdata, label_key, **sizes, random_state=seed)
    atlas = scwigw.Atlas.fit(reference, label_key, preset="paper", use_rep=options["use_rep"])
    # Everything is fitted on the atlas. Given embeddings are cut to eight axes here; counts already are.
    scaling = {name: Scaling.paper(atlas.transform(reference[name], name)) for name in ("rna", "atac")}
    own, x, y = (
        scaling[name](atlas.transform(part[name], name))
        for part, name in ((reference, "rna"), (evaluation, "rna"), (evaluation, "atac"))
    )
    own_labels, truth = (part["rna"].obs[label_key].to_numpy(str) for part in (reference, evaluation))
    names = np.unique(truth)
    options = options | {"label_key": label_key}
    prototypes = np.array([own[own_labels == name].mean(axis=0) for name in names])
    unpaired = MuData({"rna": reference["rna"].copy(), "atac": evaluation["atac"].copy()})
    return [
        Task("cell", seed, x, y, truth, truth, (x, truth), evaluation, options),
        Task("prototype", seed, prototypes, y, names, truth, (own, own_labels), unpaired, options),
    ]


def solvers(method: str) -> dict[str, Callable[..., transport.Result]]:
    return {
        ENVELOPE: lambda x, y, init: transport.igw(x, y, init=init),
        WIGW: lambda x, y, init, ridge=1e-4: transport.wigw(x, y, init=init, ridge=ridge, method=method),
    }


def compare(task: Task) -> Rows:
    part = "frozen" if task.seed in FROZEN else "fresh"
    x = task.x
    y = task.y
    plans = {
        "POT IGW, product start": lambda: transport.igw(x, y, method="pot", init="product").plan.to_dense(),
        **{
            name: lambda solve=solve: solve(x, y, "identity").plan.to_dense()
            for name, solve in solvers("paper").items()
        },
        "SCOT": lambda: baselines.scot(task.cells[0], y),
    }
    rows = []
    for method, solve in plans.items():
        plan, seconds = timed(solve)
        rows.append(
            task.row(part, method, task.plan_scores(plan, task.cells[1] if method == "SCOT" else None), seconds=seconds)
        )
    clusters, seconds = timed(lambda: baselines.named_kmeans(y, task.truth, task.seed))
    rows.append(task.row(part, "target k-means", task.scores(clusters), seconds=seconds))
    aligned, seconds = timed(lambda: scwigw.tl.align(task.reference, mode=task.mode, **task.options, copy=True))
    scores = task.scores(aligned["atac"].obs["wigw_label"]) | task.retrieval(scwigw.get.coupling(aligned).to_numpy())
    return [*rows, task.row(part, "scwigw's defaults", scores, seconds=seconds)]


def sweep(task: Task, method: str) -> Rows:
    threshold = transport.ridge_guarantee(task.x, task.y, ridge=1.0).threshold
    solve = solvers(method)[WIGW]
    scores = {ridge: task.plan_scores(solve(task.x, task.y, "identity", ridge).plan.to_dense()) for ridge in RIDGES}
    return [task.row("ridge", WIGW, scores[ridge], ridge=ridge, threshold=threshold) for ridge in RIDGES]


def audit(task: Task, method: str) -> Rows:
    """The scaled identity again in other bases, and the best of three starts by the solver's own objective."""
    rng = np.random.default_rng(task.seed)
    x = task.x
    y = task.y
    left, right = (np.linalg.svd(points, full_matrices=True)[2].T for points in (x, y))
    radius = np.sqrt((x**2).sum(axis=1).mean() * (y**2).sum(axis=1).mean() / x.shape[1])
    frames = [radius * left * signs @ right.T for signs in (1, (-1.0) ** np.arange(x.shape[1]))]
    flipped = [points * rng.choice([-1, 1], points.shape[1]) for points in (x, y)]
    turned = [points @ ortho_group.rvs(points.shape[1], random_state=rng) for points in (x, y)]
    rows = []
    for name, solve in solvers(method).items():
        plain = solve(x, y, "identity")
        results = {
            "scaled identity": plain,
            "best of three": min(
                [plain, *(solve(x, y, frame) for frame in frames)], key=lambda result: result.objective
            ),
            "sign flips": solve(*flipped, "identity"),
            "rotations": solve(*turned, "identity"),
        }
        rows += [
            task.row("audit", name, task.plan_scores(result.plan.to_dense()), start=start)
            for start, result in results.items()
        ]
    return rows


def run(path: Path, seed: int, audit_method: str, *arguments: Any) -> Rows:
    """All the work of one seed. It reads the file itself, since a MuData does not pickle."""
    rows = []
    for task in tasks(load(path), seed, *arguments):
        rows += compare(task)
        if seed in FROZEN:
            rows += sweep(task, audit_method) + audit(task, audit_method)
    return rows


def paper_sample(path: Path) -> Path:
    mdata = scwigw.datasets.pbmc_multiome()
    scwigw.pp.qc(mdata)
    scwigw.pp.annotate(mdata)
    path.parent.mkdir(parents=True, exist_ok=True)
    mdata.write(path)
    return path


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("file", nargs="?", type=Path, help="an h5mu file with the modalities rna and atac")
    arguments.add_argument("--label-key", default="cell_type")
    arguments.add_argument("--use-rep", nargs=2, metavar=("RNA", "ATAC"), help="start from these embeddings")
    arguments.add_argument("--genes", type=Path, help="gene coordinates, for the row of scwigw's defaults alone")
    arguments.add_argument(
        "--sizes",
        nargs=2,
        type=int,
        default=(150, 80),
        metavar=("ATLAS", "EVALUATION"),
        help="cells of each class; smaller classes are left out",
    )
    arguments.add_argument("--without", nargs="*", default=[], metavar="CLASS", help="classes to leave out")
    arguments.add_argument(
        "--audit-method",
        choices=("paper", "fast"),
        default="paper",
        help="the wIGW solver of the ridge sweep and the audit",
    )
    options = arguments.parse_args()

    path = options.file or paper_sample(options.out / "pbmc_multiome.h5mu")
    counts = load(path)["rna"].obs[options.label_key].value_counts().drop(options.without)
    classes = sorted(counts.index[counts >= sum(options.sizes)])
    print(f"Classes: {', '.join(classes)}", flush=True)
    sizes = {"n_atlas": options.sizes[0], "n_evaluation": options.sizes[1], "classes": classes}
    given = {
        "use_rep": options.use_rep and dict(zip(("rna", "atac"), options.use_rep, strict=True)),
        "genes": options.genes,
    }
    jobs = [delayed(run)(path, seed, options.audit_method, options.label_key, sizes, given) for seed in FROZEN + FRESH]
    rows = pd.DataFrame([row for some in Parallel(-1)(jobs) for row in some])
    report(rows, options.out / f"protocol_{path.stem}")


if __name__ == "__main__":
    main()
