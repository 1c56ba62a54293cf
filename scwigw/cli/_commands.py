"""The commands: their options, and then calls of the package. That is imported late, so `--help` answers at once."""

import atexit
import gc
import os
import sys
import warnings
from enum import StrEnum
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

import scwigw

from .._utils.downloads import cache_folder
from .._utils.messages import DoubtWarning, listed, log, option, settings
from .._utils.writing import check_writable, spare_inputs

#: Stores larger than this are read from disk in chunks.
LAZY_BYTES = 1_000_000_000

app = typer.Typer(
    help="Give each ATAC cell its cell type, with an honest confidence.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
atlas_app = typer.Typer(help="List, fetch or make references.", rich_markup_mode=None)
app.add_typer(atlas_app, name="atlas")


class Mode(StrEnum):
    prototype = "prototype"
    cell = "cell"


class Prior(StrEnum):
    auto = "auto"
    genes = "genes"
    pairs = "pairs"
    none = "none"


def _flag(kind: Any, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, metavar=kind, **more)


Out = Annotated[Path, _flag("DIR", "Folder for aligned.h5mu, labels.csv, composition.csv and report.html.")]
LabelKey = Annotated[
    list[str] | None,
    _flag(
        "KEY",
        "Column of labels; by default cell_type. Repeat it for levels, from coarse to fine.",
    ),
]
GeneKey = Annotated[str | None, _flag("KEY", "Column of the genes in --markers, if its title does not say so.")]
MarkerFile = Annotated[Path | None, _flag("FILE", "A table or a GMT file of each cell type's marker genes.")]
PeakSets = Annotated[
    Path | None, _flag("PATH", "A folder with a BED file for each cell type, or a table of peaks by types.")
]
KeepTypes = Annotated[
    bool, _flag(None, "Keep the CellTypist model's own types, and not six PBMC types.", "--keep-types")
]
LabelTable = Annotated[Path | None, _flag("TABLE", "CSV or TSV file with the barcodes and labels of the RNA cells.")]
CellTypist = Annotated[
    str | None,
    _flag(
        "MODEL",
        "Label the RNA cells with this CellTypist model, a name or a file. It is a pickle: use one you trust.",
    ),
]
UseRep = Annotated[
    list[str] | None, _flag("MODALITY=KEY", "Start from an embedding, as in rna=X_pca. May be repeated.")
]
Qc = Annotated[bool, _flag(None, "First drop the input's cells that fail the paper's quality filter.", "--qc")]
Seed = Annotated[int, _flag("N", "Random seed.")]
Force = Annotated[bool, _flag(None, "Replace files that are already there.", "--force")]
Quiet = Annotated[bool, _flag(None, "Print warnings and errors only.", "--quiet", "-q")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"scwigw {version('scwigw')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, _flag(None, "Print the version.", "--version", callback=_print_version, is_eager=True)] = False,
) -> None:
    pass


@app.command()
def align(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="For each sample: h5mu, h5ad, zarr, Cell Ranger output or fragments."),
    ],
    out: Out = Path("scwigw_result"),
    organ: Annotated[str | None, _flag("NAME", "Its organ in the body atlas. By default it is found.")] = None,
    reference: Annotated[
        list[Path] | None,
        _flag(
            "NAME|FILE",
            "An atlas from `scwigw atlas list` or `build`, labelled cells, an earlier result, or a CSV of means. If it "
            "is repeated, each names the cells that those before it left novel.",
        ),
    ] = None,
    markers: MarkerFile = None,
    gene_key: GeneKey = None,
    peak_sets: PeakSets = None,
    atlas: Annotated[Path | None, _flag("FILE", "A file from `scwigw atlas build`.")] = None,
    celltypist: CellTypist = None,
    keep_types: KeepTypes = False,
    label_key: LabelKey = None,
    labels: LabelTable = None,
    genes: Annotated[
        str | None,
        _flag("BUILD|FILE", "hg38, hg19, mm10, mm39, or a GTF, GFF or BED file. By default the genome is found."),
    ] = None,
    batch_key: Annotated[str | None, _flag("KEY", "Column of the samples inside INPUT.")] = None,
    prior: Annotated[
        Prior, _flag(None, "The evidence; 'pairs' says that equal barcodes are the same cell.")
    ] = Prior.auto,
    mode: Annotated[Mode, _flag(None, "Couple cell type means, or single cells.")] = Mode.prototype,
    min_confidence: Annotated[float | None, _flag("P", "Label cells below this confidence 'Unknown'.")] = None,
    use_rep: UseRep = None,
    qc: Qc = False,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Label the cells of INPUT: a multiome, ATAC or RNA.

    The labels come from --markers, --peak-sets and --reference, in that order; from --atlas; from INPUT's own labelled
    RNA cells; or else from the body atlas.
    A multiome without labels is labelled from both its assays.

    Example: scwigw align outs/
    """
    settings.quiet = quiet
    from ..io._result_folder import result_draft
    from ._inputs import Sources, suggest_if_cached
    from ._references import Labelling, References

    labelling = Labelling(label_key, labels, celltypist, keep_types)
    references = References(reference or [], labelling, markers, gene_key, peak_sets, atlas, organ)
    sources = Sources(paths, out, references, genes)
    options: dict[str, Any] = {
        "batch_key": batch_key,
        "prior": None if prior is Prior.none else prior.value,
        "use_rep": _embeddings(use_rep),
        "random_state": seed,
    }
    with result_draft(out, force, sources.files) as draft:
        mdata, found = sources.read(draft, options, qc=qc, lazy_bytes=LAZY_BYTES)
        scwigw.tl.align(mdata, mode=mode.value, min_confidence=min_confidence, **options | found)
        suggest_if_cached(mdata, found["genes"])
        sources.note_in(mdata)
        draft.write(mdata)
    _tell_verdict(mdata, out)


@app.command()
def relabel(
    folder: Annotated[Path, typer.Argument(metavar="RESULT", help="The folder that `scwigw align` wrote.")],
    table: Annotated[
        Path | None, typer.Argument(metavar="TABLE", help="Groups and their labels, or an edited labels.csv.")
    ] = None,
    groupby: Annotated[
        str | None, _flag("KEY", "The column of the groups; by default the one that TABLE's header names.")
    ] = None,
    undo: Annotated[bool, _flag(None, "Bring all first labels back.", "--undo")] = False,
    quiet: Quiet = False,
) -> None:
    """Correct the labels of RESULT, and write its files again.

    Example: scwigw relabel result/ names.csv, where names.csv has the columns group and label.
    """
    settings.quiet = quiet
    if (table is None) != undo:
        raise ValueError("Give either a TABLE of corrections, or --undo.")
    from .._result.stored import StoredResult
    from ..io._correction_tables import read_corrections
    from ..io._labels_file import LABELS_FILE, refuse_pending_edits, result_in
    from ..io._result_folder import result_draft

    path = result_in(folder)
    is_edited_in_place = table is not None and table.resolve() == (folder / LABELS_FILE).resolve()
    with result_draft(folder, True, [] if table is None or is_edited_in_place else [table]) as draft:
        if not is_edited_in_place:
            refuse_pending_edits(folder)
        mdata = scwigw.io.read(path, lazy=True)
        if table is None:
            scwigw.tl.relabel(mdata, None)
        else:
            scwigw.tl.relabel(mdata, **read_corrections(table, StoredResult.of(mdata, "wigw"), groupby)._asdict())
        draft.write(mdata, is_corrected=True)
    _tell_verdict(mdata, folder)


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="RESULT", help="The folder that `scwigw align` wrote.")],
    out: Annotated[Path, _flag("DIR", "A new folder for the files.")] = Path("scwigw_export"),
    groupby: Annotated[str | None, _flag("KEY", "The column of the groups; by default the labels.")] = None,
    min_confidence: Annotated[float, _flag("P", "Leave out the cells below this confidence.")] = 0.5,
    fragments: Annotated[
        list[str] | None, _flag("[SAMPLE=]FILE", "A fragments file that has moved, or is not known. May be repeated.")
    ] = None,
    sample_key: Annotated[str | None, _flag("KEY", "The column of the samples that are counted apart.")] = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Write each cell type's files for the next steps.

    They are its fragments, track, peaks and marker peaks, and the counts by sample and type. Without fragments, only
    the last two are written.

    Example: scwigw export result/ --out types/
    """
    settings.quiet = quiet
    from ..io._labels_file import current_result, result_in

    scwigw.io.export(
        scwigw.io.read(current_result(folder if folder.suffix in (".h5mu", ".h5ad") else result_in(folder)), lazy=True),
        out,
        groupby=groupby,
        min_confidence=min_confidence,
        fragments=_fragment_files(fragments or []),
        sample_key=sample_key,
        force=force,
    )


