"""Arguments, data and output that the benchmarks share."""

from __future__ import annotations

import argparse
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import mudata
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.figure import Figure
from mudata import MuData

import scwigw

Out = TypeVar("Out")
PBMC = "pbmc3k_embeddings"
CELL_LINES = "snare_cell_lines_embeddings"
CORTEX = "snare_cortex_counts"
EMBEDDINGS = {"rna": "X_pca", "atac": "X_topics"}

warnings.simplefilter("ignore")
scwigw.settings.quiet = True


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--out", type=Path, default=Path("benchmarks/results"), help="folder for tables and figures")
    return arguments


def data_folder() -> Path:
    if "SCWIGW_DATA" not in os.environ:
        raise SystemExit("Set SCWIGW_DATA to the folder that data/README.md describes.")
    return Path(os.environ["SCWIGW_DATA"])


def load(path: Path | str) -> MuData:
    """A file, or a data set of `SCWIGW_DATA` by name. Topic weights become square roots of shares."""
    mdata = mudata.read_h5mu(path if isinstance(path, Path) else data_folder() / f"{path}.h5mu")
    if (topics := mdata["atac"].obsm.get("X_topics")) is not None:
        mdata["atac"].obsm["X_topics"] = np.sqrt(topics / topics.sum(axis=1, keepdims=True), dtype=float)
    return mdata


def labels_of(adata: AnnData) -> np.ndarray:
    return adata.obs["cell_type"].to_numpy(str)


def timed(work: Callable[[], Out]) -> tuple[Out, float]:
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def publish(table: pd.DataFrame, path: Path) -> None:
    """Print a table as Markdown, and keep it."""
    table = table.reset_index().fillna("")
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    text = "".join("| " + " | ".join(map(str, row)) + " |\n" for row in rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(text, flush=True)


def save_figure(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
