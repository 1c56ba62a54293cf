"""From the options that name references to their atlases."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mudata import MuData

from .. import datasets, pp
from .._atlas.atlas import Atlas
from .._atlas.atlas_file import is_atlas_file
from .._data.labels import DEFAULT_LABEL_KEY
from .._data.objects import find_column, find_modality, labelled_modality, require_column
from .._utils.opening import PACKED
from ..datasets._atlases import BODY
from ..io._folders import is_mtx
from ..io._label_tables import read_labels
from ..io._labels_file import RESULT_FILE, current_result
from ..io._study import Reader


@dataclass(frozen=True)
class Labelling:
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

    def apply(self, mdata: MuData, path: Path, *, or_atac: bool) -> list[str]:
        """Put the labels on the RNA cells, `or_atac` if it has none of them, and return their columns."""
        name = find_modality(mdata, "rna")
        if or_atac and not self.model and (name is None or not self.table):
            name = labelled_modality(mdata, (self.keys or [DEFAULT_LABEL_KEY])[-1])
        if name is None:
            raise ValueError(f"{path.name} has no RNA cells to take labels from; give labelled cells as --reference.")
        if self.model:
            pp.annotate(mdata, self.model, label_map=None if self.keep_types else "pbmc", key_added="celltypist")
            return ["celltypist"]
        given: list[Any] = self.keys or [None]
        keys = [(key or DEFAULT_LABEL_KEY).replace("/", "_") for key in given]
        for key, asked in zip(keys, given, strict=True):
            if self.table:
                mdata[name].obs[key] = read_labels(self.table, mdata[name].obs_names, asked)
                continue
            # A "/" cannot be saved, so a file of ours has the column under its other name.
            held = asked if asked and find_column(mdata, name, key) is None else key
            try:
                mdata[name].obs[key] = require_column(mdata, name, held)
            except ValueError as error:
                raise ValueError(
                    f"{path.name}: {error} Choose labels with --label-key, --labels or --celltypist."
                ) from None
        return keys


@dataclass(frozen=True)
class References:
    """All that may name the cells, other than their own RNA."""

    paths: list[Path]
    labelling: Labelling
    markers: Path | None
    gene_key: str | None
    peak_sets: Path | None
    atlas: Path | None = None
    organ: str | None = None
    #: Whether an atlas is made without a query. Then no path is a ready atlas's name.
    alone: bool = False

    def __post_init__(self) -> None:
        labelling = self.labelling
        has_own = bool(self.paths or self.markers or self.peak_sets)
        if not self.alone and has_own + bool(self.atlas) + bool(labelling.model) > 1:
            raise ValueError(
                "Choose one of --reference, --atlas and --celltypist. --reference takes an atlas's file too."
            )
        if self.atlas and (labelling.keys or labelling.table):
            raise ValueError("An atlas has its labels; leave out --label-key and --labels.")
        if self.gene_key and not self.markers:
            raise ValueError("--gene-key names a column of --markers; add those, or leave it out.")
        if self.organ and Path(BODY) not in self.paths and (has_own or self.atlas or labelling.is_given):
            raise ValueError("--organ is about the body atlas; leave it out, or leave out the other source of labels.")

    @property
    def are_given(self) -> bool:
        return bool(self.paths or self.markers or self.peak_sets or self.atlas or self.organ)

    @property
    def by_role(self) -> dict[str, list[Any]]:
        return {
            "markers": [self.markers],
            "peak sets": [self.peak_sets],
            "reference": self.paths,
            "atlas": [self.atlas],
            "labels": [self.labelling.table],
            "CellTypist model": [self.labelling.model],
        }

    def files(self, own: list[Path]) -> list[Path]:
        """Those that could have the name of one of a result's. `own` are the run's inputs and its folder."""
        named = [Path(path) for paths in self.by_role.values() for path in paths if path]
        return named + [path / RESULT_FILE for path in self.paths if not self._is_name(path, own)]

    @property
    def all_files(self) -> Iterator[Path]:
        """All that may be read, with the files in a folder and beside a matrix, but no earlier atlas there."""
        yield from self.files([])
        for path in filter(None, [*self.paths, self.peak_sets]):
            has_neighbours = path.suffix == ".h5" or is_mtx(path)
            near = path.rglob("*") if path.is_dir() else path.parent.glob("*") if has_neighbours else ()
            yield from (file for file in near if not is_atlas_file(file))

    def check_files(self, own: list[Path]) -> None:
        paths = [path for path in self.paths if not self._is_name(path, own)]
        for given in filter(None, [self.atlas, self.labelling.table, self.markers, self.peak_sets, *paths]):
            if not given.exists():
                raise FileNotFoundError(f"There is no file or folder {given}; check the path.")

    def atlases(self, own: list[Path], options: dict[str, Any], *, qc: bool, lazy_bytes: int) -> list[Atlas]:
        """In their order. What a lab knows itself comes first, so that its own names stay."""
        paths = self.paths or [Path(BODY)] * bool(self.organ)
        of_cells = [path for path in paths if not (self._is_name(path, own) or _is_table(path) or is_atlas_file(path))]
        keys: list[Any] = [*(self.labelling.keys or ())] or [None]
        is_column_of_markers = self.markers and len(keys) == 1 and not (self.labelling.table or self.labelling.model)
        if self.labelling.is_given and self.are_given and not (of_cells or is_column_of_markers):
            source = [*paths, self.markers or self.peak_sets][0]
            raise ValueError(f"{source} names its own cell types; leave out --label-key, --labels and --celltypist.")

        atlases = [Atlas.load(self.atlas)] if self.atlas else []
        if self.markers:
            atlases.append(
                Atlas.from_markers(self.markers, label_key=None if of_cells else keys[0], gene_key=self.gene_key)
            )
        if self.peak_sets:
            atlases.append(Atlas.from_peaks(self.peak_sets))
        for path in paths:
            if path in of_cells:
                atlases.append(self._of_cells(path, options, Reader(qc, lazy_bytes)))
            elif self._is_name(path, own):
                atlases.append(datasets.atlas(str(path), organ=self.organ if path == Path(BODY) else None))
            else:
                atlases.append(Atlas.from_profiles(path) if _is_table(path) else Atlas.load(path))
        return atlases

    def _of_cells(self, path: Path, options: dict[str, Any], reader: Reader) -> Atlas:
        """Of an earlier result or labelled cells. The `batch_key` may be a column of the query only."""
        labelling = self.labelling
        mdata = reader.reference(current_result(path / RESULT_FILE if (path / RESULT_FILE).is_file() else path))
        rna = find_modality(mdata, "rna")
        has_labelled_rna = rna is not None and find_column(mdata, rna, DEFAULT_LABEL_KEY) is not None
        if not labelling.is_given and "wigw" in mdata.uns and (path.is_dir() or not has_labelled_rna):
            return Atlas.from_result(mdata, random_state=options["random_state"])
        keys = labelling.apply(mdata, path, or_atac=True)
        labelled = mdata[labelled_modality(mdata, keys[-1])]
        # With genes or geometry as the only evidence, the reference's own peaks have no part to play.
        cells = labelled if options.get("prior", "auto") in ("genes", None) else mdata
        batch_key = options["batch_key"] if options["batch_key"] in labelled.obs or self.alone else None
        return Atlas.fit(
            cells, keys, batch_key=batch_key, use_rep=options["use_rep"], random_state=options["random_state"]
        )

    def _is_name(self, reference: Path, own: list[Path]) -> bool:
        """Of a ready atlas. A file or folder of that name wins, unless it is this run's `own` and named like one."""
        if self.alone or reference.suffix or len(reference.parts) > 1:
            return False
        if self.organ and reference == Path(BODY):
            return True
        is_ready = reference.name.lower() in (BODY, *datasets.atlases().index)
        return not reference.exists() or (is_ready and reference.resolve() in [path.resolve() for path in own])


def _is_table(path: Path) -> bool:
    suffixes = [suffix for suffix in map(str.lower, path.suffixes) if suffix not in PACKED]
    return path.is_file() and bool({".csv", ".tsv", ".txt", ".tab", ".gct"} & set(suffixes[-1:]))
