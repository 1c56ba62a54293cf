"""Evidence from paired cells."""

from .mixture import Pairs, moved_onto, pair_evidence
from .stacking import combine
