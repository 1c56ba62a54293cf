"""The paper's comparison of methods on a PBMC multiome with a real LSI, which is the closest to its own setting."""

import pandas as pd
from anndata import read_h5ad
from joblib import Parallel, delayed
from mudata import MuData

from .cases import MATURE
from .common import data_folder, parser
from .protocol import FRESH, FROZEN, Rows, compare, tasks
from .protocol_report import report_methods


def run(seed: int) -> Rows:
    rna, atac = (read_h5ad(data_folder() / name) for name in ("blood_rna.h5ad", "blood_atac_lsi.h5ad"))
    mdata = MuData({"rna": rna, "atac": atac[rna.obs_names].copy()})
    sizes = {"n_atlas": 54, "n_evaluation": 40, "classes": MATURE}
    options = {"use_rep": {"atac": "X_lsi"}}
    return [row for task in tasks(mdata, seed, "cell_type", sizes, options) for row in compare(task)]


def main() -> None:
    options = parser(__doc__).parse_args()
    rows = [row for some in Parallel(-1)(map(delayed(run), FROZEN + FRESH)) for row in some]
    report_methods(pd.DataFrame(rows), options.out / "blood_lsi")


if __name__ == "__main__":
    main()
