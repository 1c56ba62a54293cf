"""Where results sit in an object, how they are scored, and files that appear whole.

Other packages may use what is imported here, and nothing else.
"""

from .files import atomic, open_hdf5
from .result import UNKNOWN, Alignment, Labels, derived_name, put, write_result
from .scoring import SCORE_NAMES, label_scores, pair_scores, partner_ranks, scored_labels, scored_pairs
from .stored import StoredResult
