"""The reference and the query as plain arrays: scaled points, cell types and states.

Other packages may use what is imported here, and nothing else.
"""

from .cells import QueryCells, ReferenceCells
from .clusters import Clusters, cluster_cells
from .doublets import DOUBLET
from .groups import find_groups
from .scaling import AXES, PAPER_AXES, Scaling, axis_count, sphere_power
from .screening import Screening, batch_rows, screen_barcodes
from .states import denoised, find_states, log_expression, mean_expression
