"""Files in, files out."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .. import datasets, io, tl
from .._atlas.atlas import Atlas
from .._data.gene_files import BUILDS, fetch_gencode, genome_build, read_genes
from .._data.objects import FEWEST_CELLS, multimodal
from .._labelling.evidence import NOVEL
from .._result.stored import StoredResult
from .._utils.downloads import cache_folder
from .._utils.messages import listed, log
from .._utils.opening import readable
from .._utils.writing import check_writable
from ..datasets._atlases import BODY, SYNONYMS, cached_body, organs
from ..io._folders import sample_names
from ..io._label_tables import read_corrections
from ..io._result_folder import Outputs
from ..io._stores import check_readable, fragments_in
from ..io._study import Reader, is_aggregated, query_of, read_beside
from ._references import Labelling, atlas_of, is_name, result_file

#: Stores larger than this are read from disk in chunks.
LAZY_BYTES = 1_000_000_000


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
    by_name = reference is not None and is_name(reference, outputs.folder, paths)
    for path in paths:
        check_readable(path)
    for given in filter(None, [atlas, labelling.table, None if by_name else reference]):
        if not given.exists():
            raise FileNotFoundError(f"There is no file or folder {given}; check the path.")
    are_fragments = all(map(fragments_in, paths))
    if labelling.is_given and not (reference or atlas) and are_fragments:
        raise ValueError("These inputs have no RNA cells of their own to label; give those as --reference.")
    names = sample_names(paths)
    # What is wrong with the genes should show before the input is read. A build keeps its name, for the record.
    if build := genome_build(genes):
        fetch_gencode(build)
    elif genes:
        options["genes"] = read_genes(genes)

    def fit() -> Atlas | None:
        # Fragments take long to count, and bring no RNA. A failed download of their atlas must show first.
        if organ or (are_fragments and not (reference or atlas)):
            return datasets.atlas(BODY, organ=organ)
        if reference:
            return atlas_of(reference, Reader(False, LAZY_BYTES).reference, labelling, options, by_name=by_name)
        return Atlas.load(atlas) if atlas else None

    with outputs.drafted() as draft:
        inputs = dict(zip(names, paths, strict=True))
        mdata, fitted = read_beside(fit, inputs, Reader(qc, LAZY_BYTES), draft.file)
        if len(paths) > 1 or is_aggregated(query_of(mdata, paths[0]).obs):
            options["batch_key"] = options["batch_key"] or "sample"
        label_key = labelling.apply(mdata, paths[0], or_atac=False) if labelling.is_given and not fitted else None
        tl.align(mdata, label_key, atlas=fitted, **options)
        suggest_if_cached(mdata, options["genes"])
        chosen = named | {"genes": genes, "CellTypist model": labelling.model}
        title = ", ".join(names) if len(names) <= 4 else f"{len(names)} samples"
        draft.write(
            mdata,
            {"input": title} | {role: readable(Path(given).absolute().name) for role, given in chosen.items() if given},
        )


def build_atlas(path: Path, out: Path, labelling: Labelling, *, qc: bool, force: bool, **options: Any) -> None:
    check_writable([out], force)
    atlas = atlas_of(path, Reader(qc, LAZY_BYTES).reference, labelling, options, by_name=False, alone=True)
    out.parent.mkdir(parents=True, exist_ok=True)
    atlas.save(out)
    log.info(f"Wrote {out}: {atlas}.")


def _result_in(folder: Path) -> Path:
    if (path := result_file(folder)) is None:
        raise FileNotFoundError(f"There is no result in {folder}; name the folder that scwigw align wrote.")
    return path


def export(result: Path, out: Path, **options: Any) -> None:
    io.export(io.read(result if result.suffix in (".h5mu", ".h5ad") else _result_in(result), lazy=True), out, **options)


def relabel(folder: Path, table: Path | None, groupby: str | None) -> None:
    """Without a `table`, the first labels come back."""
    path = _result_in(folder)
    with Outputs(folder, force=True).drafted() as draft:
        mdata = io.read(path, lazy=True)
        stored = StoredResult.of(mdata, "wigw")
        labels = None
        if table is not None:
            obs = stored.of_all_cells(lambda side: side.query.obs)
            samples = None if stored.samples is None else obs.get(stored.samples.name, stored.samples)
            labels, groupby = read_corrections(table, obs, samples, groupby)
        draft.file.start(mdata)
        tl.relabel(mdata, labels, groupby=groupby)
        draft.write(mdata, {})


def demo(outputs: Outputs) -> None:
    log.info("The demo's data are simulated.")
    cells = datasets.simulated_multiome(2400, n_genes=600, n_peaks=1800, n_classes=6)
    # As in a lab: other cells, in other proportions.
    rna = cells["rna"][:1200].copy()
    atac = cells["atac"][1200:]
    atac = atac[(atac.obs["cell_type"] != "Type 1") | (np.arange(atac.n_obs) % 3 == 0)].copy()
    mdata = multimodal({"rna": rna, "atac": atac})
    mdata.uns.update(cells.uns)
    tl.align(mdata)
    with outputs.drafted() as draft:
        draft.write(mdata, {"input": "a simulated sample"})


def list_atlases() -> None:
    table = pd.DataFrame({"organ": organs()})
    table["also called"] = [", ".join(SYNONYMS.get(organ, ())) for organ in table["organ"]]
    print(f"{BODY}: human and mouse, pooled from many studies. It is the default; --organ names its organ.\n")
    _print_table(table)
    print("\nThe atlases of single studies, for --reference:\n")
    _print_table(datasets.atlases().reset_index())


def _print_table(table: pd.DataFrame) -> None:
    widths = [max(len(name), column.str.len().max()) for name, column in table.items()]
    for row in (table.columns, *table.to_numpy()):
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        # A Windows pipe cannot take every author's name.
        print(line.encode(sys.stdout.encoding or "utf-8", "replace").decode(sys.stdout.encoding or "utf-8"))


def fetch(names: list[str] | None, builds: list[str] | None) -> None:
    if unknown := [build for build in builds or () if not genome_build(build)]:
        raise ValueError(f"There is no genome build {listed(unknown)} to fetch; name one of {listed(BUILDS)}.")
    cache_folder().mkdir(parents=True, exist_ok=True)
    if not os.access(cache_folder(), os.W_OK):
        raise PermissionError(f"{cache_folder()} cannot be written to; name another folder in SCWIGW_CACHE.")
    for name in names or [BODY]:
        datasets.atlas(name)
    for build in builds or BUILDS:
        read_genes(build)
    log.info(f"The cache is in {cache_folder()}. On another machine, name a copy of it in SCWIGW_CACHE.")


def suggest_if_cached(mdata: MuData, genes: Any) -> None:
    """A name for novel cells is a help, and no reason to fetch the atlas or to lose the run."""
    stored = StoredResult.of(mdata, "wigw")
    if stored.record.organ or not len(stored.record.group_fits) or (stored.novelty > NOVEL).sum() < FEWEST_CELLS:
        return
    if cached_body() is None:
        log.info("The body atlas may have names for the novel cells: run `scwigw atlas fetch`, and align again.")
        return
    try:
        tl.suggest(mdata, genes=genes)
    except (OSError, ValueError) as error:
        log.info(f"The body atlas could not name the novel cells: {error}")
