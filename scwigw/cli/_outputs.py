"""The files of a run."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from mudata import MuData

from .. import get
from .._files import check_writable, drafts
from .._messages import DoubtWarning, log
from .._store import StoredResult
from ..io import write_labels
from ..pl import judge, map_of_all, render_report
from ._h5mu import write_all_but_counts, write_counts

RESULT_FILE = "aligned.h5mu"
_FILES = (RESULT_FILE, "labels.csv", "composition.csv", "report.html")


@dataclass(frozen=True)
class Outputs:
    folder: Path
    force: bool

    def __post_init__(self) -> None:
        check_writable([self.folder / name for name in _FILES], self.force)

    def write(self, mdata: MuData, inputs: dict[str, str]) -> None:
        """No file is replaced until all are written. `inputs` names the files and choices that the result came from."""
        spots = map_of_all(StoredResult.of(mdata, "wigw"))
        mdata.uns["wigw"]["inputs"] = {**mdata.uns["wigw"].get("inputs", {}), **inputs}
        stored = StoredResult.shown(mdata, "wigw")
        verdict, table = judge(stored), _label_table(StoredResult.of(mdata, "wigw"), spots)
        with drafts(self.folder, force=self.force, remedy="choose another --out") as hidden:
            aligned, labels, composition, report = (hidden / name for name in _FILES)
            counts = write_all_but_counts(mdata, aligned)
            with ThreadPoolExecutor(1) as beside:
                writing = beside.submit(write_counts, counts, aligned)
                report.write_text(render_report(stored), encoding="utf-8")
                write_labels(labels, table)
                write_labels(composition, get.composition(mdata), decimals=5)
                writing.result()
        done = f"Labelled {stored.query.n_obs:,} cells. Open {self.folder / 'report.html'}."
        if verdict.level == "bad":
            warnings.warn(f"{done} {verdict.headline}: {verdict.cause}.", DoubtWarning, stacklevel=1)
        else:
            log.info(f"{done} {verdict.headline}.")


def _label_table(stored: StoredResult, spots: np.ndarray | None) -> pd.DataFrame:
    obs, samples = stored.query.obs, stored.samples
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
    later = [name for name in ("wigw_suggestion", "wigw_corrected") if name in derived]
    for name in (name for name in derived if name not in later):
        table[name.removeprefix("wigw_")] = obs[name]
    # These come last, so that the other columns keep their places.
    more = {"group": obs.get("wigw_group"), "doublet": stored.doublet, "cell": obs.index}
    more |= {} if spots is None else {"map_x": spots[:, 0], "map_y": spots[:, 1]}
    more |= {name.removeprefix("wigw_"): obs[name] for name in later}
    return table.assign(**{name: column for name, column in more.items() if name not in table})
