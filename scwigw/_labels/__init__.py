"""Evidence, the coupling, proportions and confidence, on plain arrays.

Other packages may use what is imported here, and nothing else.
"""

from .calls import Calls, call_cells
from .cells import QueryCells, ReferenceCells
from .coupling import Coupling, couple
from .evidence import Evidence
from .genes import GeneData
from .pairs import Pairs
from .paper import couple_as_in_paper
from .profiles import Profiles, Scores, score
from .scaling import AXES, Scaling
from .states import find_states, log_expression
from .weighing import weigh_evidence
