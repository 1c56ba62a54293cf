"""Columns of cell types."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import listed
from .modalities import FEWEST_CELLS

DEFAULT_LABEL_KEY = "cell_type"
MOST_TYPES = 500


class Annotation(NamedTuple):
    """A column of cell types that has been checked."""

    key: str
    labels: pd.Categorical
    #: The colour that scanpy stored for each cell type, if there are any.
    colors: dict[str, str]


def as_labels(column: pd.Series) -> pd.Categorical:
    """Text labels in the column's own order, without unused categories; blank ones are missing."""
    values = pd.Categorical(column).remove_unused_categories()
    texts = [
        str(int(name)) if isinstance(name, float) and name.is_integer() else str(name).strip()
        for name in values.categories
    ]
    names = pd.Index([text for text in dict.fromkeys(texts) if text not in ("", "nan")], dtype=object)
    return pd.Categorical.from_codes(np.append(names.get_indexer(texts), -1)[values.codes], names)


def read_annotation(adata: AnnData, column: pd.Series, key: str) -> Annotation:
    labels = as_labels(column)
    n_types, labelled = len(labels.categories), int((labels.codes >= 0).sum())
    if n_types < 2:
        raise ValueError(f"{key!r} has only one cell type or none ({listed(labels.categories)}); two are needed.")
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
    return Annotation(key, labels, dict(zip(names, stored, strict=True)) if fits else {})
