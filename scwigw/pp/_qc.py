"""The paper's quality filter."""

from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._data.counts import find_counts
from .._data.features import features_of, gene_keys, holds_regions
from .._data.merging import tidy_features
from .._data.objects import check_cells, check_object, find_column, find_modality
from .._utils.arrays import row_sums
from .._utils.messages import log
from .._utils.tables import FRAGMENTS, IN_PEAKS

QC_FORMAT_VERSION = 1


def qc(
    data: AnnData | MuData,
    *,
    min_genes: float | None = 500,
    max_genes: float | None = 6000,
    min_counts: float | None = 1000,
    max_mito: float | None = 0.15,
    min_fragments: float | None = 3000,
    min_frip: float | None = 0.15,
    subset: bool = True,
) -> pd.DataFrame:
    """Remove cells of poor quality, in place. The defaults are the paper's; `None` turns a rule off.

    A rule that cannot be judged removes nothing. The mitochondrial fraction needs genes named `MT-...`. Fragments
    and FRIP need Cell Ranger's barcode metrics in `.obs`, where :func:`scwigw.io.read_10x_arc` puts them.

    Parameters
    ----------
    data
        A MuData, or the AnnData of one modality.
    min_genes, max_genes, min_counts, max_mito
        Bounds on an RNA cell's detected genes, counts, and fraction of mitochondrial counts.
    min_fragments, min_frip
        Bounds on an ATAC cell's fragments, and on the fraction of them that lies in peaks.
    subset
        If false, keep all cells and only write `.obs["qc_pass"]`.

    Returns
    -------
    A row for each rule: its `metric` and `threshold`, the cells that `failed` it, those that failed `only` it,
    and those `not_judged`. The table and each cell's metrics are also kept in `.uns["qc"]`, for :func:`scwigw.pl.qc`.

    Examples
    --------
    >>> import scwigw
    >>> mdata = scwigw.datasets.simulated_multiome(200)
    >>> int(qc(mdata, min_genes=100, min_counts=300).loc["min_frip", "not_judged"])
    200
    """
    check_object(data, "data")
    if subset and (data.isbacked or data.is_view):
        raise ValueError(
            "Cells cannot be removed from a view or a backed object; copy it into memory, or pass subset=False."
        )
    rules = {
        "min_genes": ("genes", min_genes),
        "max_genes": ("genes", max_genes),
        "min_counts": ("counts", min_counts),
        "max_mito": ("mito", max_mito),
        "min_fragments": ("fragments", min_fragments),
        "min_frip": ("frip", min_frip),
    }
    if any(share is not None and not 0 <= share <= 1 for share in (max_mito, min_frip)):
        raise ValueError("`max_mito` and `min_frip` are fractions; give them between 0 and 1, not in percent.")
    table = pd.DataFrame(rules, index=["metric", "threshold"]).T.dropna().astype({"metric": object, "threshold": float})
    cells = _cell_metrics(data)
    values = cells[table["metric"]].to_numpy()
    sign = np.where(table.index.str.startswith("min"), 1, -1)
    failed = sign * values < sign * table["threshold"].to_numpy()
    table["failed"] = failed.sum(axis=0)
    table["only"] = failed[failed.sum(axis=1) == 1].sum(axis=0)
    table["not_judged"] = np.isnan(values).sum(axis=0)
    passed = ~failed.any(axis=1)
    if subset and not passed.any():
        counts = ", ".join(f"{rule} {count:,}" for rule, count in table["failed"].items() if count)
        raise ValueError(f"No cell passes quality control (cells that fail: {counts}); loosen those rules.")

    unjudged = ", ".join(table.index[table["not_judged"] == len(cells)])
    outcome = f"{passed.sum():,} of {len(cells):,} cells pass." + f" Could not be judged: {unjudged}." * bool(unjudged)
    if np.isnan(values).all():
        outcome = "no rule could be judged, so all cells stay. ATAC cells need Cell Ranger's barcode metrics in .obs."
    log.info(f"QC: {outcome}")
    if subset and not passed.all():
        _keep_cells(data, passed)
    elif not subset:
        data.obs["qc_pass"] = passed
    data.uns["qc"] = {"format_version": QC_FORMAT_VERSION, "rules": table, "cells": cells.assign(passed=passed)}
    return table.copy()


def _keep_cells(data: AnnData | MuData, passed: np.ndarray) -> None:
    import muon  # it takes seconds, so the command line subsets by itself

    # muon would leave .raw with its old number of cells.
    parts = list(data.mod.values()) if isinstance(data, MuData) else [data]
    names = data.obs_names[passed]
    raws = [None if part.raw is None else part.raw.to_adata()[part.obs_names.isin(names)].copy() for part in parts]
    for part in parts:
        del part.raw
    muon.pp.filter_obs(data, passed)
    for part, raw in zip(parts, raws, strict=True):
        part.raw = raw


def _cell_metrics(data: AnnData | MuData) -> pd.DataFrame:
    if isinstance(data, MuData):
        rna = find_modality(data, "rna")
        atac = find_modality(data, "atac")
        if rna is None and atac is None:
            raise ValueError(f"Quality control needs a modality named 'rna' or 'atac'; rename one of {list(data.mod)}.")
        expression = None if rna is None else data.mod[rna]
    else:
        atac = "atac"
        expression = None if holds_regions(data.var) else data
    check_cells(data, "data", 1)
    cells = pd.DataFrame(np.nan, index=data.obs_names, columns=["genes", "counts", "mito", "fragments", "frip"])

    if expression is not None:
        counts = tidy_features(find_counts(expression, "rna"), is_atac=False)[0]
        genes = features_of(counts)
        mito = np.any([gene_keys(genes[name]).str.contains(r"(?:^|-)MT-") for name in ("name", "symbol")], axis=0)
        detected, totals, mitochondrial = np.concatenate(counts.map(partial(_tally, mito), "Quality control")).T
        shares = mitochondrial / np.maximum(totals, 1e-12) if mito.any() else np.nan
        measured = {"genes": detected, "counts": totals if counts.raw else np.nan, "mito": shares}
        cells.update(pd.DataFrame(measured, index=expression.obs_names))
    if atac is not None:
        fragments, in_peaks = (_first_column(data, atac, names) for names in (FRAGMENTS, IN_PEAKS))
        cells["fragments"] = fragments
        cells["frip"] = in_peaks / np.maximum(fragments, 1)
    return cells


def _tally(mito: np.ndarray, block: sparse.csr_matrix) -> np.ndarray:
    return np.column_stack([np.diff(block.indptr), row_sums(block), block @ mito.astype(float)])


def _first_column(data: AnnData | MuData, modality: str, names: tuple[str, ...]) -> pd.Series | float:
    columns = (find_column(data, modality, name) for name in names)
    return next((column.astype(float) for column in columns if column is not None), np.nan)
