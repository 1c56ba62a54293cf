"""An atlas without cells: each cell type is one profile of mean expression, or a few."""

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
    names = means.index.to_numpy(object)
    levels = pd.DataFrame({DEFAULT_LABEL_KEY: names}, index=names) if levels is None else levels
    genes = describe(var.iloc[means.columns].rename(index=str))
    return of_states(log_expression(means.to_numpy()), names, genes, levels)


def of_states(expression: np.ndarray, cell_types: np.ndarray, genes: pd.DataFrame, levels: pd.DataFrame) -> Reference:
    """`expression` is logarithms, as states by the described `genes`. `cell_types` names the type of each state."""
    centred = (expression - expression.mean(axis=0)).astype(float)
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(centred @ centred.T))
    if variances[0] < 1e-6:
        raise ValueError("All cell types of the table have the same expression; check the table.")
    embedding = signed(axes * np.sqrt(np.maximum(variances, 0)))[:, :-1].astype(np.float32)
    (codes, names) = pd.factorize(cell_types)
    states = np.arange(len(cell_types))
    # Each state stands in for a cell, and needs a name of its own.
    number = pd.Series(codes).groupby(codes).cumcount()
    rows = np.array([f"{name} {k + 1}" if k else name for name, k in zip(cell_types, number, strict=True)], object)
    order = np.arange(len(names))
    genes = genes.reset_index(drop=True)
    cells = LabelledCells(rows, embedding, codes, names, order, states, genes, expression)
    key = str(levels.columns[-1])
    no_colors = np.array([], object)
    return Reference(key, False, GivenEmbedding(""), cells, no_colors, levels.loc[names], of_profiles=True)


def of_rows(adata: AnnData, columns: Mapping[str, pd.Series], layer: str | None) -> Reference:
    """Of an AnnData with one row for each cell type. `columns` are its labels, from coarse to fine."""
    labels, levels = nested_labels(columns)
    return of_profiles(profiles_in(adata, pd.Index(labels, dtype=object), layer), levels, adata.var)
