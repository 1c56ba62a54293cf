"""Gene and peak names, their coordinates, and the links from peaks to genes.

Other packages may use what is imported here, and nothing else.
"""

from .activity import (
    Activity,
    from_annotations,
    from_coordinates,
    from_expression,
    from_matrix,
    located_peaks,
    peaks_fit_genes,
)
from .annotation import gene_places, read_genes
from .coordinates import (
    COLUMN_NAMES,
    feature_intervals,
    intervals,
    located,
    overlaps,
    parse_intervals,
    plain_chromosomes,
)
from .features import are_telling, describe, display_names, features_of, gene_keys, match_features, same_genes
from .finding import UnknownGenomeError, find_genome, possible_builds
from .gencode import BUILDS, build_in, fetch_gencode, genome_build, release_of
from .kinds import (
    FeatureKind,
    cannot_be_genes,
    feature_kind,
    holds_both_modalities,
    holds_expression,
    holds_regions,
    modality_masks,
)
from .links import with_promoters
from .merging import joined_features, joined_genes, overlap_groups
from .tidying import tidy_features
