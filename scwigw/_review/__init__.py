"""What a reader gets to see and judge: the label columns, marker genes, the map, and the doubts in words.

Other packages may use what is imported here, and nothing else.
"""

from .corrections import corrected_columns
from .doubts import (
    PAPER_DOUBT,
    advice_on_inputs,
    doubt_on_coupling,
    doubt_on_mismatch,
    doubt_on_no_labels,
    doubt_on_unnamed,
    doubts_in_words,
    tell_of_unused_pairs,
    unsettled,
)
from .groups import gene_review, map_record, own_embedding
from .labels import clear_calls, name_cells, spread
from .organs import organ_in_words
