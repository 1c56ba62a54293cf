"""Other tools, each run on one thread in an environment of its own. `environments.sh` installs them."""

from __future__ import annotations

import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import bioframe
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmwrite

from ..cases import Case
from ..common import labels_of

_HERE = Path(__file__).parent
_PROMOTER = 2000
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class Answer(NamedTuple):
    labels: np.ndarray
    confidence: np.ndarray
    #: From counts to labels, without reading files or computing gene activity.
    seconds: float


def run(tool: str, case: Case, environments: Path, kept: Path) -> Answer:
    """Label a case with "Seurat", "GLUE", "MaxFuse" or "Harmony". Some take many minutes, so the answer is `kept`."""
    if not kept.exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        python = [environments / "rivals/bin/python", _HERE / "python_worker.py", tool]
        command = ["Rscript", _HERE / "seurat_worker.R"] if tool == "Seurat" else python
        with tempfile.TemporaryDirectory() as folder:
            _export(case, Path(folder))
            _call([*command, folder, kept.absolute()], folder, dict.fromkeys(_THREADS, "1"))
    answer = pd.read_csv(kept, dtype={"label": str})
    return Answer(answer["label"].to_numpy(str), answer["confidence"].to_numpy(), float(answer["seconds"].iloc[0]))


def moscot(
    environments: Path,
    x: np.ndarray,
    y: np.ndarray,
    joint: tuple[np.ndarray, np.ndarray] | None = None,
    runs: int = 1,
) -> tuple[np.ndarray, float]:
    """The coupling of moscot's TranslationProblem, fused if there is a `joint` space, and the time of its last run."""
    shared = {} if joint is None else {"joint_x": joint[0], "joint_y": joint[1]}
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "problem.npz")
        answer = Path(folder, "answer.npz")
        np.savez(problem, x=x, y=y, runs=runs, **shared)
        _call([environments / "moscot/bin/python", _HERE / "moscot_worker.py", problem, answer], folder, {})
        with np.load(answer) as result:
            return result["plan"], float(result["seconds"])


def _call(command: list[str | Path], folder: str, variables: dict[str, str]) -> None:
    words = [word.absolute() if isinstance(word, Path) else word for word in command]
    done = subprocess.run(words, cwd=folder, env=os.environ | variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)


def _export(case: Case, folder: Path) -> None:
    """Plain files that R and Python both read. Gene activity is Signac's: counts on a gene's body and promoter."""
    rna = case.mdata["rna"]
    atac = case.mdata["atac"]
    genes = pd.read_csv(case.options["genes"], sep="\t", names=["chrom", "start", "end", "name", "strand"])
    genes = genes.set_index(genes["name"].str.upper()).groupby(level=0).first()
    rna = rna[:, rna.var_names.str.upper().isin(genes.index)]
    genes = genes.loc[rna.var_names.str.upper()].reset_index(drop=True)
    regions = genes.assign(
        start=(genes["start"] - _PROMOTER * (genes["strand"] == "+")).clip(lower=0),
        end=genes["end"] + _PROMOTER * (genes["strand"] == "-"),
    )
    peaks = atac.var_names.str.extract(r"(?P<chrom>.+):(?P<start>\d+)-(?P<end>\d+)").astype({"start": int, "end": int})
    hits = bioframe.overlap(peaks, regions, how="inner", return_index=True)
    places = hits["index"].to_numpy(int), hits["index_"].to_numpy(int)
    links = sparse.csr_matrix((np.ones(len(hits)), places), shape=(len(peaks), len(genes)))
    for name, counts in {"rna": rna.X, "atac": atac.X, "activity": atac.X @ links}.items():
        mmwrite(folder / f"{name}.mtx", sparse.coo_matrix(counts, dtype=np.int32))
    genes.to_csv(folder / "genes.csv", index=False)
    peaks.to_csv(folder / "peaks.csv", index=False)
    pd.Series(labels_of(rna), name="label").to_csv(folder / "labels.csv", index=False)
