"""Where a query cell's partners lie inside each cell type of the reference."""

import numpy as np

from .._cells import QueryCells, ReferenceCells
from .._numerics import centre_within_types, in_chunks, moment, one_hot, scatter_within, whitening


def place_query(
    reference: ReferenceCells, query: QueryCells, probabilities: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Each cell lands at the mean of its cell types, plus a linear map of its own departure from them.

    The map joins the canonical axes of the two modalities inside cell types. `positions` are where the evidence
    expects the sample among the reference cells.
    """
    x = reference.scaled
    y = query.scaled
    sample = query.sample
    fitted = probabilities[sample]
    members = one_hot(reference.cell_types, reference.n_types)
    sizes = fitted.sum(axis=0)[:, None]
    prototypes = members.T @ x / members.sum(axis=0)[:, None]
    # The query may hold only some states of a type, and its mean position then lies off the prototype.
    reference_means = (fitted.T @ positions + prototypes) / (sizes + 1)
    query_means = fitted.T @ y[sample] / (sizes + 1e-9)

    within = moment(x - prototypes[reference.cell_types], reference.masses(sizes[:, 0] + 1))
    # Types of one row each have no spread, so the query's cells get a fifth of the distance between them.
    whiten_x = whitening(within if len(x) > reference.n_types else 0.2**2 * np.eye(len(within)) / len(within))
    whiten_y = whitening(scatter_within(y[sample], fitted, query_means) / len(sample))
    cross = positions.T @ (y[sample] - fitted @ query_means) / len(sample)
    left, correlations, right = np.linalg.svd(whiten_y.T @ cross.T @ whiten_x, full_matrices=False)
    # The correlations themselves would give the expected position, but shrink the query to specks in the picture.
    linear_map = whiten_y @ (left * np.sqrt(np.minimum(correlations, 1))) @ right @ np.linalg.inv(whiten_x)
    offsets = reference_means - query_means @ linear_map
    placed = in_chunks(lambda span: (probabilities[span] @ offsets + y[span] @ linear_map).astype(np.float32), len(y))
    return placed if query.batches is None else centre_within_types(placed, probabilities.argmax(axis=1), query.batches)
