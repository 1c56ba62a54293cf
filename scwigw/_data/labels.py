"""Columns of cell types."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._utils.messages import listed, option
from .objects import FEWEST_CELLS, find_column

DEFAULT_LABEL_KEY = "cell_type"
MOST_TYPES = 500
_LABEL_NAME = re.compile(r"cell.?(type|class|ident)|subclass|annot|label|^predicted.id$|majority_voting", re.IGNORECASE)
_PLACEHOLDER = re.compile(
    r"unknown|n/?a|nan|none|null|un(annotated|label?led|assigned|classified)|not.(annotated|assigned)|[-?]",
    re.IGNORECASE,
)


class Annotation(NamedTuple):
    """A column of cell types that has been checked."""

    key: str
    labels: pd.Categorical
    #: The colour that scanpy stored for each cell type, if there are any.
    colors: dict[str, str]
    #: For each cell type, its name at every level from coarse to fine. The last column is `key`.
    levels: pd.DataFrame


def as_labels(column: pd.Series) -> pd.Categorical:
    """Text labels in the column's own order, without unused categories; blank ones are missing."""
    values = pd.Categorical(column).remove_unused_categories()
    texts = [
        str(int(name)) if isinstance(name, float) and name.is_integer() else str(name).strip()
        for name in values.categories
    ]
    names = pd.Index([text for text in dict.fromkeys(texts) if text not in ("", "nan")], dtype=object)
    return pd.Categorical.from_codes(np.append(names.get_indexer(texts), -1)[values.codes], names)


def as_cell_types(column: pd.Series) -> pd.Categorical:
    """As :func:`as_labels`, and a placeholder such as CELLxGENE's "unknown" is missing too."""
    labels = as_labels(column)
    return labels.remove_categories([name for name in labels.categories if _PLACEHOLDER.fullmatch(name)])


def likely_label_columns(data: AnnData | MuData, modality: str) -> list[str]:
    """The modality's columns, its own or the global ones, whose names and values are like those of cell types."""
    own = data if isinstance(data, AnnData) else data.mod[modality]
    names = [str(name).removeprefix(f"{modality}:") for name in (*own.obs, *data.obs)]
    ours = tuple(f"{key}_" for key, record in data.uns.items() if isinstance(record, Mapping) and "plan" in record)
    likely = [name for name in dict.fromkeys(names) if _LABEL_NAME.search(name) and not name.startswith(ours)]
    columns = {name: find_column(data, modality, name) for name in likely if ":" not in name}
    return [
        name
        for name, column in columns.items()
        if column is not None and not pd.api.types.is_float_dtype(column) and 1 < column.nunique() <= MOST_TYPES
    ]


def label_keys(label_key: str | Sequence[str] | None) -> list[str]:
    keys = [label_key] if isinstance(label_key, str) else list(() if label_key is None else label_key)
    if not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys) or label_key == []:
        raise ValueError(
            f"{option.label_key} must be a column, or a list of columns from coarse to fine; got {label_key!r}."
        )
    if len(keys) > 1 and (taken := [key for key in keys if key in ("label", "confidence", "novelty")]):
        raise ValueError(f"The level {taken[0]!r} would overwrite another column of the result; rename it.")
    return keys


def nested_labels(columns: Mapping[str, pd.Series]) -> tuple[pd.Categorical, pd.DataFrame]:
    """The finest labels, and their parents. A cell without a finer label keeps its coarser one."""
    given = {key: as_cell_types(column) for key, column in columns.items()}
    table = pd.DataFrame({key: np.asarray(labels, object) for key, labels in given.items()})
    for coarse, fine in pairwise(table):
        table[fine] = table[fine].where(table[fine].notna(), table[coarse])
    for fine, coarse in pairwise(table.columns[::-1]):
        parents = table[[fine, coarse]].dropna().drop_duplicates().groupby(fine)[coarse].agg(list)
        if len(split := parents[parents.map(len) > 1]):
            found = "; ".join(f"{name!r} lies in {listed(several)}" for name, several in split.head(4).items())
            raise ValueError(
                f"{fine!r} does not nest inside {coarse!r}: {found}. "
                "List the columns from coarse to fine, or mend those labels."
            )
        table[coarse] = (
            table[fine].map(parents.map(lambda one: one[0])).where(table[fine].isin(parents.index), table[fine])
        )
    finest = table.iloc[:, -1]
    names = pd.Index([*given[finest.name].categories, *finest.dropna().unique()], dtype=object).unique()
    levels = table.dropna().drop_duplicates()
    return pd.Categorical(finest, names), levels.set_axis(levels.iloc[:, -1].to_numpy(object)).loc[names]


def read_annotation(adata: AnnData, columns: Mapping[str, pd.Series]) -> Annotation:
    """`columns` are the levels of the labels, from coarse to fine."""
    (key, column) = list(columns.items())[-1]
    (labels, levels) = nested_labels(columns)
    n_types = len(labels.categories)
    labelled = int((labels.codes >= 0).sum())
    if n_types < 2:
        raise ValueError(
            f"{key!r} has {'only one' if n_types else 'no'} cell type, and two are needed; name another column."
        )
    if n_types > MOST_TYPES:
        raise ValueError(
            f"{key!r} has {n_types:,} cell types, past the limit of {MOST_TYPES}. Name a column of cell types; carry "
            "finer or continuous ones over afterwards with tl.transfer."
        )
    if labelled < FEWEST_CELLS:
        raise ValueError(f"Only {labelled} cells have a {key!r}, too few: at least {FEWEST_CELLS} are needed.")
    if n_types == labelled:
        raise ValueError(f"{key!r} differs for every cell, so it holds no cell types; name a column of cell types.")
    stored = adata.uns.get(f"{key}_colors", [])
    names = as_labels(column.cat.categories.to_series()) if isinstance(column.dtype, pd.CategoricalDtype) else []
    fits = len(stored) == len(names) and all(isinstance(color, str) for color in stored)
    colors = dict(zip(names, stored, strict=True)) if fits else {}
    return Annotation(key, labels, colors if set(labels.categories) <= set(colors) else {}, levels)
