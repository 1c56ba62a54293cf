"""Files in and files out: reading the cells, writing a result, and exporting each type's files."""

from ._cell_ranger import read_10x_arc
from ._export import export
from ._fragments import read_fragments
from ._result_folder import write_result
from ._stores import read

__all__ = ["export", "read", "read_10x_arc", "read_fragments", "write_result"]
