"""Finding modalities, labels and counts in what users bring, and reading them in blocks of rows.

Other packages may use what is imported here, and nothing else.
"""

from .batches import joined_assays, joined_cells, read_batches, reference_batches
from .blocks import check_entries, rows_to_read
from .copies import copied, is_on_disk
from .counts import Counts, NoCountsError, find_counts
from .fragment_files import FragmentNotes, fragments_key
from .labels import (
    DEFAULT_LABEL_KEY,
    MOST_TYPES,
    Annotation,
    as_cell_types,
    as_labels,
    label_keys,
    likely_label_columns,
    nested_labels,
    read_annotation,
)
from .means import FEWEST_GENES, read_profiles
from .modalities import (
    FEWEST_CELLS,
    FEWEST_PAIRS,
    PAIRED_SHARE,
    canonical,
    check_cells,
    check_object,
    find_column,
    find_modality,
    multimodal,
    read_embedding,
    require_column,
    require_modality,
    without_pulling,
)
from .options import check_choice, check_key
from .profiles import holds_profiles, per_10k_profiles, profiles_in
from .tables import (
    FRAGMENTS,
    IN_PEAKS,
    as_titles,
    column_named,
    plain,
    read_cells,
    read_lines,
    read_rows,
    whole_numbers,
    with_header,
)
