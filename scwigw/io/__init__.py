"""Reading Cell Ranger output and scverse files."""

from ._files import read
from ._tenx import read_10x_arc

__all__ = ["read", "read_10x_arc"]
