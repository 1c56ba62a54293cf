"""From fragments files to counts in peaks, and to files for each group of cells.

Other packages may use what is imported here, and nothing else.
"""

from .bgzf import BGZF_END, as_bgzf, bgzf_blocks
from .calling import call_cells
from .counting import count_in_peaks, sum_in_peaks
from .genome import Genome
from .layout import Layout, declared_reference, holds_fragments, start_of
from .peaks import FEWEST_FRAGMENTS, PEAK_BIN, CutCounts, find_peaks, peak_names
from .sample import Sample
from .sorting import SortedFragments
from .text import check_the_end
from .tracks import TRACK_BIN, Runs, can_write_tracks, coverage, write_track
