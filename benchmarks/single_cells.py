"""How well single cells are matched, on multiomes whose pairing is hidden: scwigw, other tools, and the limit."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import read_h5ad
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict

import scwigw
from scwigw import metrics
from scwigw._labelling.cells import Scaling

from . import baselines, rivals
from .cases import Case
from .common import CELL_LINES, CORTEX, EMBEDDINGS, PBMC, data_folder, load, parser, publish

SAMPLES = ("blood", "PBMC", "cell lines", "cortex")
LIMIT = "a map fitted on the true pairs"
_MOST_CELLS = 2000
# POT's default of 1,000 steps from a cold start takes hours at this size.
_SCOT = {"max_iter": 30, "warmstart": True}


class Matching(NamedTuple):
    """Row i of the RNA and row i of the ATAC are one cell."""

    #: Both in one space, and RNA cells by ATAC cells: how strongly each pair is matched.
    rna: np.ndarray
    atac: np.ndarray
    strengths: np.ndarray

    @classmethod
    def by_distance(cls, rna: np.ndarray, atac: np.ndarray) -> Matching:
        return cls(rna, atac, 1 / (1 + cdist(rna, atac)))

    @classmethod
    def by_coupling(cls, rna: np.ndarray, plan: np.ndarray) -> Matching:
        """An ATAC cell lies at the mean of the RNA cells that it is coupled to."""
        return cls(rna, (plan / plan.sum(axis=0)).T @ rna, plan)

    def __str__(self) -> str:
        return f"{metrics.foscttm(self.rna, self.atac):.3f} / {metrics.top_k(metrics.ranks(self.strengths), 5):.2f}"


def multiome(name: str) -> Case:
    if name == "blood":
        rna, atac = (read_h5ad(data_folder() / file) for file in ("blood_rna.h5ad", "blood_atac_lsi.h5ad"))
        options = {"use_rep": {"atac": "X_lsi"}}
    else:
        whole = load({"PBMC": PBMC, "cell lines": CELL_LINES, "cortex": CORTEX}[name])
        rna = whole["rna"]
        atac = whole["atac"]
        options = {"genes": data_folder() / "mm10_genes.bed"} if name == "cortex" else {"use_rep": EMBEDDINGS}
    cells = np.random.default_rng(0).permutation(rna.obs_names)[:_MOST_CELLS]
    return Case.of(rna[cells], atac[cells], **options)


def match(method: str, name: str, environments: Path, out: Path) -> Matching:
    case = multiome(name)
    if method == "scwigw":
        scwigw.tl.align(case.mdata, mode="cell", **case.options)
        joint = (case.mdata[side].obsm["X_wigw"] for side in ("rna", "atac"))
        return Matching(*joint, scwigw.get.coupling(case.mdata).to_numpy())
    if method == "GLUE":
        kept = out / "rivals" / f"GLUE paired {name}.csv"
        rivals.run(method, case, environments, kept)
        with np.load(kept.with_suffix(".npz")) as joint:
            return Matching.by_distance(*(x / np.linalg.norm(x, axis=1, keepdims=True) for x in joint.values()))
    (x, y) = case.embeddings()
    n_types = len(set(case.truth))
    if method == LIMIT:
        x = Scaling.of_reference(x, n_types)(x)
        y = Scaling.of_query(y, n_types)(y)
        return Matching.by_distance(x, cross_val_predict(Ridge(), y, x))
    plan = baselines.scot(x, y, **_SCOT) if method == "SCOT" else rivals.moscot(environments, x, y)[0]
    return Matching.by_coupling(x, plan)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--environments", type=Path, help="the folder given to rivals/environments.sh")
    options = arguments.parse_args()
    methods = ["scwigw", "SCOT", *(["moscot", "GLUE"] if options.environments else []), LIMIT]
    jobs = [(method, name) for method in methods for name in SAMPLES if method != "GLUE" or name == "cortex"]
    found = Parallel(-1)(delayed(match)(*job, options.environments, options.out) for job in jobs)
    table = pd.Series(map(str, found), pd.MultiIndex.from_tuples(jobs, names=["method", None])).unstack()
    publish(table.loc[methods, list(SAMPLES)], options.out / "single_cells.md")


if __name__ == "__main__":
    main()
