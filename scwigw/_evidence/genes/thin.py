"""Cell types of which the reference has too few cells to tell them from their relatives."""

import numpy as np

from ..._cells import ReferenceCells
from ..._numerics import cosines, group_means

#: The most cells of a thin type.
THIN = 30
# The cosine between two states' markers. T and NK cells, or monocytes and dendritic cells, reach 0.35 to 0.7, and
# distinct types 0.2.
_RELATED = 1 / 3


def thin_rivals(log_expression: np.ndarray, reference: ReferenceCells, found: np.ndarray) -> np.ndarray:
    """States by states: whether the cells of the first could be of the second, whose type is another and thin.

    Types that were `found` as a clear cluster have their cells.
    """
    types = reference.state_types
    markers = np.maximum(log_expression - group_means(log_expression, np.ones(len(types)), types).mean(axis=0), 0) ** 2
    thin = (reference.sizes[types] <= THIN) & ~np.isin(types, found) & (not reference.of_profiles)
    rivals = np.not_equal.outer(types, types)
    rivals[:, thin] &= cosines(markers, markers[thin]) >= _RELATED
    return rivals & thin


def beyond_rivals(fits: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """The groups that fit their state better than any other group does, and its rivals at most 3/4 as well."""
    best, state = fits.max(axis=1), fits.argmax(axis=1)
    return (best >= fits.max(axis=0)[state]) & ((fits * rivals[state]).max(axis=1) <= 0.75 * best)
