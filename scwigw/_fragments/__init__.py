"""From fragments files to counts in peaks.

Other packages may use what is imported here, and nothing else.
"""

from .calling import call_cells
from .counting import count_in_peaks
from .peaks import find_peaks, peak_names
from .sample import Sample
from .text import check_the_end, declared_reference, holds_fragments
