"""Speed and memory, as ratios measured in one run. The largest case needs 11 GB of disk."""

from __future__ import annotations

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from mudata import MuData

import scwigw
from scwigw._labels import Scaling, coupling
from scwigw._numerics import in_parallel, serial_blas
from scwigw.transport._balance import Scaler

from . import rivals
from .common import EMBEDDINGS, PBMC, labels_of, load, parser, publish, timed
from .simulate import resampled_pbmc, write_counts

Row = tuple[str, str, str]


def best_time(work: Callable[[], Any], runs: int = 5) -> float:
    return min(timed(work)[1] for _ in range(runs))


def peak_gib() -> float:
    """This process's high-water mark, on Linux. Unlike getrusage's, it is not inherited from the parent."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 2**20


def alone(work: Callable[..., dict[str, float]], *arguments: Any) -> dict[str, float]:
    """Run in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def measured_align(mdata: MuData, **options: Any) -> dict[str, float]:
    scwigw.tl.align(scwigw.datasets.simulated_multiome(200, n_genes=2500), mode="cell")  # loads the compiled code
    seconds = timed(lambda: scwigw.tl.align(mdata, **options))[1]
    return {"seconds": seconds, "gib": peak_gib(), "accuracy": mdata.uns["wigw"]["metrics"]["accuracy"]}


def from_embeddings(n_source: int, n_target: int, mode: str, landmarks: bool = True) -> dict[str, float]:
    with mock.patch.object(coupling, "MOST_PAIRS", coupling.MOST_PAIRS if landmarks else np.inf):
        return measured_align(resampled_pbmc(n_source, n_target), mode=mode, use_rep=EMBEDDINGS)


def from_counts(path: Path, lazy: bool) -> dict[str, float]:
    mdata = scwigw.io.read(path, lazy=lazy)
    size = 0 if lazy else sum(part.nbytes for adata in mdata.mod.values() for part in (adata.X.data, adata.X.indices))
    return measured_align(mdata) | {"input_gib": size / 2**30}


def scanpy_and_muon(path: Path) -> dict[str, float]:
    import muon
    import scanpy as sc

    def embed(mdata: MuData) -> None:
        sc.pp.normalize_total(mdata["rna"], target_sum=1e4)
        sc.pp.log1p(mdata["rna"])
        sc.pp.highly_variable_genes(mdata["rna"], n_top_genes=2000)
        sc.pp.pca(mdata["rna"], 30)
        muon.atac.pp.tfidf(mdata["atac"])
        muon.atac.tl.lsi(mdata["atac"], n_comps=31)

    embed(scwigw.datasets.simulated_multiome(200, n_genes=2500))
    mdata = scwigw.io.read(path)
    return {"seconds": timed(lambda: embed(mdata))[1]}


def solver(_: Any) -> Iterator[Row]:
    pbmc = load(PBMC)
    sizes = pbmc["rna"].obs["cell_type"].value_counts()
    cells = scwigw.pp.split(pbmc, n_atlas=80, n_evaluation=1, classes=sizes.index[sizes > 80])[0]
    x, y = (Scaling.paper(cells[name].obsm[key])(cells[name].obsm[key]) for name, key in EMBEDDINGS.items())
    paper, slow = timed(lambda: scwigw.transport.wigw(x, y, method="paper", init="identity"))
    for init in ("identity", "search"):
        ratio = scwigw.transport.wigw(x, y, init=init).objective / paper.objective
        fast = best_time(lambda init=init: scwigw.transport.wigw(x, y, init=init))
        figure = f"{slow / fast:.0f} times faster ({fast:.3f} s against {slow:.0f} s); objective ratio {ratio:.2f}"
        yield f'`wigw`, 480 x 480, `init="{init}"`, against Algorithm 1 in NumPy', "300 times; 1.01", figure


def moscot(environments: Path | None) -> Iterator[Row]:
    if environments:
        pbmc = load(PBMC)
        seconds = best_time(lambda: scwigw.tl.align(pbmc, mode="cell", use_rep=EMBEDDINGS), 2)
        x, y = (pbmc[name].obsm[key] for name, key in EMBEDDINGS.items())
        labels, theirs = rivals.moscot(environments, x, y, labels_of(pbmc["rna"]), runs=2)
        scores = pbmc.uns["wigw"]["metrics"]["accuracy"], scwigw.metrics.accuracy(labels_of(pbmc["atac"]), labels)
        figure = f"{theirs / seconds:.0f} times faster ({seconds:.1f} s against {theirs:.0f} s); "
        figure += f"accuracy {scores[0]:.2f} against {scores[1]:.2f}"
        yield "`align`, cell mode, 2,407 PBMC cells, against moscot", "10 times; as accurate", figure


