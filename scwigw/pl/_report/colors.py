"""Colours as a page spells them."""

from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

#: Of novel cells and doublets, where the colour is the label.
NOVEL_COLOR = "#c4c7cc"
DOUBLET_COLOR = "#20242b"
_STEPS = 16


def ramp(name: str, start: float = 0) -> np.ndarray:
    return np.array([to_hex(color) for color in colormaps[name](np.linspace(start, 1, _STEPS))])


def shades(fractions: Iterable[float] | np.ndarray, colors: np.ndarray) -> np.ndarray:
    """For values from 0 to 1, the colours of a ramp."""
    return colors[np.round(np.clip(np.nan_to_num(np.asarray(fractions, float)), 0, 1) * (_STEPS - 1)).astype(int)]
