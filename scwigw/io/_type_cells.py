"""The believed cells in their groups, and the fragments files that hold them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._data.features import holds_regions
from .._data.labels import MOST_TYPES, as_labels
from .._data.samples import FragmentNotes, fragments_key
from .._result.stored import StoredResult
from .._result.storing import UNKNOWN
from .._utils.messages import listed, option
from .._utils.opening import as_path
from ._fragment_layout import holds_fragments
from ._fragment_store import Sample
from ._fragment_text import check_the_end

FragmentFiles: TypeAlias = str | PathLike[str] | Mapping[str, str | PathLike[str]] | None
# In its own file a cell has about as many fragments as open peaks, or more, and the two go together.
_LEAST_FRAGMENTS_A_PEAK = 0.25
_LEAST_CORRELATION = 0.3
# The correlation says nothing of fewer cells, or of a smaller spread of their log depths.
_FEWEST_JUDGED = 50
_LEAST_SPREAD = 0.1


@dataclass(frozen=True)
class Groups:
    stored: StoredResult
    #: Each query cell's group; missing if it is left out.
    labels: pd.Categorical
    #: Each fragments file, the rows of its cells, and their barcodes in it.
    files: list[tuple[Path, np.ndarray, pd.Index]]

    @property
    def names(self) -> pd.Index:
        return self.labels.categories

    @property
    def rows(self) -> list[np.ndarray]:
        return [rows for _, rows, _ in self.files]

    @contextmanager
    def opened(self, *, reads: bool = False, folder: Path | None = None) -> Iterator[list[Sample]]:
        """The files, whose cells are those of `rows`. The arguments are those of `Sample`."""
        with ExitStack() as stack:
            samples = []
            depth = _open_peaks(self.stored)
            for path, rows, barcodes in self.files:
                samples.append(stack.enter_context(closing(Sample(path, barcodes, reads=reads, folder=folder))))
                _check_same_cells(samples[-1], depth[rows])
            yield samples


def group_cells(stored: StoredResult, groupby: str | None, min_confidence: float, fragments: FragmentFiles) -> Groups:
    if not (isinstance(min_confidence, Real) and 0 <= min_confidence <= 1):
        raise ValueError(f"{option.min_confidence} must lie between 0 and 1; got {min_confidence!r}.")
    column = stored.labels.where(stored.labels != UNKNOWN) if groupby is None else stored.column(groupby)
    labels = as_labels(column.where(stored.confidence >= min_confidence))
    if labels.categories.empty:
        raise ValueError(
            f"No cell has a group and a confidence of {min_confidence} or more; lower {option.min_confidence}."
        )
    if len(labels.categories) > MOST_TYPES:
        raise ValueError(
            f"{groupby!r} has {len(labels.categories):,} values, past the limit of {MOST_TYPES}; name a column of "
            f"cell types or clusters as {option.groupby}."
        )
    return Groups(stored, labels, list(_files(stored, labels.codes >= 0, fragments)))


def _files(stored: StoredResult, kept: np.ndarray, given: FragmentFiles) -> Iterator[tuple[Path, np.ndarray, pd.Index]]:
    obs = stored.query.obs
    notes = FragmentNotes.of(stored.query)
    samples = _joined_samples(stored, notes, by_name=isinstance(given, Mapping))
    names = [""] if samples is None else list(samples.categories)
    paths = {name: notes.files.get(fragments_key(name)) for name in names} | _files_by_sample(given, names)
    barcodes = obs.index if samples is None or "barcode" not in obs else pd.Index(obs["barcode"].astype(str))
    for name, path in paths.items():
        rows = np.arange(len(obs)) if samples is None else np.flatnonzero(samples == name)
        if not barcodes[rows].is_unique:
            raise ValueError("Cells of one fragments file have the same barcode; name the file of each sample.")
        if kept[rows].any():
            yield _checked_file(path, name), rows, barcodes[rows]


def _files_by_sample(given: FragmentFiles, names: list[str]) -> dict[str, object]:
    """A lone sample has no name, so any will do."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise ValueError(
                f"The samples {listed(names)} each have their own {option.fragments}; give them by these names."
            )
        return {names[0]: given}
    if names == [""] and len(given) == 1:
        return {"": next(iter(given.values()))}
    if unknown := set(given) - set(names):
        raise ValueError(
            f"{option.fragments} names {listed(unknown)}, but the samples are {listed(filter(None, names), 12)}."
        )
    return dict(given)


def _joined_samples(stored: StoredResult, notes: FragmentNotes, *, by_name: bool) -> pd.Categorical | None:
    """Each cell's sample, if the samples have files of their own. Those of `cellranger aggr` share one."""
    obs = stored.query.obs
    if fragments_key() in notes.files and not by_name:
        return None
    # Release 0.3.0 did not note the column of a join.
    key = notes.sample_key or ("sample" if "barcode" in obs else None)
    column = obs.get(key, stored.samples if by_name else None)
    return None if column is None else as_labels(column)


def _checked_file(given: object, sample: str) -> Path:
    whose = f"the sample {sample!r}" if sample else "these cells"
    remedy = f"name it as {option.fragments}" + (", under its sample's name" if sample else "")
    if given is None:
        raise FileNotFoundError(f"The fragments file of {whose} is not known; {remedy}.")
    if not (path := as_path(given, "fragments")).is_file():
        raise FileNotFoundError(f"There is no file {path} with the fragments of {whose}; if it has moved, {remedy}.")
    if not holds_fragments(path):
        raise ValueError(f"{path.name} holds no fragments; find the fragments file of {whose}, and {remedy}.")
    check_the_end(path)
    return path


def _open_peaks(stored: StoredResult) -> np.ndarray:
    """For each query cell, if the record has it; else NaN."""
    depth = np.full(len(stored.record.target_names) + 1, np.nan)
    if stored.record.map and holds_regions(stored.query.var):
        depth[stored.record.map["rows"]] = stored.record.map["depth"]
    return depth[stored.query_places]


def _check_same_cells(sample: Sample, depth: np.ndarray) -> None:
    """Another sample of one kit has nearly all these barcodes too, as empty droplets or as other cells."""
    known = np.isfinite(depth)
    totals = sample.totals[known]
    logs = np.log(depth[known])
    unrelated = (
        len(logs) >= _FEWEST_JUDGED
        and logs.std() >= _LEAST_SPREAD
        and not (np.ptp(totals) and np.corrcoef(logs, np.log1p(totals))[0, 1] >= _LEAST_CORRELATION)
    )
    too_few = np.count_nonzero(totals < _LEAST_FRAGMENTS_A_PEAK * depth[known]) > len(totals) / 2
    if unrelated or too_few or not np.median(sample.totals):
        raise ValueError(
            f"{sample.path} seems to be of another sample, or only a part: its numbers of fragments do not fit the "
            f"cells ({listed(sample.names[:2])}). Name their own file as {option.fragments}, and check the barcodes' "
            "suffixes."
        )
