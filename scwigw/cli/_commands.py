"""Files in, files out."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import datasets, io, tl
from .._atlas import Atlas
from .._files import check_writable, readable
from .._genome import fetch_gencode, genome_build, read_genes
from .._inputs import multimodal
from .._messages import log
from .._store import StoredResult
from ..io import (
    check_readable,
    fragments_in,
    read_corrections,
    sample_names,
)
from ._atlases import suggest_if_cached
from ._labelling import Labelling
from ._outputs import Outputs
from ._reading import Reader, is_aggregated, query_of, read_beside
from ._references import atlas_of, is_name, result_file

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
            return datasets.atlas(datasets.BODY, organ=organ)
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
