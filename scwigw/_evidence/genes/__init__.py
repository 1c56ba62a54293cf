"""Evidence from genes."""

from .naming import GeneData, gene_evidence
from .profiles import Profiles, Scores, score
