"""Ten organs of simulated deep cells: accuracy beside other tools, missing cell types, and wrong references."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import scwigw

from . import rivals
from .cases import Case
from .common import parser, publish
from .organ_cells import ORGANS, Organ

#: GLUE takes most of an hour for an organ.
WITH_GLUE = ("blood", "islets")


def labelled(organ: Organ, case: Case, without: str | None = None) -> tuple[pd.DataFrame, str]:
    """A row for each cell, and the verdict. The reference goes `without` the labels of one query type."""
    rna = case.mdata["rna"]
    query = case.mdata["atac"].copy()
    atlas = scwigw.Atlas.fit(rna[~rna.obs["cell_type"].str.contains(organ.types[without])] if without else rna)
    scwigw.tl.align(query, atlas=atlas, **case.options)
    obs = query.obs.rename(columns=lambda name: name.removeprefix("wigw_"))
    cells = obs.assign(right=organ.is_right(case.truth, obs["label"].to_numpy(str)))
    return cells, scwigw.get.verdict(query).level


def of_organ(name: str, seed: int, environments: Path | None, out: Path) -> tuple[dict, dict]:
    organ = ORGANS[name]
    case = organ.case(seed)
    cells, verdict = labelled(organ, case)
    accuracy = {"scwigw": cells["right"].mean()}
    tools = ["Seurat", "Harmony", *["GLUE"] * (name in WITH_GLUE)] if environments and organ.has_cells else []
    for tool in tools:
        assert environments is not None
        answer = rivals.run(tool, case, environments, out / "rivals" / f"{tool} {name} {seed}.csv")
        accuracy[tool] = organ.is_right(case.truth, answer.labels).mean()
    doubt = {
        "verdict": {"good": "sound", "mixed": "with care", "bad": "do not rely"}[verdict],
        "confident": (cells["confidence"] >= 0.9).mean(),
        "confident and wrong": ((cells["confidence"] >= 0.9) & ~cells["right"]).mean(),
        "right but novel": (cells["novelty"][cells["right"]] > 0.5).mean(),
    }
    for kind, missing in {"a distinct type": organ.distinct, "a close relative": organ.relative}.items():
        if missing:
            new = cells["cell_type"].map(organ.types) == organ.types[missing]
            doubt[f"{kind} is missing"] = (labelled(organ, case, missing)[0]["confidence"][new] < 0.5).mean()
    if organ.foreign:
        cells = labelled(organ, organ.case(seed, ORGANS[organ.foreign["organ"]].rna()))[0]
        doubt["another organ"] = (cells["confidence"][~cells["cell_type"].isin(organ.foreign["shared"])] < 0.5).mean()
    return accuracy, doubt


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat([table, table.mean(numeric_only=True).to_frame("mean").T]).rename_axis("organ")
    return table.map(lambda value: value if isinstance(value, str) or np.isnan(value) else f"{value:.2f}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--environments", type=Path, help="the folder given to rivals/environments.sh")
    arguments.add_argument("--seed", type=int, default=0)
    options = arguments.parse_args()
    rows = [of_organ(name, options.seed, options.environments, options.out) for name in ORGANS]
    for name, table in zip(("organs", "organs_doubt"), zip(*rows, strict=True), strict=True):
        publish(rounded(pd.DataFrame(table, list(ORGANS))), options.out / f"{name}.md")


if __name__ == "__main__":
    main()
