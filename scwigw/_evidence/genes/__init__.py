"""Evidence from genes: the peaks near a cell type's markers are open in its ATAC cells."""

from .activity import GeneActivity, Peaks, gene_activity
from .calibration import measure, novelty
from .cell_scores import CellScores, Profiles, score_cells
from .cluster_scores import score_clusters, state_shares
from .expression import cluster_expression, expression_loadings, expression_novelty, fullness, label_by_expression
from .labelling import GeneData, GeneSample, label_by_genes
