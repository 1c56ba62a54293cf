"""What genes, paired cells and geometry say about each query cell.

Other packages may use what is imported here, and nothing else.
"""

from .evidence import NOVEL, Evidence
from .genes import (
    CellScores,
    GeneActivity,
    GeneData,
    GeneSample,
    Peaks,
    Profiles,
    gene_activity,
    measure,
    novelty,
    score_cells,
    score_clusters,
    state_shares,
)
from .pairs import Pairs
from .weighing import weigh_evidence
