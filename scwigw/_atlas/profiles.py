"""An atlas without cells: each cell type is one profile of mean expression."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells import log_expression
from .._embed import GivenEmbedding
from .._genome import describe
from .._inputs import DEFAULT_LABEL_KEY, nested_labels, per_10k_profiles, profiles_in
from .._numerics import signed
from .reference import LabelledCells, Reference


def of_profiles(table: pd.DataFrame, levels: pd.DataFrame | None = None, var: pd.DataFrame | None = None) -> Reference:
    """`table` is cell types by genes, `levels` has the types' coarser names, and `var` more names of the genes."""
    var = pd.DataFrame(index=table.columns) if var is None else var
    means = per_10k_profiles(table.set_axis(range(table.shape[1]), axis=1))
    means = means.loc[:, means.any()]
    names, types, expression = means.index.to_numpy(object), np.arange(len(means)), log_expression(means.to_numpy())
    left, spread, _ = np.linalg.svd(expression - expression.mean(axis=0), full_matrices=False)
    if spread[0] < 1e-3:
        raise ValueError("All cell types of the table have the same expression; check the table.")
    embedding = signed(left * spread)[:, : len(names) - 1].astype(np.float32)
    genes = describe(var.iloc[means.columns].rename(index=str)).reset_index(drop=True)
    levels = pd.DataFrame({DEFAULT_LABEL_KEY: names}, index=names) if levels is None else levels.loc[names]
    cells = LabelledCells(names, embedding, types, names, types, types, genes, expression)
    key, no_colors = str(levels.columns[-1]), np.array([], object)
    return Reference(key, False, GivenEmbedding(""), cells, no_colors, levels, of_profiles=True)


def of_rows(adata: AnnData, columns: Mapping[str, pd.Series], layer: str | None) -> Reference:
    """Of an AnnData with one row for each cell type. `columns` are its labels, from coarse to fine."""
    labels, levels = nested_labels(columns)
    return of_profiles(profiles_in(adata, pd.Index(labels, dtype=object), layer), levels, adata.var)
