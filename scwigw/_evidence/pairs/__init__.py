"""Evidence from paired cells."""

from .mixture import Pairs, pair_evidence
from .stacking import combine
