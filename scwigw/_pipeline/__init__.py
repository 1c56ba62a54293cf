"""The steps of `tl.align`, from its arguments to what is stored.

Other packages may use what is imported here, and nothing else.
"""

from .arguments import GeneSource, Proportions, take_arguments
from .steps import run
