"""A fitted reference that can be saved and used on any number of queries."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from ._atlas_file import read_atlas, write_atlas
from ._log import log
from ._modalities import DEFAULT_LABEL_KEY, canonical, check_cells, find_modality, require_column, require_modality
from ._options import check_embedding_options
from ._reference import Reference, fit_paired, fit_reference
from ._side import PerModality, Side, check_choices
from .pp._projection import component_count
from .transport._landmarks import group_means

# Unrelated 10x samples share a few barcodes in a hundred by chance; multiome data share nearly all.
PAIRED_SHARE = 0.5
FEWEST_PAIRS = 3


class Atlas:
    """A labelled reference with its preprocessing. Make one with :meth:`fit` or :meth:`load`.

    Examples
    --------
    >>> import scwigw
    >>> mdata = scwigw.datasets.simulated_multiome(400)
    >>> atlas = scwigw.Atlas.fit(mdata[:300], "cell_type")
    >>> query = scwigw.tl.align(mdata["atac"][300:], atlas=atlas, copy=True)
    >>> bool((query.obs["wigw_label"] == query.obs["cell_type"].astype(str)).mean() > 0.9)
    True
    """

    def __init__(self, reference: Reference) -> None:
        self._reference = reference

    @classmethod
    def fit(
        cls,
        reference: AnnData | MuData,
        label_key: str = DEFAULT_LABEL_KEY,
        *,
        source: str = "rna",
        target: str = "atac",
        paired: bool | None = None,
        use_rep: PerModality = None,
        layer: PerModality = None,
        n_comps: int | None = None,
        preset: Literal["paper"] | None = None,
        random_state: int = 0,
    ) -> Atlas:
        """Fit the preprocessing on labelled cells.

        Parameters
        ----------
        reference
            RNA cells alone, or a MuData. If that holds the target modality too, its paired cells become
            evidence for every query.
        label_key
            The `.obs` column of labels. Cells without one are left out.
        paired
            Whether equal barcodes in the two modalities are the same cell, and so evidence. The default is yes
            if at least half of the smaller modality's barcodes are shared.
        source, target, use_rep, layer, n_comps, preset, random_state
            As in :func:`scwigw.tl.align`.
        """
        if not isinstance(reference, AnnData | MuData):
            raise TypeError(f"The reference must be an AnnData or a MuData; got {type(reference).__name__}.")
        check_embedding_options(preset, n_comps, random_state)
        other = None
        if isinstance(reference, MuData):
            source = require_modality(reference, source, "source")
            if (found := find_modality(reference, target)) is not None:
                other = Side.of(reference, found, use_rep, layer)
                check_cells(other.adata, found, FEWEST_PAIRS)
                other.check()
        check_choices([source, target], use_rep=use_rep, layer=layer)
        side = Side.of(reference, source, use_rep, layer)
        column = require_column(reference, source, label_key).rename(label_key)
        if paired and (other is None or not side.adata.obs_names.isin(other.adata.obs_names).any()):
            raise ValueError("paired=True needs cells that have the same barcode in both modalities of a MuData.")

        paper = preset == "paper"
        fitted = fit_reference(side, column, paper=paper, n_comps=n_comps, with_genes=True, seed=random_state)
        if other is None:
            return cls(fitted)
        partners = side.adata.obs_names.get_indexer(other.adata.obs_names)
        shared = np.count_nonzero(partners >= 0)
        if paired is None and 0 < shared < PAIRED_SHARE * min(side.adata.n_obs, other.adata.n_obs):
            log.info(f"Only {shared} barcodes are shared, which is taken as chance; pass paired=True if it is not.")
            paired = False
        n_comps = n_comps or (None if paper else component_count(len(fitted.cells.classes)))
        partners[(fitted.cells.groups[partners] < 0) | (paired is False)] = -1
        return cls(replace(fitted, target=fit_paired(other, partners, paper=paper, n_comps=n_comps, seed=random_state)))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Atlas:
        """Read what :meth:`save` wrote. The file holds arrays only, so reading it runs no code."""
        return cls(read_atlas(path))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one versioned HDF5 file. A file already there is replaced only once the new one is whole."""
        write_atlas(self._reference, path)

    @property
    def classes(self) -> list[str]:
        """The names of the classes."""
        cells = self._reference.cells
        return cells.classes[cells.order].tolist()

    @property
    def prototypes(self) -> pd.DataFrame:
        """The mean embedding of each class."""
        cells = self._reference.cells
        used = cells.groups >= 0
        means = group_means(cells.embedding[used], np.ones(used.sum()), cells.groups[used])
        return pd.DataFrame(means[cells.order], index=self.classes)

    @property
    def n_pairs(self) -> int:
        """How many of its cells were measured in both modalities."""
        target = self._reference.target
        return 0 if target is None else int(np.count_nonzero(target.partners >= 0))

    def transform(
        self, adata: AnnData, modality: Literal["rna", "atac"] = "rna", *, layer: str | None = None
    ) -> np.ndarray:
        """Embed other cells as the atlas's own were: `"rna"` stands for its source, `"atac"` for its target."""
        reference, side = self._reference, Side(adata, modality, None, layer)
        if canonical(modality) == "rna":
            return side.embed(reference.embedder, reference.cells.embedding.shape[1]).points
        if canonical(modality) != "atac" or reference.target is None or reference.target.embedder is None:
            raise ValueError(
                f"The atlas has no preprocessing for {modality!r}; fit it on ten or more cells of each modality."
            )
        return side.embed(reference.target.embedder, reference.target.embedding.shape[1]).points

    def __repr__(self) -> str:
        cells = np.count_nonzero(self._reference.cells.groups >= 0)
        return f"Atlas of {cells:,} cells in {len(self.classes)} classes, {self.n_pairs:,} of them paired"
