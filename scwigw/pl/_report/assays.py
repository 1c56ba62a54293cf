"""Where the RNA and the ATAC of a multiome disagree."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._store import StoredResult

_MOST_ROWS = 8


class Comparison(NamedTuple):
    #: For each query cell: whether both assays have a believed label of their own, and whether those contradict.
    compared: np.ndarray
    disagree: np.ndarray
    #: The commonest contradictions: the `rna`'s label, the `atac`'s, their `n_cells`, and those cells' usual `label`.
    rows: list[Any]


def compare_assays(stored: StoredResult) -> Comparison | None:
    """None unless both have labels of their own. A label does not contradict a coarser one above it."""
    columns = {f"{stored.key}_label_{assay}": assay for assay in ("rna", "atac")}
    if not set(columns) <= set(stored.query.obs):
        return None
    cells = stored.query.obs[list(columns)].rename(columns=columns).astype(object)
    compared = cells.notna().all(axis=1).to_numpy()
    if not compared.any():
        return None
    lineages = np.column_stack([stored.levels, stored.names("classes")])
    related = {(one, other) for lineage in lineages for one in lineage for other in lineage}
    disagree = compared & ~pd.MultiIndex.from_frame(cells).isin(related)

    pairs = cells.assign(label=stored.labels.astype(object))[disagree].groupby(["rna", "atac"])["label"]
    table = pairs.agg(n_cells="size", label=lambda labels: labels.mode()[0]).reset_index()
    table = table.sort_values("n_cells", ascending=False, kind="stable")
    return Comparison(compared, disagree, list(table.head(_MOST_ROWS).itertuples()))
