"""Where the labels come from: what --reference may name, and a column, a table or CellTypist."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from mudata import MuData

from .. import datasets, pp
from .._atlas.atlas import Atlas
from .._atlas.reference import NOVEL_LABEL
from .._data.labels import DEFAULT_LABEL_KEY
from .._data.objects import FEWEST_CELLS, find_column, find_modality, require_column
from .._labelling.evidence import NOVEL
from .._result.stored import StoredResult
from .._utils.opening import PACKED
from ..datasets._atlases import BODY
from ..io._label_tables import read_labels
from ..io._result_folder import RESULT_FILE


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
        """Put the labels on the RNA cells, `or_atac` if there are none, and return their columns."""
        name = find_modality(mdata, "rna") or (find_modality(mdata, "atac") if or_atac and not self.model else None)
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


def has_labelled_rna(mdata: MuData) -> bool:
    rna = find_modality(mdata, "rna")
    return rna is not None and find_column(mdata, rna, DEFAULT_LABEL_KEY) is not None


def _is_table(path: Path) -> bool:
    suffixes = [suffix for suffix in map(str.lower, path.suffixes) if suffix not in PACKED]
    return path.is_file() and bool({".csv", ".tsv", ".txt", ".tab", ".gct"} & set(suffixes[-1:]))


def is_name(reference: Path, out: Path, inputs: list[Path]) -> bool:
    """Of a ready atlas. A file or folder of that name wins, unless it is this run's own and named like one."""
    if reference.suffix or len(reference.parts) > 1:
        return False
    is_ready = reference.name.lower() in (BODY, *datasets.atlases().index)
    return not reference.exists() or (is_ready and reference.resolve() in [path.resolve() for path in (out, *inputs)])


def _without_cells(reference: Path, labelling: Labelling, *, by_name: bool) -> Atlas:
    if labelling.is_given:
        raise ValueError(f"{reference} names its own cell types; leave out --label-key, --labels and --celltypist.")
    return datasets.atlas(str(reference)) if by_name else Atlas.from_profiles(reference)


def atlas_of(
    path: Path,
    read: Callable[[Path], MuData],
    labelling: Labelling,
    options: dict[str, Any],
    *,
    by_name: bool,
    alone: bool = False,
) -> Atlas:
    """Unless the atlas is made `alone`, the `batch_key` of the `options` may be a column of the query only."""
    if by_name or _is_table(path):
        return _without_cells(path, labelling, by_name=by_name)
    mdata = read(result_file(path) or path)
    if not labelling.is_given and "wigw" in mdata.uns and (path.is_dir() or not has_labelled_rna(mdata)):
        return _atlas_of_result(mdata, options["random_state"])
    keys = labelling.apply(mdata, path, or_atac=True)
    rna = find_modality(mdata, "rna")
    labelled = mdata[rna or str(find_modality(mdata, "atac"))]
    # With genes or geometry as the only evidence, the reference's own peaks have no part to play.
    cells = labelled if options.get("prior", "auto") in ("genes", None) else mdata
    batch_key = options["batch_key"] if options["batch_key"] in labelled.obs or alone else None
    return Atlas.fit(cells, keys, batch_key=batch_key, use_rep=options["use_rep"], random_state=options["random_state"])


def result_file(path: Path) -> Path | None:
    return path / RESULT_FILE if (path / RESULT_FILE).is_file() else None


def _atlas_of_result(mdata: MuData, seed: int) -> Atlas:
    """Of its believed cells, which include the corrected ones. The cell types keep their colours.

    Its novel cells come along under that name. Without them, their kind would take a relative's label next time.
    """
    from ..pl._canvas import kept_colors  # matplotlib loads while the input is read

    stored = StoredResult.of(mdata, "wigw")
    cells = stored.query
    labels = stored.labels.astype(object).where(stored.confidence >= 0.5)
    if labels.nunique() < 2:
        raise ValueError("The earlier result believes fewer than two cell types; correct its labels first.")
    if (novel := stored.novelty > NOVEL).sum() >= FEWEST_CELLS:
        labels = labels.mask(novel, NOVEL_LABEL)
    names = stored.labels.cat.categories.union([NOVEL_LABEL], sort=False)
    cells.obs[DEFAULT_LABEL_KEY] = pd.Categorical(labels, names)
    cells.uns[f"{DEFAULT_LABEL_KEY}_colors"] = kept_colors(stored, names)
    batch_key = stored.record.settings.get("batch_key")
    return Atlas.fit(cells, batch_key=batch_key if batch_key in cells.obs else None, random_state=seed)
