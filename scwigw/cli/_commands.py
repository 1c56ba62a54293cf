"""Files in, files out."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .. import datasets, io, pp, tl
from .._atlas import Atlas
from .._files import check_writable
from .._genome import fetch_gencode, genome_build, holds_both_modalities, holds_regions, modality_masks, read_genes
from .._inputs import find_modality, multimodal
from .._messages import log
from .._store import StoredResult
from ..io import (
    check_readable,
    fragments_in,
    opened_fragments,
    read_corrections,
    sample_names,
)
from ._atlases import suggest_if_cached
from ._labelling import Labelling
from ._outputs import Outputs
from ._references import atlas_of, has_labelled_rna, is_name, result_file
from ._samples import joined_on_disk

#: Stores larger than this are read from disk in chunks.
LAZY_BYTES = 1_000_000_000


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


def _joined(paths: dict[str, Path], qc: bool, stack: ExitStack) -> AnnData:
    """Fragments files among the samples are counted on one set of peaks."""
    fragments = {name: found for name, path in paths.items() if (found := fragments_in(path))}
    with opened_fragments(fragments) as counters:
        readers = {
            name: partial(_read_sample, counters.get(name, partial(_open, path, qc)), path, qc)
            for name, path in paths.items()
        }
        return stack.enter_context(joined_on_disk(readers, "sample"))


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
    by_name = reference is not None and is_name(reference, outputs.folder)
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
    # What is wrong with the genes should show before the input is read. A build keeps its name, for the record.
    if build := genome_build(genes):
        fetch_gencode(build)
    elif genes:
        options["genes"] = read_genes(genes)
    if organ or without_rna:
        fitted: Atlas | None = datasets.atlas(datasets.BODY, organ=organ)
    elif reference:
        fitted = atlas_of(reference, partial(_read, single="rna", qc=False), labelling, options, by_name=by_name)
    else:
        fitted = Atlas.load(atlas) if atlas else None
    with ExitStack() as stack:
        if len(paths) == 1:
            mdata = _read(paths[0], "atac" if fitted else "rna", qc)
            if _is_aggregated(_query_of(mdata, paths[0]).obs):
                options["batch_key"] = options["batch_key"] or "sample"
        else:
            mdata = multimodal({"atac": _joined(dict(zip(names, paths, strict=True)), qc, stack)})
            options["batch_key"] = options["batch_key"] or "sample"
        if not (fitted or labelling.is_given or has_labelled_rna(mdata)):
            fitted = datasets.atlas(datasets.BODY)
        if fitted:
            tl.align(mdata, source=None, atlas=fitted, **options)
        else:
            tl.align(mdata, labelling.apply(mdata, paths[0], or_atac=False), **options)
        suggest_if_cached(mdata, options["genes"])
        chosen = named | {"genes": genes, "CellTypist model": labelling.model}
        title = ", ".join(names) if len(names) <= 4 else f"{len(names)} samples"
        outputs.write(
            mdata, {"input": title} | {role: Path(given).absolute().name for role, given in chosen.items() if given}
        )


def build_atlas(path: Path, out: Path, labelling: Labelling, *, qc: bool, force: bool, **options: Any) -> None:
    check_writable([out], force)
    atlas = atlas_of(path, partial(_read, single="rna", qc=qc), labelling, options, by_name=False, alone=True)
    out.parent.mkdir(parents=True, exist_ok=True)
    atlas.save(out)
    log.info(f"Wrote {out}: {atlas}.")


def _result_in(folder: Path) -> AnnData | MuData:
    if (path := result_file(folder)) is None:
        raise FileNotFoundError(f"There is no result in {folder}; name the folder that scwigw align wrote.")
    return io.read(path, lazy=True)


def export(result: Path, out: Path, **options: Any) -> None:
    io.export(io.read(result, lazy=True) if result.suffix in (".h5mu", ".h5ad") else _result_in(result), out, **options)


def relabel(folder: Path, table: Path | None, groupby: str | None) -> None:
    """Without a `table`, the first labels come back."""
    mdata, outputs = _result_in(folder), Outputs(folder, force=True)
    stored, labels = StoredResult.of(mdata, "wigw"), None
    if table is not None:
        labels, groupby = read_corrections(table, stored.query.obs, stored.samples, groupby)
    tl.relabel(mdata, labels, groupby=groupby)
    outputs.write(mdata, {})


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
