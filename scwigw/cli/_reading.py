"""From the paths on the command line to one MuData."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .. import io, pp
from .._genome import holds_both_modalities, holds_expression, holds_regions, modality_masks
from .._inputs import find_modality, multimodal
from ..io import fragments_in, opened_fragments
from ._h5mu import ResultFile
from ._samples import join_on_disk

Out = TypeVar("Out")


@dataclass(frozen=True)
class Reader:
    qc: bool
    #: Stores of more bytes stay on disk.
    most_bytes: int

    def reference(self, path: Path) -> MuData:
        return self._as_mudata(self._open(path), "rna")

    def inputs(self, paths: Mapping[str, Path], file: ResultFile) -> MuData:
        """Its counts start on their way to the `file`. Fragments files are counted on one set of peaks."""
        if len(paths) == 1:
            file.start(mdata := self._as_mudata(self._open(*paths.values())))
            return mdata
        fragments = {name: found for name, path in paths.items() if (found := fragments_in(path))}
        with opened_fragments(fragments) as counters:
            readers = {
                name: partial(self._sample, counters.get(name, partial(self._open, path)), path)
                for name, path in paths.items()
            }
            return join_on_disk(readers, "sample", file)

    def _open(self, path: Path) -> AnnData | MuData:
        size = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
        return io.read(path, lazy=size > self.most_bytes and not self.qc)

    def _as_mudata(self, data: AnnData | MuData, single: str | None = None) -> MuData:
        """An AnnData becomes one: of its two kinds of features, of its peaks, or else of the modality `single`.

        Without that, genes are taken for RNA or for gene activity as `tl.align` takes them.
        """
        if isinstance(data, AnnData):
            if len(masks := modality_masks(data.var)) == 2:
                data = multimodal({name: data[:, mask].copy() for name, mask in masks.items()})
            elif holds_regions(data.var):
                data = multimodal({"atac": data})
            else:
                data = multimodal({single or ("rna" if holds_expression(data) else "atac"): data})
        return _passing_qc(data) if self.qc else data

    def _sample(self, read: Callable[[], AnnData | MuData], path: Path) -> dict[str, AnnData]:
        data = read()
        # Making a MuData of millions of tiles takes longer than reading them.
        if isinstance(data, AnnData) and not (self.qc or holds_both_modalities(data)):
            return {"atac": data}
        mdata = self._as_mudata(data, "atac")
        if (atac := find_modality(mdata, "atac")) is None:
            raise ValueError(f"{path.name} has no ATAC cells to label: it needs peaks, or a modality named 'atac'.")
        rna = find_modality(mdata, "rna")
        return {"atac": mdata[atac]} | ({"rna": mdata[rna]} if rna else {})


def read_beside(
    work: Callable[[], Out], paths: Mapping[str, Path], reader: Reader, file: ResultFile
) -> tuple[MuData, Out]:
    """The inputs, and the result of some `work` that leaves a core free. Its errors come first."""
    if any(map(fragments_in, paths.values())):  # they take both cores, and too long for an error to wait
        done = work()
        return reader.inputs(paths, file), done
    if len(paths) == 1:  # each of the thousands of chunks of Cell Ranger's matrix would wait for this import
        import_module("sklearn.cluster")
    # Two threads that both change the filters of warnings could leave one in place.
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as beside:
        reading = beside.submit(reader.inputs, paths, file)
        try:
            done = work()
            for library in ("sklearn.cluster", "bioframe", "scwigw.pl"):  # needed later, when both cores are busy
                import_module(library)
            return reading.result(), done
        except BaseException:
            file.stop()
            raise


def _passing_qc(mdata: MuData) -> MuData:
    failed = pp.qc(mdata, subset=False)["failed"]
    if not (passed := mdata.obs.pop("qc_pass").to_numpy()).any():
        raise ValueError(
            f"No cell passes quality control (most fail {failed.idxmax()}). Leave out --qc, or filter in Python with "
            "scwigw.pp.qc, whose thresholds can be set."
        )
    return mdata if passed.all() else mdata[passed].copy()


def query_of(mdata: MuData, path: Path) -> AnnData:
    if (name := find_modality(mdata, "atac") or find_modality(mdata, "rna")) is None:
        raise ValueError(f"{path.name} has no cells to label: it needs peaks, or a modality named 'atac' or 'rna'.")
    return mdata[name]


def is_aggregated(obs: pd.DataFrame) -> bool:
    """Whether the samples are those of Cell Ranger's barcode suffixes."""
    if "sample" not in obs or not 1 < obs["sample"].nunique() <= len(obs) // 5:
        return False
    suffixes = obs.index.to_series().str.extract(r"^[ACGT]+-(\d+)$", expand=False)
    return bool(np.array_equal(pd.factorize(suffixes)[0], pd.factorize(obs["sample"])[0]))
