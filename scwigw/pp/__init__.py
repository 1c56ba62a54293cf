"""Preprocessing: quality control, annotation of the RNA cells, and the paper's splits."""

from ._annotate import PBMC_CLASSES, annotate
from ._qc import qc
from ._split import split

__all__ = ["PBMC_CLASSES", "annotate", "qc", "split"]
