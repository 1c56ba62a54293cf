"""Preprocessing: quality control, joining samples, gene activity, labels for RNA cells, and the paper's splits."""

from ._annotate import PBMC_CLASSES, annotate
from ._concat import concat
from ._gene_activity import gene_activity
from ._qc import qc
from ._split import split

__all__ = ["PBMC_CLASSES", "annotate", "concat", "gene_activity", "qc", "split"]
