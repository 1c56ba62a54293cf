"""Files in, files out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .. import datasets, io, pp, tl
from .._atlas import Atlas
from .._genome import genome_build, holds_both_modalities, holds_regions, modality_masks, read_genes
from .._inputs import DEFAULT_LABEL_KEY, find_column, find_modality, multimodal, require_column
from .._messages import log
from ..io import check_readable, files_of_samples, fragments_in, opened_fragments, read_labels, sample_names
from ._atlases import suggest_if_cached
from ._outputs import Outputs, check_writable
from ._samples import join_on_disk

#: Stores larger than this are read from disk in chunks.
LAZY_BYTES = 1_000_000_000


@dataclass(frozen=True)
class Labelling:
    """Where the labels of the RNA cells come from."""

    keys: list[str] | None
    table: Path | None
    model: str | None
    #: Whether CellTypist's own types are kept, and not mapped to six PBMC types.
    keep_types: bool

    def __post_init__(self) -> None:
        if self.model and (self.keys or self.table):
            raise ValueError("--celltypist makes the labels; leave out --label-key and --labels.")
        if self.keep_types and not self.model:
            raise ValueError("--keep-types is about CellTypist's types; add --celltypist, or leave it out.")

    @property
    def is_given(self) -> bool:
        return bool(self.keys or self.table or self.model)

    def apply(self, mdata: MuData, path: Path, remedy: str = "give a file of labelled RNA cells") -> list[str]:
        """Put the labels on the RNA cells, and return their columns."""
        if (rna := find_modality(mdata, "rna")) is None:
            raise ValueError(f"{path.name} has no RNA cells to take labels from; {remedy}.")
        if self.model:
            pp.annotate(mdata, self.model, label_map=None if self.keep_types else "pbmc", key_added="celltypist")
            return ["celltypist"]
        given: list[Any] = self.keys or [None]
        keys = [(key or DEFAULT_LABEL_KEY).replace("/", "_") for key in given]
        for key, name in zip(keys, given, strict=True):
            if self.table:
                mdata[rna].obs[key] = read_labels(self.table, mdata[rna].obs_names, name)
                continue
            # A "/" cannot be saved, so a file of ours has the column under its other name.
            held = name if name and find_column(mdata, rna, key) is None else key
            try:
                mdata[rna].obs[key] = require_column(mdata, rna, held)
            except ValueError as error:
                raise ValueError(
                    f"{path.name}: {error} Choose labels with --label-key, --labels or --celltypist."
                ) from None
        return keys


def _open(path: Path, qc: bool) -> AnnData | MuData:
    size = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
    return io.read(path, lazy=size > LAZY_BYTES and not qc)


def _as_mudata(data: AnnData | MuData, single: str, qc: bool) -> MuData:
    """An AnnData becomes a MuData: of its two kinds of features, of its peaks, or else of the modality `single`."""
    if isinstance(data, AnnData):
        if len(masks := modality_masks(data.var)) == 2:
            data = multimodal({name: data[:, mask].copy() for name, mask in masks.items()})
        else:
            data = multimodal({"atac" if holds_regions(data.var) else single: data})
    return _passing_qc(data) if qc else data


def _passing_qc(mdata: MuData) -> MuData:
    failed = pp.qc(mdata, subset=False)["failed"]
    if not (passed := mdata.obs.pop("qc_pass").to_numpy()).any():
        raise ValueError(
            f"No cell passes quality control (most fail {failed.idxmax()}). Leave out --qc, or filter in Python with "
            "scwigw.pp.qc, whose thresholds can be set."
        )
    return mdata if passed.all() else mdata[passed].copy()


def _read(path: Path, single: str, qc: bool) -> MuData:
    return _as_mudata(_open(path, qc), single, qc)


def _query_of(mdata: MuData, path: Path) -> AnnData:
    if (name := find_modality(mdata, "atac")) is None:
        raise ValueError(f"{path.name} has no ATAC cells to label: it needs peaks, or a modality named 'atac'.")
    return mdata[name]


def _joined(paths: dict[str, Path], qc: bool, file: h5py.File) -> AnnData:
    """Fragments files among the samples are counted on one set of peaks."""
    fragments = {name: found for name, path in paths.items() if (found := fragments_in(path))}
    with opened_fragments(fragments) as counters:
        readers = {
            name: partial(_read_sample, counters.get(name, partial(_open, path, qc)), path, qc)
            for name, path in paths.items()
        }
        study = join_on_disk(readers, "sample", file)
    study.uns.update({"files": files_of_samples(fragments)} if fragments else {})
    return study


def _read_sample(read: Callable[[], AnnData | MuData], path: Path, qc: bool) -> AnnData:
    data = read()
    # Making a MuData of millions of tiles takes longer than reading them.
    if isinstance(data, AnnData) and not (qc or holds_both_modalities(data)):
        return data
    return _query_of(_as_mudata(data, "atac", qc), path)


def _is_aggregated(obs: pd.DataFrame) -> bool:
    """Whether the samples are those of Cell Ranger's barcode suffixes."""
    if "sample" not in obs or not 1 < obs["sample"].nunique() <= len(obs) // 5:
        return False
    suffixes = obs.index.to_series().str.extract(r"^[ACGT]+-(\d+)$", expand=False)
    return bool(np.array_equal(pd.factorize(suffixes)[0], pd.factorize(obs["sample"])[0]))


def _has_labelled_rna(mdata: MuData) -> bool:
    rna = find_modality(mdata, "rna")
    return rna is not None and find_column(mdata, rna, DEFAULT_LABEL_KEY) is not None


