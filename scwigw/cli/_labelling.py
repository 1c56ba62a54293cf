"""Where the labels of the reference's cells come from: a column, a table or CellTypist."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mudata import MuData

from .. import pp
from .._inputs import DEFAULT_LABEL_KEY, find_column, find_modality, require_column
from ..io import read_labels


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
