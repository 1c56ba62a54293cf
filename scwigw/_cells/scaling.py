"""Bringing two embeddings to comparable shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._numerics import lengths, principal_axes, rms, signed, spans, uniform

PAPER_AXES = 8
#: More axes keep rarer cell types, and fewer keep out noise.
AXES = 15
_MOST_AXES = 100
# Pairs can use more axes than genes or geometry, since they tell which are noise.
_QUERY_AXES = 30
_CHUNK = 50_000


@dataclass(frozen=True)
class Scaling:
    """Project on axes, pull towards the unit sphere, then centre and scale to a mean square of 1."""

    mean: np.ndarray
    axes: np.ndarray
    #: Cells are divided by their length to this power.
    sphere: float = 0.0
    centre: np.ndarray | float = 0.0
    radius: float = 1.0

    @classmethod
    def fit(
        cls,
        cells: np.ndarray,
        n_axes: int,
        *,
        masses: np.ndarray | None = None,
        whitening: float = 0.5,
        sphere: float = 1.0,
    ) -> Scaling:
        """Each principal axis is divided by its spread to the power `whitening`.

        The two assays stress different differences, and this keeps any one of them from ruling the geometry.
        """
        masses = uniform(len(cells)) if masses is None else masses
        mean = masses @ cells
        axes, spread = principal_axes(cells - mean, masses, n_axes)
        return cls(mean, axes / (spread + 1e-300) ** whitening, sphere)._standardised(cells, masses)

    @classmethod
    def of_reference(cls, cells: np.ndarray, n_types: int) -> Scaling:
        return cls.fit(cells, axis_count(n_types), sphere=sphere_power(cells))

    @classmethod
    def of_query(cls, cells: np.ndarray, n_types: int) -> Scaling:
        return cls.fit(cells, max(axis_count(n_types), _QUERY_AXES), sphere=sphere_power(cells))

    @classmethod
    def without_pairs(cls, cells: np.ndarray, n_types: int) -> Scaling:
        """As of a query; but with no pairs to tell which axes are noise, each further axis takes thirty cells."""
        n_axes = max(axis_count(n_types), min(len(cells) // 30, _QUERY_AXES))
        return cls.fit(cells, n_axes, sphere=sphere_power(cells))

    @classmethod
    def paper(cls, cells: np.ndarray) -> Scaling:
        """Centring and RMS scaling alone. A wider embedding is first cut to the paper's eight principal axes."""
        mean = cells.mean(axis=0, dtype=float)
        axes = np.eye(cells.shape[1])
        if cells.shape[1] > PAPER_AXES:
            axes = signed(principal_axes(cells - mean, uniform(len(cells)), PAPER_AXES)[0])
        return cls(mean, axes)._standardised(cells, uniform(len(cells)))

    def _standardised(self, cells: np.ndarray, masses: np.ndarray) -> Scaling:
        points = self(cells)
        centre = masses @ points
        return replace(self, centre=centre, radius=rms(points - centre, masses))

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        scaled = np.empty((len(cells), self.axes.shape[1]))
        for span in spans(len(cells), _CHUNK):
            points = (cells[span] - self.mean) @ self.axes
            scaled[span] = (points / lengths(points) ** self.sphere - self.centre) / self.radius
        return scaled


def axis_count(n_types: int) -> int:
    return int(np.clip(n_types + 5, AXES, _MOST_AXES))


def sphere_power(*embeddings: np.ndarray) -> float:
    """In few dimensions the distance from the centre tells cell types apart, so less of it is removed."""
    return float(np.clip((min(cells.shape[1] for cells in embeddings) - 2) / 4, 0, 1))
