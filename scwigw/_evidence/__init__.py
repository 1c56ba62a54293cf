"""What genes, paired cells and geometry say about each query cell.

Other packages may use what is imported here, and nothing else.
"""

from .evidence import NOVEL, Evidence
from .genes import CellScores, GeneData, Peaks, Profiles, score_cells
from .pairs import Pairs
from .weighing import weigh_evidence
