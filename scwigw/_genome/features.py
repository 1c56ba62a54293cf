"""Recognising one gene or peak under different names."""

import numpy as np
import pandas as pd
from scipy import sparse

from .._inputs import column_named
from .._numerics import indicator
from .coordinates import feature_intervals, located, overlaps, parse_intervals

SYMBOL_COLUMNS = ("gene_symbols", "gene_symbol", "symbol", "gene_name", "gene_names", "feature_name", "name", "gene")
ID_COLUMNS = ("gene_ids", "gene_id", "ensembl_id", "ensembl_ids", "ensembl", "gene_stable_id", "feature_id", "id")
_LEAST_MATCHED = 0.25


def describe(var: pd.DataFrame) -> pd.DataFrame:
    """All that identifies the features: `name`, `symbol`, `id`, `chrom`, `start` and `end`."""
    columns = {"name": var.index, "symbol": column_named(var, SYMBOL_COLUMNS), "id": column_named(var, ID_COLUMNS)}
    texts = {key: "" if values is None else as_texts(values) for key, values in columns.items()}
    return feature_intervals(var).assign(**texts)


def as_texts(values: pd.Series | pd.Index) -> np.ndarray:
    return np.where(pd.isna(values), "", np.asarray(values, dtype=object).astype(str)).astype(object)


def gene_keys(names: pd.Series) -> pd.Series:
    """Gene names without their case, and Ensembl ids without their version."""
    return names.astype(str).str.strip().str.upper().str.replace(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", regex=True)


def same_genes(left: pd.DataFrame, right: pd.DataFrame) -> sparse.csr_matrix:
    """A 1 for each pair of a `left` and a `right` row that share a name, a symbol or an id."""

    def keys(table: pd.DataFrame) -> pd.DataFrame:
        columns = [gene_keys(table[name]).to_numpy(object) for name in ("name", "symbol", "id") if name in table]
        long = pd.DataFrame({"key": np.concatenate(columns), "row": np.tile(np.arange(len(table)), len(columns))})
        return long[~long["key"].isin(["", "NAN", "NA", "NONE", "."])].drop_duplicates()

    pairs = keys(left).merge(keys(right), on="key")
    return indicator(pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy(), (len(left), len(right)))


def same_peaks(names: np.ndarray, peaks: pd.DataFrame) -> np.ndarray:
    """For each name, the row of `peaks` that it spells, or -1."""
    return _first_places(_peak_keys(peaks), _peak_keys(parse_intervals(names).assign(name=names)))


def _peak_keys(peaks: pd.DataFrame) -> np.ndarray:
    spelled = peaks["chrom"].astype(str) + ":" + peaks["start"].astype(str) + "-" + peaks["end"].astype(str)
    return np.where(peaks["chrom"] != "", spelled, peaks["name"])


def _first_places(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    places = pd.Series(np.arange(len(known)), index=pd.Index(known, dtype=object))
    return places[~places.index.duplicated()].reindex(pd.Index(wanted, dtype=object), fill_value=-1).to_numpy()


def match_features(query: pd.DataFrame, fitted: pd.DataFrame, name: str, *, peaks: bool) -> sparse.csr_matrix:
    """Query by fitted features: which query features count towards each fitted one."""
    shape, by_position = (len(query), len(fitted)), peaks and min(located(query), located(fitted)) > 0.5
    known, wanted = (_peak_keys(table) if by_position else table["name"].to_numpy(object) for table in (query, fitted))
    places = _first_places(known, wanted)
    matches = indicator(places[places >= 0], np.flatnonzero(places >= 0), shape)
    if (places < 0).any():
        loosely = overlaps(query, fitted) if by_position else same_genes(query, fitted)
        matches = sparse.csr_matrix(matches + loosely @ sparse.diags((places < 0).astype(np.float32)))
        matches.eliminate_zeros()
    share = float((matches.getnnz(axis=0) > 0).mean())
    if share < _LEAST_MATCHED:
        noun, cause = ("peaks", "genome build") if peaks else ("genes", "species and kind of gene names")
        raise ValueError(
            f"Only {share:.1%} of the atlas's {len(fitted):,} {noun} match a feature of {name!r}; "
            f"{_LEAST_MATCHED:.0%} are needed. Check that both use the same {cause}"
            + (", or build the atlas from RNA alone and pass `genes`." if peaks else ".")
        )
    return matches
