"""The README's picture: real PBMC ATAC cells, labelled from other cells' RNA and 60 paired cells."""

from matplotlib.figure import Figure

import scwigw

from . import cases
from .common import parser, save_figure


def main() -> None:
    options, case = parser(__doc__).parse_args(), cases.pbmc(0, pairs=60)
    scwigw.tl.align(case.mdata, **case.options)
    figure = Figure((11, 3.9), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1.15, 1])
    scwigw.pl.embedding(case.mdata, ax=left.subplots())
    scwigw.pl.confusion(case.mdata, ax=right.subplots())
    save_figure(figure, options.out / "pbmc.png")


if __name__ == "__main__":
    main()
