"""The paper's central claim on a real LSI, which is closer to its setting than topics are."""

import pandas as pd
from anndata import read_h5ad
from joblib import Parallel, delayed
from mudata import MuData

from .cases import MATURE
from .common import data_folder, parser, publish
from .protocol import FRESH, FROZEN, solvers, tasks
from .protocol_report import ENVELOPE, SCORES, WIGW, lead_in_words


def leads(seed: int) -> list[pd.Series]:
    """wIGW's scores less ordinary IGW's, for each task of one split."""
    rna, atac = (read_h5ad(data_folder() / name) for name in ("blood_rna.h5ad", "blood_atac_lsi.h5ad"))
    mdata, rows = MuData({"rna": rna, "atac": atac[rna.obs_names].copy()}), []
    sizes = {"n_atlas": 54, "n_evaluation": 40, "classes": MATURE}
    for task in tasks(mdata, seed, "cell_type", sizes, {"use_rep": {"atac": "X_lsi"}}):
        plans = {name: solve(task.x, task.y, "identity").plan.to_dense() for name, solve in solvers("paper").items()}
        weak, ordinary = (pd.Series(task.plan_scores(plans[name])) for name in (WIGW, ENVELOPE))
        rows.append((weak - ordinary)[SCORES].rename(task.mode))
    return rows


def main() -> None:
    options = parser(__doc__).parse_args()
    table = pd.DataFrame([row for rows in Parallel(-1)(map(delayed(leads), FROZEN + FRESH)) for row in rows])
    told = table.groupby(level=0).agg(lead_in_words)
    publish(told.rename_axis("task"), options.out / "blood_lsi.md")


if __name__ == "__main__":
    main()
