"""Tools: align two modalities, score the result, and carry more across the coupling."""

from ._align import align
from ._carry import impute, transfer
from ._evaluate import evaluate
from ._relabel import relabel
from ._suggest import suggest

__all__ = ["align", "evaluate", "impute", "relabel", "suggest", "transfer"]