def _is_table(path: Path) -> bool:
    return path.is_file() and Path(path.name.lower().removesuffix(".gz")).suffix in (".csv", ".tsv", ".txt", ".tab")


def _is_name(reference: Path, out: Path) -> bool:
    """Of a ready atlas. A file or folder of that name wins, unless it is the output of an earlier run."""
    plain = not reference.suffix and len(reference.parts) == 1
    return plain and (not reference.exists() or reference.resolve() == out.resolve())


def _without_cells(reference: Path, labelling: Labelling, *, by_name: bool) -> Atlas:
    if labelling.is_given:
        raise ValueError(f"{reference} names its own cell types; leave out --label-key, --labels and --celltypist.")
    return datasets.atlas(str(reference)) if by_name else Atlas.from_profiles(reference)


def _atlas_of(path: Path, labelling: Labelling, options: dict[str, Any], *, by_name: bool) -> Atlas:
    if by_name or _is_table(path):
        return _without_cells(path, labelling, by_name=by_name)
    mdata = _read(path, "rna", qc=False)
    keys = labelling.apply(mdata, path)
    # With genes or geometry as the only evidence, the reference's own peaks have no part to play.
    cells = mdata[str(find_modality(mdata, "rna"))] if options["prior"] in ("genes", None) else mdata
    batch_key = options["batch_key"] if options["batch_key"] in mdata[str(find_modality(mdata, "rna"))].obs else None
    return Atlas.fit(cells, keys, batch_key=batch_key, use_rep=options["use_rep"], random_state=options["random_state"])


def align(
    paths: list[Path],
    outputs: Outputs,
    labelling: Labelling,
    *,
    organ: str | None,
    reference: Path | None,
    atlas: Path | None,
    qc: bool,
    **options: Any,
) -> None:
    genes = options["genes"]
    named = {"reference": reference, "atlas": atlas, "labels": labelling.table}
    by_name = reference is not None and _is_name(reference, outputs.folder)
    for path in paths:
        check_readable(path)
    for given in filter(None, [atlas, labelling.table, None if by_name else reference]):
        if not given.exists():
            raise FileNotFoundError(f"There is no file or folder {given}; check the path.")
    # Fragments and several inputs bring no RNA, so it is known before they are read that the body is their reference.
    without_rna = not (reference or atlas) and (len(paths) > 1 or fragments_in(paths[0]))
    if without_rna and labelling.is_given:
        raise ValueError("These inputs have no RNA cells of their own to label; give those as --reference.")
    names = sample_names(paths)
    if genes:
        table = read_genes(genes)
        options["genes"] = genes if genome_build(genes) else table
    if organ or without_rna:
        fitted: Atlas | None = datasets.atlas(datasets.BODY, organ=organ)
    elif reference:
        fitted = _atlas_of(reference, labelling, options, by_name=by_name)
    else:
        fitted = Atlas.load(atlas) if atlas else None
    with TemporaryFile() as scratch, h5py.File(scratch, "w") as file:
        if len(paths) == 1:
            mdata = _read(paths[0], "atac" if fitted else "rna", qc)
            if _is_aggregated(_query_of(mdata, paths[0]).obs):
                options["batch_key"] = options["batch_key"] or "sample"
        else:
            mdata = multimodal({"atac": _joined(dict(zip(names, paths, strict=True)), qc, file)})
            options["batch_key"] = options["batch_key"] or "sample"
        if not (fitted or labelling.is_given or _has_labelled_rna(mdata)):
            fitted = datasets.atlas(datasets.BODY)
        if fitted:
            tl.align(mdata, source=None, atlas=fitted, **options)
        else:
            tl.align(mdata, labelling.apply(mdata, paths[0], "give labelled ones as --reference or --atlas"), **options)
        suggest_if_cached(mdata, options["genes"])
        chosen = named | {"genes": genes, "CellTypist model": labelling.model}
        title = ", ".join(names) if len(names) <= 4 else f"{len(names)} samples"
        outputs.write(
            mdata, {"input": title} | {role: Path(given).absolute().name for role, given in chosen.items() if given}
        )


def build_atlas(path: Path, out: Path, labelling: Labelling, *, qc: bool, force: bool, **options: Any) -> None:
    check_writable([out], force)
    if _is_table(path):
        atlas = _without_cells(path, labelling, by_name=False)
    else:
        mdata = _read(path, "rna", qc)
        atlas = Atlas.fit(mdata, labelling.apply(mdata, path), **options)
    out.parent.mkdir(parents=True, exist_ok=True)
    atlas.save(out)
    log.info(f"Wrote {out}: {atlas}.")


def demo(outputs: Outputs) -> None:
    log.info("The demo's data are simulated.")
    cells = datasets.simulated_multiome(2400, n_genes=600, n_peaks=1800, n_classes=8)
    # As in a lab: other cells, in other proportions, with one type that the reference lacks.
    rna, atac = cells["rna"][:1200], cells["atac"][1200:]
    rna = rna[~rna.obs["cell_type"].isin(["Type 7", "Type 8"])].copy()
    atac = atac[(atac.obs["cell_type"] != "Type 1") | (np.arange(atac.n_obs) % 3 == 0)].copy()
    atac.obs["cell_type"] = atac.obs["cell_type"].astype(str).replace("Type 8", "Type 7").astype("category")
    mdata = multimodal({"rna": rna, "atac": atac})
    mdata.uns.update(cells.uns)
    tl.align(mdata)
    outputs.write(mdata, {"input": "a simulated sample"})