@atlas_app.command()
def build(
    out: Annotated[Path, _flag("FILE", "The atlas file to write.")],
    path: Annotated[
        Path | None, typer.Argument(metavar="[REFERENCE]", help="Labelled cells, a result, or a CSV of means.")
    ] = None,
    markers: MarkerFile = None,
    gene_key: GeneKey = None,
    peak_sets: PeakSets = None,
    celltypist: CellTypist = None,
    keep_types: KeepTypes = False,
    label_key: LabelKey = None,
    labels: LabelTable = None,
    batch_key: Annotated[str | None, _flag("KEY", "Column of the reference's donors.")] = None,
    use_rep: UseRep = None,
    qc: Qc = False,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Make an atlas of REFERENCE, --markers or --peak-sets, and save it, for `scwigw align --atlas`."""
    settings.quiet = quiet
    if sum(choice is not None for choice in (path, markers, peak_sets)) != 1:
        raise ValueError("Give one of REFERENCE, --markers and --peak-sets.")
    from ._references import Labelling, References

    labelling = Labelling(label_key, labels, celltypist, keep_types)
    references = References([path] if path else [], labelling, markers, gene_key, peak_sets, alone=True)
    options = {"batch_key": batch_key, "use_rep": _embeddings(use_rep), "random_state": seed}
    spare_inputs([out], references.all_files)
    check_writable([out], force)
    (atlas,) = references.atlases([], options, qc=qc, lazy_bytes=LAZY_BYTES)
    out.parent.mkdir(parents=True, exist_ok=True)
    atlas.save(out)
    log.info(f"Wrote {out}: {atlas}.")


@atlas_app.command("list")
def list_atlases() -> None:
    """Show the organs of the body atlas, for --organ, and the atlases of single studies, for --reference."""
    from ..datasets._atlases import SYNONYMS, organs

    print("body: human and mouse, pooled from many studies. It is the default; --organ names its organ.\n")
    _print_table([("organ", "also called"), *((organ, ", ".join(SYNONYMS.get(organ, ()))) for organ in organs())])
    print("\nThe atlases of single studies, for --reference:\n")
    table = scwigw.datasets.atlases().reset_index()
    _print_table([table.columns, *table.to_numpy()])


@atlas_app.command()
def fetch(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Ready atlases; by default body.")
    ] = None,
    genes: Annotated[
        list[str] | None, _flag("BUILD", "Whose gene annotation to fetch; by default all four. May be repeated.")
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Fill the cache, so that later runs need no network. SCWIGW_CACHE says where it is."""
    settings.quiet = quiet
    from .._data.gene_files import BUILDS, genome_build, read_genes

    if unknown := [build for build in genes or () if not genome_build(build)]:
        raise ValueError(f"There is no genome build {listed(unknown)} to fetch; name one of {listed(BUILDS)}.")
    cache_folder().mkdir(parents=True, exist_ok=True)
    if not os.access(cache_folder(), os.W_OK):
        raise PermissionError(f"{cache_folder()} cannot be written to; name another folder in SCWIGW_CACHE.")
    for name in names or ["body"]:
        scwigw.datasets.atlas(name)
    for build in genes or BUILDS:
        read_genes(build)
    log.info(f"The cache is in {cache_folder()}. On another machine, name a copy of it in SCWIGW_CACHE.")


@app.command()
def demo(out: Out, force: Force = False, quiet: Quiet = False) -> None:
    """Run the main job on simulated data."""
    settings.quiet = quiet
    from ._inputs import demo_cells, note_inputs

    log.info("The demo's data are simulated.")
    mdata = demo_cells()
    scwigw.tl.align(mdata)
    note_inputs(mdata, {"input": "a simulated sample"})
    scwigw.io.write_result(mdata, out, force=force)
    _tell_verdict(mdata, out)


def _tell_verdict(mdata: Any, folder: Path) -> None:
    verdict = scwigw.get.verdict(mdata)
    n_cells = scwigw.get.composition(mdata)[["cells", "doubted"]].to_numpy().sum()
    done = f"Labelled {n_cells:,} cells. Open {folder / 'report.html'}. {verdict.headline}"
    done += f": {verdict.cause}." if verdict.cause else "."
    if verdict.level == "bad":
        warnings.warn(done, DoubtWarning, stacklevel=1)
    else:
        log.info(done)


def _print_table(rows: list[Any]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    encoding = sys.stdout.encoding or "utf-8"
    for row in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        # A Windows pipe cannot take every author's name.
        print(line.encode(encoding, "replace").decode(encoding))


def _embeddings(choices: list[str] | None) -> dict[str, str] | None:
    if not all("=" in choice for choice in choices or []):
        raise ValueError("--use-rep takes MODALITY=KEY, as in rna=X_pca.")
    return dict(choice.split("=", 1) for choice in choices) if choices else None


def _fragment_files(choices: list[str]) -> str | dict[str, str] | None:
    if len(choices) == 1 and ("=" not in choices[0] or Path(choices[0]).exists()):
        return choices[0]
    if not all("=" in choice for choice in choices):
        raise ValueError("With several samples, --fragments takes SAMPLE=FILE, as in a=a/fragments.tsv.gz.")
    return dict(choice.split("=", 1) for choice in choices) or None


def _say(kind: str, message: object) -> None:
    """On one line."""
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. A user's mistake gets one line and a status that is not zero."""
    if arguments is None:
        # The libraries make a million lasting objects as they load, which the collector would visit again and again.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        # Our threads need Python's lock for moments between compiled loops, and would wait 5 ms for it each time.
        sys.setswitchinterval(0.0005)
        # anndata would load Dask wherever it is installed, and the commands never use it.
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # other libraries' warnings are not for the user to mend
        warnings.filterwarnings("default", module=r"scwigw\.", category=UserWarning)
        warnings.showwarning = lambda message, *_where: _say("Warning", message)
        option.as_flags = True
        try:
            status = app(arguments, prog_name="scwigw", standalone_mode=False)
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _say("Error", error)
            status = 1
        except typer.Abort:
            status = 130
        except Exception as error:
            if not hasattr(error, "format_message"):  # Typer does not export the class of its usage errors
                raise
            _say("Error", f"{error.format_message().rstrip('.')}. See --help.")
            status = 2
        finally:
            option.as_flags = False
    sys.exit(status or 0)
