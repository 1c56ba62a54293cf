"""Reading Cell Ranger output and scverse files. The label tables are for the command line alone."""

from ._barcodes import read_labels, write_labels
from ._files import read
from ._tenx import read_10x_arc

__all__ = ["read", "read_10x_arc"]
