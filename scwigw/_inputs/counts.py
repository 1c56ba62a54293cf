"""Finding the counts of a modality, and undoing a log transform that was already applied."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import choose_from, listed, log
from .._numerics import indicator
from .blocks import by_rows, map_blocks, some_rows

Out = TypeVar("Out")
# Rows are probed in several places, since the studies of a joined reference may differ.
_PROBED_ROWS = 300
_PROBED_PLACES = 10
# No log-normalised value comes near this, and the largest count of a real sample is past it.
_LARGEST_LOG = 20


class NoCountsError(ValueError):
    """The modality holds nothing that could serve as counts."""


@dataclass(frozen=True, eq=False)
class Counts:
    """Non-negative values of one modality, read block by block and never changed in place."""

    name: str
    matrix: Any
    var: pd.DataFrame
    #: Whether the values are whole numbers, and so not yet transformed.
    raw: bool
    #: The natural logarithm of the base, if the values are logarithms.
    log_base: float | None
    #: The fraction of the probed rows' values that are not zero.
    density: float
    #: If set, `var` describes sums of the matrix's columns, and this matrix takes them.
    sums: sparse.csr_matrix | None = None
    #: If set, only these sorted rows of the matrix count.
    kept: np.ndarray | None = None
    #: Holds the parsed `var` once `features_of` has made it. Subsets of the cells share the list.
    described: list[pd.DataFrame] = field(default_factory=list)

    @property
    def n_cells(self) -> int:
        return self.matrix.shape[0] if self.kept is None else len(self.kept)

    def summed(self, sums: sparse.csr_matrix, var: pd.DataFrame) -> "Counts":
        return replace(self, sums=sums if self.sums is None else self.sums @ sums, var=var, described=[])

    def only(self, columns: np.ndarray) -> "Counts":
        return self.summed(
            indicator(columns, np.arange(len(columns)), (len(self.var), len(columns))), self.var.iloc[columns]
        )

    def map(
        self, work: Callable[[sparse.csr_matrix], Out], description: str, rows: np.ndarray | None = None
    ) -> list[Out]:
        if self.kept is not None:
            rows = self.kept if rows is None else self.kept[rows]
        return map_blocks(self.matrix, partial(_checked, work, self.name, self.log_base, self.sums), description, rows)

    def read(self, rows: np.ndarray | None = None) -> list[sparse.csr_matrix]:
        return self.map(_unchanged, f"Reading {self.name}", rows)


def _unchanged(block: sparse.csr_matrix) -> sparse.csr_matrix:
    return block


def _checked(
    work: Callable[[sparse.csr_matrix], Out], name: str, log_base: float | None, sums: Any, block: sparse.csr_matrix
) -> Out:
    # Read as unsigned bits, whatever is negative or not finite lies at or past infinity. That takes one pass.
    if block.data.view(np.uint32).max(initial=0) >= np.float32(np.inf).view(np.uint32):
        _check_finite(block, name)
        raise ValueError(f"{name!r} holds negative values where counts are needed; pass the raw counts as `layer`.")
    if log_base is not None:
        # A joined reference may have counts from some of its studies.
        logs = np.repeat(_has_fractions(block), np.diff(block.indptr))
        block.data = block.data.copy()
        block.data[logs] = np.expm1(block.data[logs] * np.float32(log_base))
    return work(block if sums is None else block @ sums)


def _has_fractions(block: sparse.csr_matrix) -> np.ndarray:
    """For each row."""
    return np.diff(np.append(0, np.cumsum(block.data != np.round(block.data)))[block.indptr]) > 0


def _check_finite(block: sparse.csr_matrix, name: str) -> None:
    if not np.isfinite(block.data).all():
        raise ValueError(f"{name!r} holds NaN or infinite values; set them to zero or remove those cells.")


def _places(adata: AnnData, name: str, layer: str | None) -> Iterator[tuple[str, Any, pd.DataFrame]]:
    layers = [key for key in adata.layers if key is not None]
    if layer is not None:
        if layer not in layers:
            raise ValueError(
                f"{name!r} has no layer {layer!r}; {choose_from(layers, 'it has none, so leave out `layer`')}. "
                f"A layer of one modality alone is named as in {{'atac': {layer!r}}}."
            )
        yield f"layer {layer!r}", adata.layers[layer], adata.var
        return
    if adata.n_vars and adata.X is not None:
        yield ".X", adata.X, adata.var
    named = [key for key in layers if "count" in key.lower() or key == "raw"]
    # R names its one assay as it likes, as in ArchR's PeakMatrix.
    only = layers if len(layers) == 1 and adata.X is None and adata.raw is None else []
    yield from ((f"layer {key!r}", adata.layers[key], adata.var) for key in named or only)
    if adata.raw is not None:
        yield ".raw", adata.raw.X, adata.raw.var


def find_counts(adata: AnnData, name: str, layer: str | None = None, *, maybe_log: bool = True) -> Counts:
    """The first of `.X`, a counts layer and `.raw` that holds whole numbers, else the first without negatives."""
    found = []
    for place, matrix, var in _places(adata, name, layer):
        probe = some_rows(matrix, _PROBED_ROWS, _PROBED_PLACES if maybe_log else 1)
        _check_finite(probe, name)
        if (probe.data >= 0).all():
            found.append((bool((probe.data == np.round(probe.data)).all()), place, matrix, var, probe))
            if found[-1][0]:
                break
    if not found:
        held = "scaled data (negative values)" if adata.n_vars and adata.X is not None else "no matrix"
        remedy = "Put the counts in .X or .layers['counts']"
        if any(key.startswith("fragment") for key in adata.obsm):
            remedy = "It has SnapATAC2's fragments; count them with snapatac2.pp.add_tile_matrix"
        elif others := [key for key in adata.layers if key is not None]:
            remedy += f", or name their `layer` ({listed(others)})"
        elif len(adata.obsm):
            remedy += f", or start from an embedding with `use_rep` ({listed(adata.obsm)})"
        raise NoCountsError(f"{name!r} holds {held} where counts are needed. {remedy}.")
    raw, place, matrix, var, probe = max(found, key=lambda each: each[0])
    log_base = _log_base(probe[_has_fractions(probe)]) if maybe_log and not raw else None
    if place != ".X" or not raw:
        state = "counts" if raw else "log-normalised values" if log_base else "normalised values"
        log.info(f"{name}: using the {state} in {place}.")
    return Counts(name, by_rows(matrix), var, raw, log_base, probe.nnz / max(np.prod(probe.shape), 1))


def _log_base(probe: sparse.csr_matrix) -> float | None:
    """Library-size normalisation leaves equal row sums, which tells what was done after it."""

    def level(values: np.ndarray) -> bool:
        sums = np.add.reduceat(values, probe.indptr[:-1][np.diff(probe.indptr) > 0])
        return len(sums) > 1 and bool(np.ptp(sums) < 1e-3 * sums.mean())

    values = probe.data.astype(float)
    if values.max(initial=0) > _LARGEST_LOG or level(values):
        return None
    return next((float(base) for base in np.log([2, 10]) if level(np.expm1(values * base))), 1.0)
