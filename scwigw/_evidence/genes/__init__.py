"""Evidence from genes: the peaks near a cell type's markers are open in its ATAC cells."""

from .activity import Peaks
from .cell_scores import CellScores, Profiles, score_cells
from .labelling import GeneData, label_by_genes
