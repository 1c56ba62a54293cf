"""Reading the cells, and exporting each type's files. What is not in `__all__` is for the command line alone."""

from ._barcodes import read_labels, write_labels
from ._corrections import read_corrections
from ._export import export
from ._files import check_readable, fragments_in, read
from ._fragments import opened_fragments, read_fragments
from ._names import sample_names
from ._tenx import read_10x_arc

__all__ = ["export", "read", "read_10x_arc", "read_fragments"]
