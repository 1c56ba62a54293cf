"""Fits to expression, to marker lists and to peak sets, brought to one scale so that one calibration serves all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Unrelated genes reach a correlation of this many standard errors by chance.
_BY_CHANCE = 2
# A real cluster's fit moves by about this much from one draw of cells to the next.
_LUCK = 0.008
# A table has one mean for each type, often of another platform, and so errs more between close relatives.
_BLUR_OF_CELLS = 0.3
_BLUR_OF_MEANS = 0.9
# Peaks follow peaks more closely than they follow expression.
_PEAK_GAIN = 0.35
# A list's fit for each standard deviation by which it beats random lists.
_LIST_GAIN = 0.08
# The genes of a list go together even in a foreign tissue. At this length, that doubles the variance of its fit.
_LONG_LIST = 150
# In standard deviations of all genes' activity. One gene alone must not carry a list.
_MOST_ACTIVITY = 3
# Lists whose fits lie within so many standard deviations are rivals.
_RIVAL_LISTS = 2


class Yardstick(NamedTuple):
    #: The fit that chance gives, and what each state's correlations are multiplied by.
    chance: float
    gain: np.ndarray | float = 1.0
    #: How much the fits of two clusters of one type differ by luck.
    luck: float = _LUCK
    #: Types whose fits to a cluster lie this near share its cells.
    rivalry: float = 0.0
    most_activity: float = np.inf
    #: Whether the reference knows which genes all its types express.
    knows_levels: bool = True
    #: In standard deviations of a usual cell. States that lie this near cannot be told apart.
    blur: float = _BLUR_OF_CELLS

    @classmethod
    def of_expression(cls, n_genes: int, *, is_table: bool = False) -> Yardstick:
        return cls(_BY_CHANCE / np.sqrt(n_genes), blur=_BLUR_OF_MEANS if is_table else _BLUR_OF_CELLS)

    @classmethod
    def of_peak_sets(cls, n_peaks: int) -> Yardstick:
        return cls(_PEAK_GAIN * _BY_CHANCE / np.sqrt(n_peaks), _PEAK_GAIN, knows_levels=False)

    @classmethod
    def of_markers(cls, n_genes: int, lengths: np.ndarray) -> Yardstick:
        """A short list cannot correlate well over all genes, so it is compared with random lists.

        Chance is the best of as many of those as there are lists.
        """
        chance = _LIST_GAIN * np.sqrt(2 * np.log(len(lengths)))
        gain = _LIST_GAIN * np.sqrt(n_genes / (1 + lengths / _LONG_LIST), dtype=np.float32)
        return cls(chance, gain, _LIST_GAIN, _RIVAL_LISTS * _LIST_GAIN, _MOST_ACTIVITY, knows_levels=False)
