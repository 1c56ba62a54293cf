"""The steps of `tl.align`, from its arguments to what is stored.

Other packages may use what is imported here, and nothing else.
"""

from .arguments import Proportions, take_arguments
from .genes import GeneSource
from .steps import run
from .suggestions import name_sets
