"""Each cell type's markers, in the reference and in the cells that got its label."""

from typing import Any

import numpy as np

from .._atlas import LabelledCells
from .._coupling import Calls
from .._genome import Activity
from .._numerics import bounded_sample, first_in_groups, group_means, one_hot

_PER_TYPE, _MOST_CELLS = 3, 5000
# A link this strong is a peak on or just beside the gene.
_CLOSE = 0.4
# Genes that are open in fewer of the query's cells are less favoured, since their activity is mostly noise.
_WELL_COVERED = 0.2
# Each label's activity is drawn to the average by this many cells, or the noise of tiny labels would stand out most.
_PRIOR_CELLS = 30


def marker_tables(cells: LabelledCells, activity: Activity, usable: np.ndarray, calls: Calls) -> dict[str, Any]:
    """Tables of cell types by markers. The markers are chosen by expression, without a look at the labels."""
    some = bounded_sample(len(calls.cell_types), _MOST_CELLS, 0)
    values = activity.read(np.flatnonzero(usable)[some])
    close = (activity.links.weights >= _CLOSE).astype(np.float32)
    coverage = np.sqrt(np.minimum(values.column_sums() @ close / len(some) / _WELL_COVERED, 1))

    states, n_types = cells.states[cells.used], len(cells.order)
    state_types = first_in_groups(cells.cell_types[cells.used], states)
    expression = group_means(cells.expression, np.bincount(states), state_types)
    best, second = np.sort(expression, axis=0)[[-1, -2]]
    lead = np.where(expression == best, (best - second) * coverage, 0)
    chosen = [(code, gene) for code in cells.order for gene in np.argsort(-lead[code])[:_PER_TYPE] if lead[code, gene]]
    if not chosen:
        return {}
    owners, genes = np.array(chosen).T

    opened, members = values.times(close[:, genes].toarray()), one_hot(calls.cell_types[some], n_types)
    sizes, members = members.sum(axis=0), members + _PRIOR_CELLS / len(some)
    tables = {
        "expression": np.exp(expression[:, genes]) - np.exp(expression[:, genes].min(axis=0)),
        "activity": 1e4 * members.T @ opened / (members.T @ values.row_sums())[:, None],
        "open": members.T @ (opened > 0) / members.sum(axis=0)[:, None],
    }
    if cells.detection is not None:
        tables["detected"] = group_means(cells.detection[:, genes], np.bincount(states), state_types)
    named = cells.genes.iloc[genes]
    names = {
        "genes": named["symbol"].where(named["symbol"] != "", named["name"]),
        "cell_types": cells.type_names[owners],
    }
    markers = {name: table[cells.order] for name, table in tables.items()} | {"n_cells": sizes[cells.order]}
    return {"markers": markers | {name: np.asarray(texts, dtype=object) for name, texts in names.items()}}