def _growth(small: dict[str, float], large: dict[str, float]) -> str:
    times = (
        f"{large['seconds'] / small['seconds']:.1f} times ({large['seconds']:.1f} s against {small['seconds']:.1f} s)"
    )
    return f"{times}; {large['gib']:.2f} GiB; accuracy {large['accuracy']:.2f}"


def embeddings(_: Any) -> Iterator[Row]:
    runs = [alone(from_embeddings, 10_000, cells, "prototype") for cells in (100_000, 1_000_000)]
    yield "prototype mode, 1,000,000 query cells against 100,000", "12 times; 3 GiB; 0.90", _growth(*runs)
    runs = [alone(from_embeddings, cells, cells, "cell") for cells in (10_000, 100_000)]
    yield "cell mode, 100,000 a side against 10,000", "12 times; 2 GiB; 0.90", _growth(*runs)
    full = alone(from_embeddings, 10_000, 10_000, "cell", False)
    figure = f"accuracy {runs[0]['accuracy']:.3f} against {full['accuracy']:.3f}; "
    figure += f"{runs[0]['seconds']:.1f} s against {full['seconds']:.1f} s"
    yield "landmarks against the full solve, 10,000 a side", "loses at most 0.01", figure


def counts(_: Any) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        write_counts(path := Path(folder, "counts.h5mu"), 12_000)
        ours, theirs = alone(from_counts, path, False), alone(scanpy_and_muon, path)
        figure = (
            f"{ours['seconds'] / theirs['seconds']:.2f} of their time "
            f"({ours['seconds']:.0f} s against {theirs['seconds']:.0f} s); "
            f"{ours['gib'] / ours['input_gib']:.1f} times the input ({ours['gib']:.2f} GiB); "
            f"accuracy {ours['accuracy']:.2f}"
        )
        yield "simulated counts, 12,000 cells, against scanpy's PCA and muon's LSI", "no slower; 3 times", figure
        write_counts(path, 12_000, copies=10)
        yield (
            "ten copies of those cells, from disk, against one",
            "12 times; 6 GiB",
            _growth(ours, alone(from_counts, path, True)),
        )


def kernel(_: Any) -> Iterator[Row]:
    """One pass, against its exponentials and its two products alone, each at NumPy's rate on all cores."""
    rng, n, dims, tasks = np.random.default_rng(0), 4000, 15, range(16)
    w, y, masses = rng.normal(size=(n, dims)), rng.normal(size=(n, dims)), np.full(n, 1 / n)
    scaler, square, block = (
        Scaler(y, masses, masses),
        rng.random((1000, 1000), np.float32),
        rng.random(10**6, np.float32),
    )
    with serial_blas():
        ours = best_time(lambda: scaler(w, np.zeros(n), 1), 20) / n**2
        exp = best_time(lambda: list(in_parallel(lambda _: np.exp(block)[0], tasks)), 20) / (len(tasks) * block.size)
        flop = best_time(lambda: list(in_parallel(lambda _: (square @ square)[0, 0], tasks))) / (len(tasks) * 2e9)
    figure = (
        f"{ours * 1e9:.2f} ns an entry: {exp / ours:.0%} of NumPy's float32 exp rate ({1e-9 / exp:.1f} G/s) and "
        f"{4 * dims * flop / ours:.0%} of its matrix-product rate ({1e-9 / flop:.0f} GFLOP/s), at once"
    )
    yield "one pass, 4,000 x 4,000 in 15 dimensions", "none", figure


def main() -> None:
    parts = {part.__name__: part for part in (solver, moscot, embeddings, counts, kernel)}
    arguments = parser(__doc__)
    arguments.add_argument("--environments", type=Path, help="the folder given to rivals/environments.sh")
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = arguments.parse_args()
    rows = [row for name in options.only for row in parts[name](options.environments)]
    publish(pd.DataFrame(rows, columns=["work", "target", "measured"]).set_index("work"), options.out / "speed.md")


if __name__ == "__main__":
    main()
