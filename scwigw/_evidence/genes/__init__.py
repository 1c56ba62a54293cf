"""Evidence from genes: the peaks near a cell type's markers are open in its ATAC cells."""

from .batches import GeneData, gene_evidence
from .profiles import Peaks, Profiles, Scores, score
from .thin import THIN
