"""From a result back to its fragments: which cells go on, where their files lie, and which genes to show.

Other packages may use what is imported here, and nothing else.
"""

from .groups import FragmentFiles, Groups, group_cells
from .loci import Coverage, Loci, NoLociError, choose_loci
from .names import safe_names
