"""The files of a run."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from mudata import MuData

from .. import get
from .._files import check_writable, drafts
from .._inputs import without_pulling
from .._messages import DoubtWarning, log
from .._store import StoredResult
from ..io import write_labels
from ._h5mu import ResultFile

if TYPE_CHECKING:
    from ..pl import Verdict

RESULT_FILE = "aligned.h5mu"
_FILES = (RESULT_FILE, "labels.csv", "composition.csv", "report.html")
_MAP = "X_wigw_map"


@dataclass(frozen=True)
class Outputs:
    folder: Path
    force: bool

    def __post_init__(self) -> None:
        check_writable([self.folder / name for name in _FILES], self.force)

    @contextmanager
    def drafted(self) -> Iterator["Draft"]:
        """No file is replaced until all are written."""
        with (
            drafts(self.folder, force=self.force) as hidden,
            ResultFile.at(hidden / RESULT_FILE) as file,
            without_pulling(),
        ):
            yield (draft := Draft(hidden, file))
        done = f"Labelled {draft.n_cells:,} cells. Open {self.folder / 'report.html'}."
        verdict = draft.verdict
        if verdict.level == "bad":
            warnings.warn(f"{done} {verdict.headline}: {verdict.cause}.", DoubtWarning, stacklevel=1)
        else:
            log.info(f"{done} {verdict.headline}.")


@dataclass
class Draft:
    folder: Path
    file: ResultFile
    #: Of what was written.
    n_cells: int = field(init=False)
    verdict: "Verdict" = field(init=False)

    def write(self, mdata: MuData, inputs: dict[str, str]) -> None:
        """`inputs` names the files and choices that the result came from."""
        from ..pl import judge, map_of_all, render_report  # matplotlib loads while the input is read

        self.file.start(mdata)
        mdata.uns["wigw"]["inputs"] = {**mdata.uns["wigw"].get("inputs", {}), **inputs}
        stored = StoredResult.of(mdata, "wigw")
        shown = StoredResult.shown(mdata, "wigw")
        self.n_cells = len(shown.of_all_cells(lambda side: side.query.obs[[]]))
        self.verdict = judge(shown)
        _, labels, composition, report = (self.folder / name for name in _FILES)
        write_labels(composition, get.composition(mdata), decimals=5)
        spots, is_new = map_of_all(stored)
        write_labels(labels, stored.of_all_cells(lambda side: _label_table(side, spots if side is stored else None)))
        if is_new:
            stored.add({_MAP: spots}, "obsm", derived=True)
        self.file.finish(mdata)
        report.write_text(render_report(StoredResult.shown(mdata, "wigw"), self.verdict), encoding="utf-8")


def _label_table(stored: StoredResult, spots: np.ndarray | None) -> pd.DataFrame:
    obs = stored.query.obs
    samples = stored.samples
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
    derived = [name for name in stored.record.get("derived", {}).get("obs", []) if name in obs]
    later = [
        name for name in ("wigw_label_rna", "wigw_label_atac", "wigw_suggestion", "wigw_corrected") if name in derived
    ]
    for name in (name for name in derived if name not in later):
        table[name.removeprefix("wigw_")] = obs[name]
    # These come last, so that the other columns keep their places.
    more = {"group": obs.get("wigw_group"), "doublet": stored.doublet, "cell": obs.index}
    more |= {} if spots is None else {"map_x": spots[:, 0], "map_y": spots[:, 1]}
    more |= {name.removeprefix("wigw_"): obs[name] for name in later}
    return table.assign(**{name: column for name, column in more.items() if name not in table})
