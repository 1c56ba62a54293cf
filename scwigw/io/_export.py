"""The files that the work after labelling starts from."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._data.coordinates import spelled_chromosomes
from .._data.labels import as_labels
from .._data.samples import FragmentNotes
from .._peaks.markers import MarkerPeaks
from .._peaks.of_result import NoPeaksError, peak_counts
from .._result.groups import believed_groups
from .._result.stored import StoredResult
from .._utils.docstrings import shared_parameters
from .._utils.messages import log, option
from .._utils.opening import as_path
from .._utils.tables import read_table
from .._utils.writing import check_writable, drafts, spare_inputs
from ._coverage import Coverage, Loci, NoLociError, choose_loci
from ._fragment_store import Spool
from ._label_tables import write_labels
from ._stores import files_of_lazy
from ._type_cells import FragmentFiles, Groups, group_cells
from ._type_counts import COUNT_FILES, count_fragments, count_matrix, safe_names, write_counts
from ._type_files import write_groups

_LIST = "files.csv"
_PICTURE = "tracks.png"
_PLACES = {
    "fragments": "fragments/{}.tsv.gz",
    "track": "tracks/{}.bw",
    "peaks": "peaks/{}.bed",
    "markers": "markers/{}.bed",
}
_OURS = re.compile("|".join(re.escape(place).replace(r"\{\}", r"[\w+-]+") for place in _PLACES.values()))


@shared_parameters
def export(
    data: AnnData | MuData,
    folder: str | PathLike[str],
    *,
    groupby: str | None = None,
    min_confidence: float = 0.5,
    fragments: FragmentFiles | None = None,
    sample_key: str | None = None,
    force: bool = False,
    key: str = "wigw",
) -> pd.DataFrame:
    """Write each cell type's fragments, track, peaks and marker peaks, and the counts of each sample and type.

    Without fragments, it writes the marker peaks and the counts of the peak matrix. No file appears until all are
    whole. :doc:`The manual </export>` describes them.

    Parameters
    ----------
    data
        An object that :func:`scwigw.tl.align` has run on. It is not changed, and its corrected labels count.
    folder
        A new or empty folder.
    groupby
        The query's `.obs` column of groups; by default the labels.
    min_confidence
        The cells below this confidence are left out.
    fragments
        The fragments file, or a dict of them by sample. By default they are those that the cells were read from, or
        that lay beside their matrix.
    sample_key
        The `.obs` column of the samples that are counted apart; by default the `batch_key` of `align`.
    force
        Write into a folder that has files. An earlier export in it is replaced, and other files stay.
    $key

    Returns
    -------
    The table of `files.csv`: each `label`, its `cells`, and the paths of its `fragments`, `track`, `peaks` and
    `markers`. A file that was not written has no path.
    """
    folder = as_path(folder, "folder")
    stored = StoredResult.shown(data, key)
    _check_folder(folder, force)
    groups = _cells(stored, groupby, min_confidence, fragments)
    samples = _samples(stored, sample_key)
    files = _file_table(groups)
    loci = _marker_loci(groups) if groups.files else None
    earlier = _earlier_files(folder)
    _spare_other_files(folder, files, earlier, [*_sources(data, stored), *(file.path for file in groups.files)])

    with drafts(folder, force=force, outdated=earlier) as hidden:
        if groups.files:
            _write_from_fragments(hidden, files, groups, samples, loci)
        else:
            write_counts(hidden, count_matrix(groups, samples))
            _write_markers(hidden, files, groups)
        for kind in _PLACES:
            files[kind] = files[kind].where([(hidden / path).is_file() for path in files[kind]], "")
        write_labels(hidden / _LIST, files)
    log.info(
        f"Wrote {files['cells'].sum():,} of {stored.query.n_obs:,} cells in {len(files)} groups; see {folder / _LIST}."
    )
    return files


def _cells(stored: StoredResult, groupby: str | None, min_confidence: float, fragments: FragmentFiles) -> Groups:
    if fragments is not None or FragmentNotes.of(stored.query).files:
        return group_cells(stored, groupby, min_confidence, fragments)
    try:
        peak_counts(stored)
    except NoPeaksError as error:
        raise FileNotFoundError(f"The fragments are not known; name them as {option.fragments}. {error}") from None
    log.info(
        "The fragments are not known, so each type's fragments, track and own peaks are left out, and the counts are "
        f"those of the peak matrix. For all files, pass {option.fragments}."
    )
    return Groups(stored, believed_groups(stored, groupby, min_confidence), [])


def _write_from_fragments(
    folder: Path, files: pd.DataFrame, groups: Groups, samples: pd.Categorical, loci: Loci | None
) -> None:
    with ThreadPoolExecutor(1) as beside, Spool.opened(folder) as spool:
        opened = groups.read(spool, reads=True)
        peaks = write_groups(folder, files, groups, opened, spool)
        markers = beside.submit(_write_markers, folder, files, groups)  # the rest leaves a core free
        if loci is not None:
            from ..pl._tracks import save_tracks  # matplotlib takes a second to import

            save_tracks(Coverage.of(loci, groups, opened), folder / _PICTURE)
        write_counts(folder, count_fragments(groups, samples, opened, peaks))
    markers.result()


def _write_markers(folder: Path, files: pd.DataFrame, groups: Groups) -> None:
    """As BED6, the best first. The score is -10 log10 of the adjusted p-value, up to 1,000."""
    try:
        found = MarkerPeaks.of(groups.stored, groups.labels)
    except NoPeaksError as error:
        log.info(f"The marker peaks are left out. {error}")
        return
    table = found.table(pd.DataFrame())
    peaks = found.peaks.iloc[table.index]
    spelled = spelled_chromosomes(peaks)

    score = np.round(-10 * np.log10(np.maximum(table["padj"].to_numpy(), 1e-100))).astype(int)
    lines = peaks.assign(chrom=spelled, score=score, strand=".")[["chrom", "start", "end", "name", "score", "strand"]]
    for label, path in zip(files["label"], files["markers"], strict=True):
        (folder / path).parent.mkdir(exist_ok=True)
        own = lines[(table["label"] == label).to_numpy() & (peaks["chrom"] != "").to_numpy()]
        own.to_csv(folder / path, sep="\t", header=False, index=False, lineterminator="\n")


def _check_folder(folder: Path, force: bool) -> None:
    if not force and folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise FileExistsError(
            f"{folder} is already there; pass {option.force} to write into it, or choose another folder."
        )
    check_writable([folder / name for name in (_LIST, _PICTURE, *COUNT_FILES)], force)


def _samples(stored: StoredResult, sample_key: str | None) -> pd.Categorical:
    column = stored.samples if sample_key is None else stored.column(sample_key)
    column = stored.query.obs.get(stored.query.uns.get("sample_key")) if column is None else column
    samples = pd.Categorical(["all"] * stored.query.n_obs) if column is None else as_labels(column)
    if samples.isna().any() or len(samples.categories) > max(len(samples) // 5, 1):
        raise ValueError(
            f"{column.name!r} does not give each cell a sample; name a column of samples as {option.sample_key}."
        )
    return samples


def _file_table(groups: Groups) -> pd.DataFrame:
    names = safe_names(groups.names)
    paths = {kind: [place.format(name) for name in names] for kind, place in _PLACES.items()}
    return pd.DataFrame({"label": groups.names, "cells": groups.labels.value_counts().to_numpy(), **paths})


def _marker_loci(groups: Groups) -> Loci | None:
    try:
        return choose_loci(groups, None, None)
    except NoLociError as error:
        log.info(f"{_PICTURE} is left out, but pl.tracks can draw it. {error}")
        return None


def _earlier_files(folder: Path) -> list[Path]:
    """Of an export that is in the folder, with their indices. Whatever its list says, only names like ours count."""
    with suppress(OSError, ValueError):
        table = read_table(folder / _LIST, ("fragments",))
        if names := [name for name in table.filter(_PLACES).to_numpy(object).ravel() if _OURS.fullmatch(name)]:
            indices = [name + ending for name in names for ending in (".tbi", ".csi")]
            return [folder / name for name in (_LIST, _PICTURE, *COUNT_FILES, *names, *indices)]
    return []


def _sources(data: AnnData | MuData, stored: StoredResult) -> list[Path]:
    """The files that hold the object's counts, and those that it points to."""
    pointed = FragmentNotes.of(stored.query).files.values()
    return [Path(str(name)) for name in (*(file.filename for file in files_of_lazy(data)), *pointed)]


def _spare_other_files(folder: Path, files: pd.DataFrame, earlier: list[Path], inputs: list[Path]) -> None:
    """`force` replaces an earlier export, and nothing else."""
    names = [
        *files[list(_PLACES)].to_numpy(object).ravel(),
        *(files["fragments"] + ".tbi"),
        _LIST,
        _PICTURE,
        *COUNT_FILES,
    ]
    outputs = [folder / name for name in names]
    spare_inputs([*outputs, *earlier], inputs)
    replaced = [path for path in earlier if path.is_file()]
    # On some systems, two spellings are one file.
    for path in (path for path in outputs if path.is_file() and not any(map(path.samefile, replaced))):
        raise FileExistsError(f"{path} is not of an earlier export, so it stays; move it, or choose another folder.")
