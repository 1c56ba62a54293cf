"""The reference and the query, as labelling sees them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics import first_in_groups, group_means, one_hot
from .scaling import Scaling


@dataclass(frozen=True)
class ReferenceCells:
    """Labelled cells. Cell types and states are numbered 0, 1, ..., and none is empty."""

    embedding: np.ndarray
    scaling: Scaling
    cell_types: np.ndarray
    states: np.ndarray

    @cached_property
    def scaled(self) -> np.ndarray:
        return self.scaling(self.embedding)

    @property
    def n_types(self) -> int:
        return int(self.cell_types.max()) + 1

    @property
    def is_table(self) -> bool:
        """Whether each of its cells stands for a whole state, as in a table of means."""
        return int(self.states.max()) + 1 == len(self.states)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.cell_types)

    @property
    def proportions(self) -> np.ndarray:
        return self.sizes / len(self.cell_types)

    @cached_property
    def state_types(self) -> np.ndarray:
        """The cell type of each state."""
        return first_in_groups(self.cell_types, self.states)

    @cached_property
    def state_means(self) -> np.ndarray:
        return group_means(self.scaled, np.ones(len(self.states)), self.states)

    @cached_property
    def prototypes(self) -> np.ndarray:
        """The mean of each cell type."""
        return group_means(self.scaled, np.ones(len(self.cell_types)), self.cell_types)

    def by_type(self, state_probabilities: np.ndarray) -> np.ndarray:
        return state_probabilities @ one_hot(self.state_types, self.n_types)

    def masses(self, proportions: np.ndarray) -> np.ndarray:
        """The masses of the cells that give the cell types these proportions."""
        return (proportions / proportions.sum() / self.sizes)[self.cell_types]


@dataclass(frozen=True)
class QueryCells:
    embedding: np.ndarray
    scaling: Scaling
    #: The bounded sample of rows that everything is fitted on.
    sample: np.ndarray
    #: The number of each cell's batch, if there are several.
    batches: np.ndarray | None = None
    #: Whether the cells are more than a fit takes. Doublets alone can make the sample smaller too.
    is_sampled: bool = False
    #: In our LSI, how far out each cell lies for its type: the root of its relative depth. Else None.
    scale: np.ndarray | None = None

    @cached_property
    def scaled(self) -> np.ndarray:
        return self.scaling(self.embedding)
