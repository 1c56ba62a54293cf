"""What a reader gets to see and judge: the label columns, marker genes, the map, and the doubts in words.

Other packages may use what is imported here, and nothing else.
"""

from .doubts import PAPER_DOUBT, advice_on_inputs, doubts_in_words, tell_of_unused_pairs, unsettled
from .groups import gene_review, map_record
from .labels import clear_calls, name_cells, spread
from .organs import organ_in_words
