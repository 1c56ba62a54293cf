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
    cluster_expression,
    expression_loadings,
    expression_novelty,
    fullness,
    gene_activity,
    label_by_expression,
    measure,
    novelty,
    score_cells,
    score_clusters,
    state_shares,
)
from .multiome import AssayEvidence, agree_beyond_chance, joint_novelty, joint_probabilities
from .pairs import Pairs
from .weighing import weigh_evidence
