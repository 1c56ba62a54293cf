"""The README's picture: real marrow ATAC of two donors, labelled from another lab's blood RNA."""

from anndata import read_h5ad
from matplotlib.figure import Figure
from mudata import MuData

import scwigw

from .common import data_folder, parser, save_figure


def main() -> None:
    options = parser(__doc__).parse_args()
    folder = data_folder()
    mdata = MuData({"rna": read_h5ad(folder / "blood_rna.h5ad"), "atac": read_h5ad(folder / "marrow_atac.h5ad")})
    scwigw.tl.align(mdata, "cell_type", genes=folder / "hg19_genes.bed", batch_key="donor")
    figure = Figure((11, 4.2), layout="constrained")
    left, right = (part.subplots() for part in figure.subfigures(1, 2, width_ratios=[1.1, 1]))
    scwigw.pl.embedding(mdata, ["wigw_label", "wigw_novelty"], ax=[left, right])
    left.set_title("Marrow ATAC, labelled from blood RNA")
    right.set_title("Novelty: progenitors that blood lacks")
    save_figure(figure, options.out / "marrow.png")


if __name__ == "__main__":
    main()
