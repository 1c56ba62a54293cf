"""The folder of a result, whose `aligned.h5mu` opens in plain mudata whatever the input was."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData, write_h5mu

from .. import get
from .._data.counts import is_dask
from .._data.labels import as_labels
from .._data.objects import copied, is_on_disk, multimodal, without_pulling
from .._result.stored import StoredResult
from .._utils.docstrings import shared_parameters
from .._utils.opening import GuardedFile, as_path, unlocked_on_errors
from .._utils.threads import spans
from .._utils.writing import check_writable, drafts, in_turn, spare_inputs
from ._label_tables import write_labels
from ._labels_file import CHECKSUM, DECIMALS, LABELS_FILE, RESULT_FILE, checksum, keep_earlier_labels, label_table

_FILES = (RESULT_FILE, LABELS_FILE, "composition.csv", "report.html")
_PIECE = 2**21
# mudata names its format in the bytes before HDF5's own.
_USER_BLOCK = 512


@shared_parameters
def write_result(
    data: AnnData | MuData, folder: str | PathLike[str], *, force: bool = False, key: str = "wigw"
) -> None:
    """Write the folder that `scwigw align` writes: `aligned.h5mu`, `labels.csv`, `composition.csv` and `report.html`.

    No file appears until all are whole, and `data` is not changed.

    Parameters
    ----------
    $data
    folder
        Where the files go. It is made if need be.
    force
        Replace files that are already there. If `labels.csv` had edits or corrections of yours, a copy of it is kept.
    $key
    """
    stored = StoredResult.of(data, key)
    with result_draft(as_path(folder, "folder"), force) as draft:
        copy = copied(data, share_counts=True)
        if isinstance(copy, AnnData):
            copy = multimodal({stored.record.target: copy})
            copy.uns[key] = copy[stored.record.target].uns.pop(key)
        draft.write(copy, key)


@contextmanager
def result_draft(folder: Path, force: bool, inputs: Iterable[Path] = ()) -> Iterator[Draft]:
    """The command opens it before it reads its `inputs`, so that the counts are written while the cells are labelled.

    Runs that may replace a result take turns, so that each starts from what the last one left.
    """
    paths = [folder / name for name in _FILES]
    spare_inputs(paths, inputs)
    check_writable(paths, force)
    with (
        in_turn(folder) if force and folder.is_dir() else nullcontext(),
        drafts(folder, force=force) as hidden,
        ResultFile.at(hidden / RESULT_FILE) as file,
        without_pulling(),
    ):
        yield Draft(hidden, file)


class Draft(NamedTuple):
    folder: Path
    file: ResultFile

    def write(self, mdata: MuData, key: str = "wigw", *, is_corrected: bool = False) -> None:
        """Takes the counts out of the object. If it `is_corrected`, it was read from this very folder."""
        from ..pl._own_map import map_of_all  # matplotlib takes a second to import
        from ..pl._report import render_report
        from ..pl._report_tables import marker_peaks

        self.file.start(mdata)
        stored = StoredResult.of(mdata, key)
        _, labels, composition, report = (self.folder / name for name in _FILES)
        with ThreadPoolExecutor(1) as beside:  # the map and the tables take one core
            best_peaks = beside.submit(marker_peaks, StoredResult.shown(mdata, key))
            spots, is_new = map_of_all(stored)
            write_labels(composition, get.composition(mdata, level=stored.record.label_key, key=key), decimals=5)
            table = stored.of_all_cells(lambda side: label_table(side, spots if side is stored else None))
            write_labels(labels, table, DECIMALS)
        keep_earlier_labels(self.folder.parent, self.folder, None if is_corrected else table)
        if is_new:
            stored.add({f"X_{key}_map": spots}, "obsm", derived=True)
        report.write_text(render_report(StoredResult.shown(mdata, key), best_peaks.result()), encoding="utf-8")
        self.file.finish(mdata, {CHECKSUM: checksum(labels)})


class ResultFile:
    """The counts are most of it, and never change. So they are written first, while the cells are labelled."""

    def __init__(self, guarded: GuardedFile, file: h5py.File, writer: ThreadPoolExecutor) -> None:
        self._guarded = guarded
        self._file = file
        self._writer = writer
        self._matrices: dict[str, Any] = {}
        self._copies: list[Future[None]] = []
        self._stopped = threading.Event()

    @classmethod
    @contextmanager
    def at(cls, path: Path) -> Iterator[ResultFile]:
        with (
            GuardedFile(path, "w+") as guarded,
            h5py.File(guarded, "w", userblock_size=_USER_BLOCK) as file,
            ThreadPoolExecutor(1) as writer,
        ):
            result = cls(guarded, file, writer)
            try:
                yield result
            finally:
                result.stop()

    def new_counts(self, modality: str) -> h5py.Group:
        """A group for counts that the caller writes itself."""
        self._matrices[place := f"mod/{modality}/X"] = None
        return self._file.create_group(place)

    def stop(self) -> None:
        """The run has failed, so other threads may leave their writing."""
        self._stopped.set()

    def check_written(self) -> None:
        if self._stopped.is_set():
            raise CancelledError
        self._file.flush()
        self._guarded.check()

    def start(self, mdata: MuData) -> None:
        """Copy the counts in the background."""
        for name, adata in mdata.mod.items():
            self._add(f"mod/{name}/X", adata.X)

    @unlocked_on_errors()
    def finish(self, mdata: MuData, attributes: dict[str, str]) -> None:
        """Takes the matrices out of the object."""
        _make_savable(mdata)
        for name, adata in mdata.mod.items():
            if not is_dask(adata.X):
                adata.X = None
            for slot in ("layers", "obsm"):
                entries = getattr(adata, slot)
                for key in [key for key, matrix in entries.items() if key is not None and is_on_disk(matrix)]:
                    self._add(f"mod/{name}/{slot}/{key}", entries.pop(key))
        # mudata writes only new files.
        rest = Path(self._guarded.name).with_suffix(".rest")
        with anndata.settings.override(allow_write_nullable_strings=True), GuardedFile(rest, "w+") as file:
            write_h5mu(file, mdata)
        for copy in self._copies:
            copy.result()
        with h5py.File(rest) as source:
            self._merge(source)
        self._file.attrs.update(attributes)
        with rest.open("rb") as start:
            self._guarded.seek(0)
            self._guarded.write(start.read(_USER_BLOCK))
        rest.unlink()
        # Windows cannot replace a file that is open, and the input may be the last run's output.
        for part in (getattr(matrix, "group", matrix) for matrix in self._matrices.values()):
            if isinstance(part, h5py.HLObject) and part:
                part.file.close()

    def _add(self, place: str, matrix: Any) -> None:
        if matrix is not None and not is_dask(matrix) and place not in self._matrices:
            self._matrices[place] = matrix
            self._copies.append(self._writer.submit(self._copy_matrix, matrix, place))

    def _copy_matrix(self, matrix: Any, place: str) -> None:
        """In pieces. HDF5's own copy would keep a compression that not every reader has."""
        if (layout := getattr(matrix, "format", None)) is None:
            self._copy(matrix, place, matrix.dtype).attrs.update(
                {"encoding-type": "array", "encoding-version": "0.2.0"}
            )
            return
        marks = {"encoding-type": f"{layout}_matrix", "encoding-version": "0.1.0", "shape": matrix.shape}
        self._file.create_group(place).attrs.update(marks)
        parts = matrix.group if is_on_disk(matrix) else vars(matrix)
        # SciPy wants one type for both kinds of index.
        index = np.result_type(parts["indices"].dtype, parts["indptr"].dtype)
        for part, kind in {"data": matrix.dtype, "indices": index, "indptr": index}.items():
            self._copy(parts[part], f"{place}/{part}", kind)

    def _copy(self, source: Any, place: str, kind: np.dtype) -> h5py.Dataset:
        target = self._file.create_dataset(place, source.shape, kind)
        for span in spans(source.shape[0], _PIECE // max(math.prod(source.shape[1:]), 1)):
            if not (self._stopped.is_set() or self._guarded.failure):
                target[span] = source[span]
        return target

    def _merge(self, source: h5py.Group) -> None:
        target = self._file[source.name]
        target.attrs.update(source.attrs)
        for name, part in source.items():
            if name not in target:
                source.copy(name, target)
            elif part.name[1:] not in self._matrices:
                self._merge(part)


def _make_savable(mdata: MuData) -> None:
    """Older files can hold names and columns that anndata no longer writes, which must not cost a finished run."""

    def savable(name: object) -> str:
        return "index_" if name == "_index" else str(name).replace("/", "_")

    def rename_keys(mapping: Any) -> None:
        for key, value in list(mapping.items()):
            if isinstance(value, dict):
                rename_keys(value)
            elif isinstance(value, pd.DataFrame):
                value.columns = value.columns.map(savable)
            if key is not None and savable(key) != key:
                mapping[savable(key)] = mapping.pop(key)

    for part in (mdata, *mdata.mod.values()):
        raw = getattr(part, "raw", None)
        for table in (part.obs, part.var, *([] if raw is None else [raw.var])):
            table.columns = table.columns.map(savable)
            for name, column in table.items():
                if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) != "string":
                    table[name] = as_labels(column)
        for slot in ("obsm", "varm", "obsp", "varp", "uns", "layers"):
            rename_keys(getattr(part, slot, None) or {})
