"""Where results sit in an object or a file, and how they are scored.

Other packages may use what is imported here, and nothing else.
"""

from .result import UNKNOWN, Alignment, CellResults, Labels, derived_name, put, with_values, write_result
from .scoring import SCORE_NAMES, known_labels, label_scores, pair_scores, partner_ranks, scored_labels, scored_pairs
from .stored import StoredResult
