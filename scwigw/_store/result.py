"""Where results sit in a MuData or AnnData. docs/storage.md describes the format."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from ..transport import BlockPlan, FactoredPlan, GroupedPlan, MatrixPlan, Plan

RECORD_VERSION = 4
UNKNOWN = "Unknown"
#: An object, its slot, a name in that, and the value.
Entry = tuple[Any, str, str, Any]
PLAN_KINDS: dict[str, type] = {
    "factored": FactoredPlan,
    "matrix": MatrixPlan,
    "grouped": GroupedPlan,
    "block": BlockPlan,
}


@dataclass(frozen=True)
class Labels:
    """What each query cell is called."""

    names: pd.Categorical
    confidence: np.ndarray
    probabilities: np.ndarray
    novelty: np.ndarray | None
    colors: np.ndarray
    #: With levels: the call and the confidence at each, and any ontology ids, by the end of their column's name.
    levels: Mapping[str, Any]


@dataclass(frozen=True)
class Alignment:
    """All that one alignment writes."""

    #: Plain values and arrays for `.uns`.
    record: dict[str, Any]
    plan: Plan
    labels: Labels | None
    #: The query's own clusters, and each cell's chance of being a doublet; None under the paper's recipe.
    groups: pd.Categorical | None
    doublet: np.ndarray | None
    #: The query in the joint embedding, and in its own.
    query_embedding: np.ndarray
    own_embedding: np.ndarray | None
    #: None if the reference is not part of the object.
    reference_embedding: np.ndarray | None
    #: The strongest entries of the plan, in cell mode with both sides in the object.
    top: sparse.csr_matrix | None


def derived_name(key: str, source: object) -> str:
    """The name for what the result `key` derives from a level or a column. A "/" in it could not be saved."""
    return f"{key}_{source}".replace("/", "_")


def with_values(column: pd.Series, cells: np.ndarray, values: Any) -> pd.Series:
    """New categories come last, so that the others keep their places and their colours."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        changed = column.to_numpy(copy=True)
        changed[cells] = values
        return pd.Series(changed, column.index)
    changed = column.to_numpy(object, copy=True)
    changed[cells] = values
    names = pd.Index([*column.cat.categories, *pd.Series(changed[cells]).dropna().unique()], dtype=object).unique()
    return pd.Series(pd.Categorical(changed, names), column.index)


def write_result(data: AnnData | MuData, key: str, result: Alignment) -> None:
    """Replace the result under `key`. If that is interrupted, what was there comes back."""
    record, labels = result.record, result.labels
    query = data if isinstance(data, AnnData) else data.mod[record["target"]]
    entries: list[Entry] = []
    before = data.uns.get(key)
    # What was derived from the last result would contradict this one.
    for slot, names in before.get("derived", {}).items() if isinstance(before, Mapping) else ():
        entries += [(query, slot, name, None) for name in names]
    entries += [
        (query, "obs", f"{key}_label", None if labels is None else labels.names),
        (query, "obs", f"{key}_confidence", None if labels is None else labels.confidence),
        (query, "obs", f"{key}_novelty", None if labels is None else labels.novelty),
        (query, "obs", f"{key}_group", result.groups),
        (query, "obs", f"{key}_doublet", result.doublet),
        (query, "obsm", f"{key}_proba", None if labels is None else labels.probabilities),
        (query, "uns", f"{key}_label_colors", labels.colors if labels and len(labels.colors) else None),
        (query, "obsm", f"X_{key}", result.query_embedding),
        (query, "obsm", f"X_{key}_query", result.own_embedding),
    ]
    if result.reference_embedding is not None:
        entries.append((data.mod[record["source"]], "obsm", f"X_{key}", result.reference_embedding))
    extras = {derived_name(key, name): column for name, column in (labels.levels if labels else {}).items()}
    entries += [(query, "obs", name, column) for name, column in extras.items()]
    record = {**record, "derived": {"obs": np.array(list(extras), object), "obsm": np.array([], object)}}
    if isinstance(data, MuData):
        sides = [(owner, points) for owner, _, name, points in reversed(entries) if name == f"X_{key}"]
        entries += global_columns(data, record["target"], entries) + _global_embedding(data, key, sides)
        entries.append((data, "obsp", key, None if result.top is None else _square(data, record, result.top)))
    entries.append((data, "uns", key, {"format_version": RECORD_VERSION, **record, "plan": _encoded(result.plan)}))
    put(entries)


def global_columns(data: MuData, target: str, entries: list[Entry]) -> list[Entry]:
    """Copies of the query's columns and colours for muon's plots, which look in the MuData's own slots."""
    copies: list[Entry] = []
    for _, slot, name, value in entries if data.obs_names.is_unique else ():
        if slot == "obs" and value is not None:
            column = pd.Series(value, data.mod[target].obs_names)
            # Plain booleans would become objects beside the other cells' gaps, which cannot be saved.
            column = column.astype("boolean") if column.dtype == bool else column
            copies.append((data, slot, f"{target}:{name}", column.reindex(data.obs_names)))
        elif slot in ("obs", "uns"):
            copies.append((data, slot, f"{target}:{name}", value))
    return copies


def _global_embedding(data: MuData, key: str, parts: list[tuple[AnnData, np.ndarray]]) -> list[Entry]:
    """A barcode that several of the `parts` have is the last one's."""
    if not data.obs_names.is_unique:
        return []
    embedding = np.full((data.n_obs, parts[0][1].shape[1]), np.nan, np.float32)
    for owner, points in parts:
        rows = data.obs_names.get_indexer(owner.obs_names)
        embedding[rows[rows >= 0]] = points[rows >= 0]
    return [(data, "obsm", f"X_{key}", embedding)]


def put(entries: list[Entry]) -> None:
    """Set `(owner, slot, name, value)` entries, all or none; None removes one."""
    before = [(owner, slot, name, getattr(owner, slot).get(name)) for owner, slot, name, _ in entries]
    try:
        for entry in entries:
            _set(*entry)
    except BaseException:
        for entry in before:
            _set(*entry)
        raise


def _set(owner: Any, slot: str, name: str, value: Any) -> None:
    if value is not None:
        getattr(owner, slot)[name] = value
    elif name in getattr(owner, slot):
        del getattr(owner, slot)[name]


def _square(data: MuData, record: Mapping[str, Any], top: sparse.csr_matrix) -> sparse.csr_matrix:
    rows, columns = (data.obs_names.get_indexer(record[side]) for side in ("source_names", "target_names"))
    entries = top.tocoo()
    return sparse.csr_matrix((entries.data, (rows[entries.row], columns[entries.col])), shape=(data.n_obs,) * 2)


def _encoded(plan: Plan) -> dict[str, Any]:
    kind = next(name for name, cls in PLAN_KINDS.items() if isinstance(plan, cls))
    return {"kind": kind} | {
        name: _encoded(part) if isinstance(part, Plan) else part for name, part in vars(plan).items()
    }
