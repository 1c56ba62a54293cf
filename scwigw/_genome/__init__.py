"""Gene and peak names, their coordinates, and the links from peaks to genes.

Other packages may use what is imported here, and nothing else.
"""

from .activity import FEWEST_GENES, Activity, from_annotations, from_coordinates, from_matrix
from .annotation import read_genes
from .coordinates import feature_intervals, located
from .features import describe, gene_keys, match_features, same_genes
