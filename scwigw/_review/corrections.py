"""The columns of a result after the user has set the labels of some cells."""

from typing import Any

import numpy as np
import pandas as pd

from .._cells import DOUBLET
from .._evidence import NOVEL
from .._store import UNKNOWN, StoredResult, derived_name, with_values
from .doubts import doubts_after_corrections


def corrected_columns(stored: StoredResult, chosen: pd.Series) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The query's columns, and the record's changed fields. `chosen` is each cell's label, or missing for its first."""
    key, record, first = stored.key, stored.record, stored.first_columns
    mine = chosen.notna().to_numpy()
    labels, table = chosen[mine].to_numpy(object), first.copy()
    # A doublet is two cells under any name.
    doublet = (stored.doublet > DOUBLET).to_numpy()
    confidence = np.where(doublet, first[f"{key}_confidence"], 1)[mine] * (labels != UNKNOWN)
    values = {f"{key}_label": labels, f"{key}_confidence": confidence, f"{key}_novelty": 0, f"{key}_suggestion": None}
    for level, names in _lineages(labels, stored.levels).items():
        values |= {derived_name(key, level): names.to_numpy(), derived_name(key, f"{level}_confidence"): confidence}
    if "terms" in record:
        ids = pd.Series(np.asarray(record["terms"]["ids"], object), np.asarray(record["terms"]["names"], object))
        values[f"{key}_ontology_id"] = ids.reindex(labels).to_numpy()
    for name in table:
        table[name] = with_values(table[name], mine, values[name])

    warnings = np.asarray(record.get("first_warnings", record["warnings"]), object)
    if not mine.any():
        return table, {"warnings": warnings, "first_warnings": None, "first_columns": None}
    doubted, novel = table[f"{key}_confidence"] < 0.5, table.get(f"{key}_novelty", 0) > NOVEL
    now = doubts_after_corrections(list(warnings), pd.DataFrame({"doubted": doubted, "novel": novel}))
    fields = {"warnings": np.array(now, object), "first_warnings": warnings, "first_columns": first[mine]}
    return table.assign(**{f"{key}_corrected": mine}), fields


def _lineages(labels: np.ndarray, levels: pd.DataFrame) -> pd.DataFrame:
    """Each label at every level. A known one has its parents above it, and otherwise a label stands for itself."""
    names = pd.unique(labels)
    table = pd.DataFrame(dict.fromkeys(levels, names), names, dtype=object)
    for depth, level in enumerate(levels):
        known = levels.drop_duplicates(level).set_index(level, drop=False)
        rows = table.index.intersection(known.index)
        table.loc[rows, levels.columns[:depth]] = known.loc[rows, levels.columns[:depth]].to_numpy(object)
    return table.loc[labels]
