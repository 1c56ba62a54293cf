"""Files in, files out."""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata
from anndata import AnnData
from mudata import MuData

from .. import datasets, io, pp, tl
from .._atlas import Atlas
from .._genome import feature_intervals
from .._inputs import DEFAULT_LABEL_KEY, find_modality, require_column
from .._messages import log
from .._store import StoredResult, atomic
from ..io import read_labels, write_labels
from ..pl import render_report

#: Stores larger than this are read from disk in chunks.
LAZY_BYTES = 1_000_000_000
_FILES = ("aligned.h5mu", "labels.csv", "report.html")


def _check_writable(paths: list[Path], force: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; move it, or choose another --out.")
        if path.exists() and not force:
            raise FileExistsError(f"{path} is already there; pass --force to replace it, or choose another --out.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise PermissionError(f"{folder} is not a folder that can be written to; choose another --out.")


@dataclass(frozen=True)
class Outputs:
    folder: Path
    force: bool

    def __post_init__(self) -> None:
        _check_writable([self.folder / name for name in _FILES], self.force)

    def write(self, mdata: MuData, inputs: dict[str, str]) -> None:
        """No file is replaced until all three are written."""
        stored, page = StoredResult.of(mdata, "wigw"), render_report(mdata, inputs)
        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            aligned, labels, report = (stack.enter_context(atomic(self.folder / name)) for name in _FILES)
            stack.enter_context(anndata.settings.override(allow_write_nullable_strings=True))
            mdata.write_h5mu(aligned)
            write_labels(labels, stored.labels, stored.confidence)
            report.write_text(page, encoding="utf-8")
        log.info(f"Labelled {stored.query.n_obs:,} cells. Open {self.folder / 'report.html'}.")


@dataclass(frozen=True)
class Labelling:
    """Where the labels of the RNA cells come from."""

    key: str | None
    table: Path | None
    model: str | None

    def __post_init__(self) -> None:
        if self.model and (self.key or self.table):
            raise ValueError("--celltypist makes the labels; leave out --label-key and --labels.")

    def apply(self, mdata: MuData, path: Path) -> str:
        """Put the labels on the RNA cells, and return their column."""
        if (rna := find_modality(mdata, "rna")) is None:
            raise ValueError(
                f"{path.name} has no RNA cells to take labels from; give labelled ones as --reference or --atlas."
            )
        key = "celltypist" if self.model else (self.key or DEFAULT_LABEL_KEY).replace("/", "_")
        if self.model:
            pp.annotate(mdata, self.model, key_added=key)
        elif self.table:
            mdata[rna].obs[key] = read_labels(self.table, mdata[rna].obs_names, self.key)
        try:
            require_column(mdata, rna, key)
        except ValueError as error:
            raise ValueError(
                f"{path.name}: {error} Choose labels with --label-key, --labels or --celltypist."
            ) from None
        return key


def _read(path: Path, single: str, qc: bool) -> MuData:
    """An AnnData becomes a MuData: of its two kinds of features, of its peaks, or else of the modality `single`."""
    size = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
    data = io.read(path, lazy=size > LAZY_BYTES and not qc)
    if isinstance(data, AnnData):
        peaks = (feature_intervals(data.var[[]])["chrom"] != "").to_numpy()
        if {"Gene Expression", "Peaks"} <= set(data.var.get("feature_types", [])):
            kinds = data.var["feature_types"]
            data = MuData({"rna": data[:, kinds == "Gene Expression"].copy(), "atac": data[:, kinds == "Peaks"].copy()})
        else:
            data = MuData({"atac" if peaks.sum() > len(peaks) / 2 else single: data})
    if qc:
        pp.qc(data)
    return data


def align(
    path: Path,
    outputs: Outputs,
    labelling: Labelling,
    *,
    reference: Path | None,
    atlas: Path | None,
    qc: bool,
    **options: Any,
) -> None:
    named = {
        "input": path,
        "reference": reference,
        "atlas": atlas,
        "labels": labelling.table,
        "genes": options["genes"],
    }
    for given in filter(None, named.values()):
        if not given.exists():
            raise FileNotFoundError(f"There is no file or folder {given}; check the path.")
    fitted = atlas and Atlas.load(atlas)
    mdata = _read(path, "atac" if reference or atlas else "rna", qc)
    if find_modality(mdata, "atac") is None:
        raise ValueError(f"{path.name} has no ATAC cells to label: it needs peaks, or a modality named 'atac'.")
    if reference:
        labelled = _read(reference, "rna", qc=False)
        key = labelling.apply(labelled, reference)
        # With genes or geometry as the only evidence, the reference's own peaks have no part to play.
        if options["prior"] in ("genes", None):
            rna = labelled[str(find_modality(labelled, "rna"))]
            rna.obs[key] = require_column(labelled, find_modality(labelled, "rna"), key)
            labelled = rna
        fitted = Atlas.fit(labelled, key, use_rep=options["use_rep"], random_state=options["random_state"])
    if fitted:
        tl.align(mdata, source=None, atlas=fitted, **options)
    else:
        tl.align(mdata, labelling.apply(mdata, path), **options)
    inputs = {role: given.absolute().name for role, given in named.items() if given}
    outputs.write(mdata, inputs | ({"CellTypist model": Path(labelling.model).name} if labelling.model else {}))


def build_atlas(path: Path, out: Path, labelling: Labelling, *, qc: bool, force: bool, **options: Any) -> None:
    _check_writable([out], force)
    mdata = _read(path, "rna", qc)
    atlas = Atlas.fit(mdata, labelling.apply(mdata, path), **options)
    out.parent.mkdir(parents=True, exist_ok=True)
    atlas.save(out)
    log.info(f"Wrote {out}: {atlas}.")


def demo(outputs: Outputs) -> None:
    log.info("The demo's data are simulated.")
    mdata = datasets.simulated_multiome()
    tl.align(mdata)
    outputs.write(mdata, {"input": "a simulated multiome"})
