"""Recognising one gene or peak under different names."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from .._inputs import Counts, column_named
from .._messages import DoubtWarning
from .._numerics import indicator
from .coordinates import NAME_COLUMNS, feature_intervals, located, overlaps, parse_intervals

SYMBOL_COLUMNS = (
    *("gene_symbols", "gene_symbol", "genesymbol", "symbol", "gene_name", "gene_names", "genename", "name2"),
    *("external_gene_name", "hgnc_symbol", "mgi_symbol", "gene_short_name", "feature_name", "name", "gene"),
)
ID_COLUMNS = (
    *("gene_ids", "gene_id", "ensembl_gene_id", "ensembl_id", "ensembl_ids", "ensembl", "gene_stable_id"),
    *("feature_id", "id"),
)
# GENCODE adds a second version to the ids that it lifted to hg19.
_VERSIONED = re.compile(r"^(ENS[A-Z]*\d+)\.\d+(?:_\d+)?$")
# Ids, clone names, small and antisense RNAs, olfactory receptors, and ribosomal and mitochondrial genes.
_UNTELLING = re.compile(
    r"ENS[A-Z]*\d|(LINC|LOC|MIR|Gm|SNOR[AD]|RNU|Olfr|RP[LS]P?)\d|RN7S|SNAR-|OR\d+[A-Z]\d|MT-"
    r"|.*(\.\d+|Rik|-AS\d*|-DT)$",
    re.IGNORECASE,
)
_LEAST_MATCHED = 0.25


def describe(var: pd.DataFrame) -> pd.DataFrame:
    """All that identifies the features: `name`, `symbol`, `id`, `chrom`, `start` and `end`."""
    columns = {"name": var.index, "symbol": column_named(var, SYMBOL_COLUMNS), "id": column_named(var, ID_COLUMNS)}
    if (names := column_named(var, NAME_COLUMNS)) is not None and _are_numbers(as_texts(var.index)):
        columns["name"] = names
    texts = {key: "" if values is None else as_texts(values) for key, values in columns.items()}
    return feature_intervals(var).assign(**texts)


def features_of(counts: Counts) -> pd.DataFrame:
    """As :func:`describe`, parsed once for a matrix and all subsets of its cells."""
    if not counts.described:
        counts.described.append(describe(counts.var))
    return counts.described[0]


def _are_numbers(names: Iterable[str]) -> bool:
    return all(name.isdigit() for name in names)


def _only_numbered(table: pd.DataFrame) -> bool:
    """Numbers that only count the rows say nothing of a feature. Other numbers, such as Entrez ids, do."""
    if located(table) > 0 or not _are_numbers(table["name"]) or (table[["symbol", "id"]] != "").any(axis=None):
        return False
    return bool(
        (np.diff(pd.to_numeric(table["name"], errors="coerce")) > 0).all()
        and int(table["name"].iloc[-1]) < 3 * len(table)
    )


def as_texts(values: pd.Series | pd.Index) -> np.ndarray:
    if pd.api.types.infer_dtype(texts := np.asarray(values, dtype=object), skipna=False) == "string":
        return texts
    return np.where(pd.isna(values), "", np.asarray(values, dtype=object).astype(str)).astype(object)


def display_names(genes: pd.DataFrame) -> np.ndarray:
    """Each gene's symbol, or else its name, or else its id."""
    names = genes["name"].where(genes["name"] != "", genes["id"])
    return (genes["symbol"].where(genes["symbol"] != "", names) if "symbol" in genes else names).to_numpy(object)


def are_telling(names: np.ndarray) -> np.ndarray:
    """False for the genes that tell a reader nothing of a cell type."""
    return np.array([not _UNTELLING.match(name) for name in names], bool)


def gene_keys(names: pd.Series) -> pd.Series:
    """Gene names without their case and with "-" for "_", as Seurat has them; Ensembl ids without their version."""
    codes, distinct = pd.factorize(np.asarray(names, dtype=object), use_na_sentinel=False)
    keys = [str(name).strip().upper() for name in distinct]
    keys = [_without_version(key) if key[:3] == "ENS" else key.replace("_", "-") for key in keys]
    return pd.Series(np.array(keys, dtype=object)[codes], dtype=object)


def _without_version(key: str) -> str:
    return found[1] if (found := _VERSIONED.match(key)) else key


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


def match_features(
    query: pd.DataFrame, fitted: pd.DataFrame, name: str, n_fitted_on: int | None, *, peaks: bool
) -> sparse.csr_matrix:
    """Query by fitted features: which query features count towards each fitted one.

    `n_fitted_on` is the number of features that the fitted ones were chosen from, at the places in their `column`.
    """
    if _only_numbered(query) or _only_numbered(fitted):
        return _match_by_position(query, fitted, name, n_fitted_on)
    shape = (len(query), len(fitted))
    by_position = peaks and min(located(query), located(fitted)) > 0.5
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


def _match_by_position(
    query: pd.DataFrame, fitted: pd.DataFrame, name: str, n_fitted_on: int | None
) -> sparse.csr_matrix:
    if n_fitted_on not in (None, len(query)):
        raise ValueError(
            f"The features of {name!r} or of the atlas have only numbers, so they can match only by position, but "
            f"they are {len(query):,} against {n_fitted_on:,}. Put their names in .var_names."
        )
    warnings.warn(
        f"The features of {name!r} or of the atlas have only numbers, and were matched by position. The labels are "
        "wrong unless both have the same features in the same order; put their names in .var_names to be sure.",
        DoubtWarning,
        stacklevel=1,
    )
    # An atlas of format 1 did not note the places, which its numbers then stand for.
    places = fitted["column"].to_numpy() if "column" in fitted else pd.Index(query["name"]).get_indexer(fitted["name"])
    return indicator(places[places >= 0], np.flatnonzero(places >= 0), (len(query), len(fitted)))
