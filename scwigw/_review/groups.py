"""What a reader needs to judge the labels later, without the counts or the gene file."""

from typing import Any

import numpy as np

from .._atlas import EmbeddedQuery, LabelledCells
from .._cells import Clusters, sphere_power
from .._genome import Activity, gene_places
from .._numerics import SparseRows, in_chunks, lengths, sample_of_each
from .markers import group_markers, type_markers

#: The cells of the report's map, and the axes that are kept of them.
_MAPPED_CELLS = 5000
_MAPPED_AXES = 30
# Genes are judged on about this many open peaks in all, which takes more cells in a shallow sample.
_MOST_COUNTS = 10_000_000
_FEWEST_CELLS = 2000


def map_record(query: EmbeddedQuery, clusters: Clusters) -> dict[str, Any]:
    """A sample of the query in its own embedding."""
    rows = sample_of_each(clusters.groups, _MAPPED_CELLS)
    points = clusters.points[rows, :_MAPPED_AXES].astype(np.float32)
    return {"rows": rows, "points": points, "depth": query.depth[rows]}


def own_embedding(query: EmbeddedQuery, clusters: Clusters) -> np.ndarray:
    """The embedding that the groups were found in, without the depth, which sets how far out a cell lies in an LSI."""
    points = (clusters.points - clusters.points[query.cells.sample].mean(axis=0)).astype(np.float32, copy=False)
    points /= in_chunks(lambda span: lengths(points[span]), len(points)) ** sphere_power(points)
    return points


def gene_review(
    cells: LabelledCells, activity: Activity, counts: SparseRows, groups: np.ndarray, called: np.ndarray
) -> dict[str, Any]:
    """The groups' genes, the types' own markers, and where the genes lie.

    `groups` and `called` are of the cells of the `counts`; `called` is each one's type, or -1 if it is novel.
    """
    depth = sum(len(block.indices) for block in counts.blocks) / len(groups)
    rows = sample_of_each(groups, max(int(_MOST_COUNTS / depth), _FEWEST_CELLS))
    counts = counts if len(rows) == len(groups) else counts.of_rows(rows)
    review: dict[str, Any] = {"group_markers": group_markers(cells, activity, counts, groups[rows])}
    if len(places := gene_places(cells.genes if activity.regions is None else activity.regions)):
        review["gene_places"] = places
    if not len(cells.order):
        return review
    return review | type_markers(cells, activity, counts, counts.column_sums(), called[rows])
