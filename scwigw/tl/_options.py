"""The arguments of `align`, and what can be checked of them before any data is touched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._atlas.atlas import Atlas
from .._atlas.modality import PerModality, choose_recipe
from .._atlas.reference import LabelledCells
from .._utils.messages import check_choice, option
from ..transport import FastSettings, PaperSettings

GeneSource: TypeAlias = str | PathLike[str] | pd.DataFrame | AnnData | None
Proportions: TypeAlias = str | Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Options:
    label_key: str | Sequence[str] | None = None
    source: str | None = "rna"
    target: str = "atac"
    mode: str | None = None
    atlas: Atlas | None = None
    use_rep: PerModality = None
    prior: str | None = "auto"
    genes: GeneSource = None
    batch_key: str | None = None
    proportions: Proportions = "auto"
    preset: str | None = None
    min_confidence: float | None = None
    layer: PerModality = None
    n_comps: int | None = None
    solver: FastSettings | PaperSettings | None = None
    random_state: int = 0

    def __post_init__(self) -> None:
        if self.atlas is not None and not isinstance(self.atlas, Atlas):
            raise TypeError(f"{option.atlas} must be an Atlas; get one from Atlas.fit or Atlas.load.")
        choose_recipe(self.preset, self.n_comps, self.random_state)
        check_choice("mode", self.mode, (None, "prototype", "cell"))
        check_choice("prior", self.prior, ("auto", "genes", "pairs", None))
        if not isinstance(self.proportions, Mapping):
            check_choice("proportions", self.proportions, ("auto", "source", "uniform"))
        least = self.min_confidence
        if least is not None and not (isinstance(least, Real) and 0 <= least <= 1):
            raise ValueError(f"{option.min_confidence} must lie between 0 and 1; got {least!r}.")
        kind = PaperSettings if self.preset else FastSettings
        if self.solver is not None and not isinstance(self.solver, kind):
            raise TypeError(
                f"With this preset, `solver` must be a transport.{kind.__name__}; got {type(self.solver).__name__}."
            )

    @property
    def allows_evidence(self) -> bool:
        return self.prior is not None and self.preset is None


def given_proportions(proportions: Proportions, cells: LabelledCells) -> np.ndarray | None:
    if isinstance(proportions, Mapping):
        by_name = {str(name): value for name, value in proportions.items()}
        values = np.array([by_name.get(name, 0) for name in cells.type_names], dtype=float)
    elif proportions == "auto":
        return None
    else:
        sizes = np.bincount(cells.cell_types[cells.used])
        values = sizes if proportions == "source" else np.ones(len(sizes))
    return values / values.sum()
