"""Write a small Cell Ranger ARC folder for the PBMC tutorial: real counts of 100 cells, with made-up metrics."""

import os
import sys
from pathlib import Path

from .helpers import metrics_table, read_real, write_arc_h5

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    rna, atac = read_real(Path(os.environ["SCWIGW_DATA"]), "pbmc10k_100_cells_counts")
    write_arc_h5(folder / "filtered_feature_bc_matrix.h5", rna, atac)
    metrics_table(atac).to_csv(folder / "per_barcode_metrics.csv", index=False)
