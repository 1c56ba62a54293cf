"""A result's labels.csv. People edit it where it lies, so it is never passed over or replaced in silence."""

import hashlib
import shutil
import warnings
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from .._result.stored import StoredResult
from .._utils.opening import open_hdf5
from ._correction_tables import read_corrections
from ._label_tables import no_formulas
from ._stores import files_of_lazy, read

RESULT_FILE = "aligned.h5mu"
LABELS_FILE = "labels.csv"
#: The attribute of the result's file that holds the checksum of its table.
CHECKSUM = "labels-sha256"
DECIMALS = 4
_LAST_COLUMNS = ("label_rna", "label_atac", "suggestion", "reference", "corrected")


def label_table(stored: StoredResult, spots: np.ndarray | None) -> pd.DataFrame:
    obs = stored.query.obs
    samples = stored.samples
    prefix = f"{stored.key}_"
    table = pd.DataFrame(
        {
            "label": stored.labels,
            "confidence": stored.confidence,
            "runner_up": stored.runner_up,
            "novelty": stored.novelty,
        }
    )
    table.insert(0, "barcode", obs["barcode"] if samples is not None and "barcode" in obs else obs.index)
    if samples is not None:
        table["sample"] = samples
    derived = [name for name in stored.record.derived.get("obs", []) if name in obs]
    later = [prefix + end for end in _LAST_COLUMNS if prefix + end in derived]
    for name in (name for name in derived if name not in later):
        table[name.removeprefix(prefix)] = obs[name]
    # These come last, so that the other columns keep their places.
    more = {"group": obs.get(f"{prefix}group"), "doublet": stored.doublet, "cell": obs.index}
    more |= {} if spots is None else {"map_x": spots[:, 0], "map_y": spots[:, 1]}
    more |= {name.removeprefix(prefix): obs[name] for name in later}
    table = table.assign(**{name: column for name, column in more.items() if name not in table})
    for name, column in table.select_dtypes("floating").items():
        if name.endswith("confidence") or name in ("novelty", "doublet"):
            table[name] = _rounded(column, up=not name.endswith("confidence"))
    return table


def _rounded(values: pd.Series, *, up: bool) -> pd.Series:
    """Towards the side that keeps a cell on its side of any threshold: 0.49997 is doubted, and must not read 0.5."""
    nearest = values.astype(float).round(DECIMALS)
    stored = nearest.astype(values.dtype)
    return nearest + 10.0**-DECIMALS * (stored < values) if up else nearest - 10.0**-DECIMALS * (stored > values)


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_as_written(folder: Path) -> bool | None:
    """None if that is not known: releases before 0.5.0 kept no checksum."""
    with suppress(ValueError, OSError, KeyError), open_hdf5(folder / RESULT_FILE) as file:
        return file.attrs[CHECKSUM] == checksum(folder / LABELS_FILE)
    return None


def _has_other_labels(folder: Path) -> bool:
    """Than the result. A table that can no longer be read against it counts as having some."""
    data = read(folder / RESULT_FILE, lazy=True)
    try:
        stored = StoredResult.of(data, "wigw")
        labels = read_corrections(folder / LABELS_FILE, stored, None).labels.dropna()
        present = stored.of_all_cells(lambda side: side.labels.astype(object))
        return bool((labels != present.reindex(labels.index)).any())
    except ValueError:
        return True
    finally:
        for file in files_of_lazy(data):  # Windows cannot replace an open one
            file.close()


def refuse_pending_edits(folder: Path) -> None:
    path = folder / LABELS_FILE
    if path.is_file() and not _is_as_written(folder) and _has_other_labels(folder):
        raise ValueError(
            f"{path} was edited, and {RESULT_FILE} does not have those labels. Take them with "
            f"`scwigw relabel {folder} {path}`, or move that file away."
        )


def result_in(folder: Path) -> Path:
    if not (folder / RESULT_FILE).is_file():
        raise FileNotFoundError(f"There is no result in {folder}; name the folder that scwigw align wrote.")
    return folder / RESULT_FILE


def current_result(path: Path) -> Path:
    """The same path, unless it is a result's file whose table beside it has newer labels."""
    if path.name == RESULT_FILE and path.is_file():
        refuse_pending_edits(path.parent)
    return path


def keep_earlier_labels(folder: Path, draft: Path, table: pd.DataFrame | None) -> None:
    """Copies the `folder`'s table into the `draft` if it was edited, or has corrections that the new `table` lacks."""
    path = folder / LABELS_FILE
    if not path.is_file():
        return
    is_as_written = _is_as_written(folder)
    if is_as_written is None:
        with suppress(ValueError, OSError):
            is_as_written = not _has_other_labels(folder)
    if is_as_written and (table is None or _keeps_corrections(path, table)):
        return
    names = (f"labels_before_{number}.csv" for number in count(1))
    name = next(name for name in names if not (folder / name).exists())
    shutil.copyfile(path, draft / name)
    warnings.warn(f"{path} had your own changes, so a copy of it is kept as {name}.", stacklevel=1)


def _keeps_corrections(earlier: Path, table: pd.DataFrame) -> bool:
    with earlier.open(encoding="utf-8", errors="replace") as file:
        if not file.readline().rstrip().endswith(",corrected"):
            return True
    cells = pd.read_csv(earlier, usecols=["cell", "corrected"], dtype=object).query("corrected == 'True'")["cell"]
    return "corrected" in table and bool(cells.isin(no_formulas(table["cell"][table["corrected"]])).all())
