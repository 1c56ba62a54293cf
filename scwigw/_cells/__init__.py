"""The reference and the query as plain arrays: scaled points, cell types and states.

Other packages may use what is imported here, and nothing else.
"""

from .cells import QueryCells, ReferenceCells
from .doublets import DOUBLET, find_doublets
from .groups import POOL_CELLS, find_groups
from .outliers import lone_outliers
from .scaling import AXES, PAPER_AXES, Scaling, axis_count, sphere_power
from .states import denoised, find_states, log_expression, mean_expression
