"""What a reader gets to see and judge: the label columns, marker genes, the map, and the doubts in words.

Other packages may use what is imported here, and nothing else.
"""

from .corrections import corrected_columns
from .doubts import PAPER_DOUBT, advice_on_inputs, doubts_in_words, tell_of_unused_pairs, unsettled
from .groups import gene_review, map_record, own_embedding
from .labels import clear_calls, name_cells, spread
from .organs import organ_in_words
