"""The columns of a result after the user has set the labels of some cells."""

from typing import Any

import numpy as np
import pandas as pd

from .._labelling.evidence import NOVEL
from .._labelling.screening import DOUBLET
from .doubts import doubts_after_corrections
from .stored import StoredResult
from .storing import UNKNOWN, derived_name, with_values


def corrected_columns(stored: StoredResult, chosen: list[pd.Series]) -> tuple[list[pd.DataFrame], dict[str, Any]]:
    """The columns of each labelled modality, and the record's changed fields.

    `chosen` has, for each modality, each cell's label, or a missing value for its first one.
    """
    key = stored.key
    record = stored.record
    tables = [_with_labels(side, labels) for side, labels in zip(stored.sides, chosen, strict=True)]
    names = pd.Index(np.concatenate([table[f"{key}_label"].cat.categories for table in tables]), dtype=object).unique()
    for table in tables:
        table[f"{key}_label"] = table[f"{key}_label"].cat.set_categories(names)

    marks = [labels.notna().to_numpy() for labels in chosen]
    warnings = np.asarray(record.get("first_warnings", record["warnings"]), object)
    fields: dict[str, Any] = {"warnings": warnings, "first_warnings": None, "first_columns": None}
    if stored.partner:
        fields["partner"] = {name: part for name, part in record["partner"].items() if name != "first_columns"}
    if not any(mine.any() for mine in marks):
        return tables, fields

    cells = pd.DataFrame(
        {"doubted": tables[0][f"{key}_confidence"] < 0.5, "novel": tables[0].get(f"{key}_novelty", 0) > NOVEL}
    )
    now = np.array(doubts_after_corrections(list(warnings), cells), object)
    fields |= {"warnings": now, "first_warnings": warnings, "first_columns": stored.first_columns[marks[0]]}
    if stored.partner:
        fields["partner"]["first_columns"] = stored.partner.first_columns[marks[1]]
    return [table.assign(**{f"{key}_corrected": mine}) for table, mine in zip(tables, marks, strict=True)], fields


def _with_labels(stored: StoredResult, chosen: pd.Series) -> pd.DataFrame:
    key = stored.key
    record = stored.record
    table = stored.first_columns.copy()
    mine = chosen.notna().to_numpy()
    labels = chosen[mine].to_numpy(object)
    # A doublet is two cells under any name.
    doublet = (stored.doublet > DOUBLET).to_numpy()
    confidence = np.where(doublet, table[f"{key}_confidence"], 1)[mine] * (labels != UNKNOWN)
    values = {f"{key}_label": labels, f"{key}_confidence": confidence, f"{key}_novelty": 0, f"{key}_suggestion": None}
    for level, names in _lineages(labels, stored.levels).items():
        values |= {derived_name(key, level): names.to_numpy(), derived_name(key, f"{level}_confidence"): confidence}
    if "terms" in record:
        ids = pd.Series(np.asarray(record["terms"]["ids"], object), np.asarray(record["terms"]["names"], object))
        values[f"{key}_ontology_id"] = ids.reindex(labels).to_numpy()
    for name in table:
        table[name] = with_values(table[name], mine, values[name])
    return table


def _lineages(labels: np.ndarray, levels: pd.DataFrame) -> pd.DataFrame:
    """Each label at every level. A known one has its parents above it, and otherwise a label stands for itself."""
    names = pd.unique(labels)
    table = pd.DataFrame(dict.fromkeys(levels, names), names, dtype=object)
    for depth, level in enumerate(levels):
        known = levels.drop_duplicates(level).set_index(level, drop=False)
        rows = table.index.intersection(known.index)
        table.loc[rows, levels.columns[:depth]] = known.loc[rows, levels.columns[:depth]].to_numpy(object)
    return table.loc[labels]
