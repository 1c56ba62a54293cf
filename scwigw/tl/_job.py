"""One alignment, from checked arguments to an outcome. Nothing here changes the user's object."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._log import log
from .._reference import (
    FEWEST_CELLS,
    MOST_GUESTS,
    Cells,
    Paired,
    Reference,
    checked_labels,
    class_colors,
    fit_reference,
    source_cells,
)
from .._side import Side
from .._store import Outcome
from .._transfer.pairs import Pairs
from .._transfer.paper import transfer_as_in_paper
from .._transfer.pipeline import Task, Transfer, transfer
from .._transfer.scaling import bounded_sample
from .._transfer.states import ReferenceCells
from ..pp._activity import FEWEST_GENES, Activity
from ..pp._features import describe, match_features
from ..pp._projection import FITTED_CELLS, Embedded, component_count
from . import _evidence, _outcome
from ._request import Proportions, Sides

TOP_K = 10


@dataclass(frozen=True)
class Job:
    sides: Sides
    atlas: Reference | None
    prior: str | None
    genes: pd.DataFrame | AnnData | None
    need_genes: bool
    proportions: Proportions
    paper: bool
    min_confidence: float | None
    n_comps: int | None
    solver: Any
    seed: int

    def run(self) -> Outcome:
        sides = self.sides
        reference, cells = self._source()
        activity = None
        if self.prior is not None:
            activity = _evidence.find_activity(self.genes, cells, sides, required=self.need_genes)
        (points, usable), guests = self._target(reference)
        names, points = sides.target.adata.obs_names[usable], points if usable.all() else points[usable]
        pairs = self._pairs(reference, cells, names, points, guests)
        if len(points) < FEWEST_CELLS and pairs:
            activity = None  # so few cells have no mean to score them against
        evidence = _describe_evidence(activity, pairs, names)
        log.info(f"Evidence: {evidence['summary']}.")

        sample, coupled = bounded_sample(len(points), FITTED_CELLS, self.seed), cells.groups >= 0
        basis = points[sample]
        if guests is not None:
            basis = np.vstack([basis, guests])
        elif reference.target is not None:
            basis = reference.target.embedding if self.paper else np.vstack([basis, reference.target.embedding])
        task = Task(
            reference=ReferenceCells(cells.embedding[coupled], cells.groups[coupled], cells.states[coupled]),
            query=points,
            sample=sample,
            reference_basis=reference.cells.embedding[reference.cells.groups >= 0],
            query_basis=basis,
            pairs=pairs,
            genes=_evidence.gene_data(activity, cells, np.flatnonzero(usable), sample) if activity else None,
        )
        prototypes = sides.mode == "prototype"
        if self.paper:
            result = transfer_as_in_paper(task, prototypes=prototypes, settings=self.solver)
        else:
            shares = self._shares(cells)
            result = transfer(task, prototypes=prototypes, proportions=shares, settings=self.solver, seed=self.seed)

        labels = None
        if len(cells.classes):
            colors = (
                class_colors(sides.source, sides.column, cells)
                if sides.source and sides.own_source
                else reference.colors
            )
            labels = _outcome.label_cells(result, cells, usable, colors, self.min_confidence)
        return Outcome(
            record=self._record(result, reference, cells, usable, evidence),
            plan=result.coupling.plan,
            labels=labels,
            target_embedding=_outcome.spread(result.query_embedding, usable, 0),
            source_embedding=result.reference_map(cells.embedding).astype(np.float32) if sides.own_source else None,
            top=result.coupling.plan.top_k(TOP_K) if sides.own_source and not prototypes else None,
        )

    def _source(self) -> tuple[Reference, Cells]:
        side, column, atlas = self.sides.source, self.sides.column, self.atlas
        with_genes = self.prior is not None and (self.genes is not None or self.sides.target.adata.n_vars > 0)
        with_genes = with_genes and side is not None and (self.need_genes or side.adata.n_vars >= FEWEST_GENES)
        if atlas is None:
            assert side is not None
            atlas = fit_reference(
                side, column, paper=self.paper, n_comps=self.n_comps, with_genes=with_genes, seed=self.seed
            )
        elif side is not None and self.sides.own_source:
            embedded = side.embed(atlas.embedder, atlas.cells.embedding.shape[1])
            labels = checked_labels(column, side)
            return atlas, source_cells(side, embedded, labels, with_genes=with_genes, seed=self.seed)
        return atlas, atlas.cells

    def _target(self, reference: Reference) -> tuple[Embedded, np.ndarray | None]:
        """The target's embedding; and if it is not the atlas's own, that of the atlas's paired cells in it."""
        side, own, guests = self.sides.target, reference.target, None
        n_comps = self.n_comps or (None if self.paper else component_count(len(reference.cells.classes)))
        if own is None:
            embedded = side.fit(paper=self.paper, n_comps=n_comps, seed=self.seed)[1]
        elif (in_query_peaks := _guests(own, side)) is not None:
            points, usable = side.fit(paper=False, n_comps=n_comps, seed=self.seed, guests=in_query_peaks)[1]
            count = side.adata.n_obs
            embedded, guests = Embedded(points[:count], usable[:count]), points[count:]
        elif own.embedder is None:
            raise ValueError(f"The atlas embeds {side.name!r} from counts itself; leave it out of `use_rep`.")
        else:
            embedded = side.embed(own.embedder, own.embedding.shape[1])
        if not embedded.usable.any():
            raise ValueError(f"No cell of {side.name!r} has counts in the atlas's features; check the matrix.")
        if empty := np.count_nonzero(~embedded.usable):
            log.info(f"{side.name}: {empty:,} cells have no counts, and are left out of the coupling.")
        return embedded, guests

    def _pairs(
        self, reference: Reference, cells: Cells, names: pd.Index, points: np.ndarray, guests: np.ndarray | None
    ) -> Pairs | None:
        pairs = _evidence.atlas_pairs(reference, cells, guests) if self.prior in ("auto", "pairs") else None
        return _evidence.declared_pairs(cells, names, points) if pairs is None and self.prior == "pairs" else pairs

    def _shares(self, cells: Cells) -> np.ndarray | None:
        if isinstance(self.proportions, Mapping):
            given = {str(name): share for name, share in self.proportions.items()}
            shares = np.array([given.get(name, 0) for name in cells.classes], dtype=float)
        elif self.proportions == "auto":
            return None
        else:
            sizes = np.bincount(cells.groups[cells.groups >= 0])
            shares = sizes if self.proportions == "source" else np.ones(len(sizes))
        return shares / shares.sum()

    def _record(
        self, result: Transfer, reference: Reference, cells: Cells, usable: np.ndarray, evidence: dict[str, Any]
    ) -> dict[str, Any]:
        sides, coupled, used = self.sides, cells.groups >= 0, list(evidence["used"])
        target_names = sides.target.adata.obs_names.to_numpy(object)
        settings = {
            "preset": "paper" if self.paper else None,
            "prior": self.prior or "none",
            "min_confidence": self.min_confidence,
            "n_comps": self.n_comps,
            "random_state": self.seed,
            "source_rep": reference.embedder if isinstance(reference.embedder, str) else None,
            "target_rep": sides.target.use_rep,
            **(asdict(self.solver) if self.solver else {}),
        }
        record = {
            "version": version("scwigw"),
            "mode": sides.mode,
            "source": sides.source.name if sides.source and sides.own_source else "atlas",
            "target": sides.target.name,
            "source_in_object": sides.own_source,
            "source_names": cells.names[coupled],
            "target_names": target_names[usable],
            "source_left_out": cells.names[~coupled],
            "target_left_out": target_names[~usable],
            "settings": {name: value for name, value in settings.items() if value is not None},
            "evidence": evidence,
            "diagnostics": _outcome.diagnostics(result),
            "history": dict(result.coupling.history),
            "warnings": np.array(_outcome.doubts_in_words(result, cells), dtype=object),
        }
        if not len(cells.classes):
            return record
        origin = "given" if isinstance(self.proportions, Mapping) else self.proportions
        if origin == "auto":
            origin = "paper" if self.paper else "estimated" if used else "assumed"
        if origin == "assumed":
            log.info("The target is assumed to have the source's class shares; with evidence they are estimated.")
        return record | {
            "label_key": reference.label_key if sides.column is None else str(sides.column.name),
            "classes": cells.classes[cells.order],
            "source_classes": np.argsort(cells.order)[cells.groups[coupled]],
            "proportions": _outcome.proportions_table(result, cells),
            "proportions_origin": origin,
        }


def _guests(paired: Paired, side: Side) -> sparse.csr_matrix | None:
    """The atlas's paired cells in the target's peaks, unless the atlas's own embedding serves the target better.

    It does if it was fitted on many cells in the very same peaks, or if the target is too small for one.
    """
    if paired.open_peaks is None or side.use_rep is not None or side.adata.n_obs < FEWEST_CELLS:
        return None
    matches = match_features(describe(side.counts.var), paired.peaks, side.name, peaks=True)
    if len(paired.partners) > MOST_GUESTS and matches.nnz == matches.shape[0] == matches.shape[1]:
        return None
    return (paired.open_peaks.astype(np.float32) @ matches.T).tocsr()


def _describe_evidence(activity: Activity | None, pairs: Pairs | None, names: pd.Index) -> dict[str, Any]:
    found = {}
    if pairs is not None:
        found["pairs"] = f"{len(pairs.query):,} paired cells" + (" of the atlas" if pairs.rows is None else "")
    if activity is not None:
        found["genes"] = f"{activity.n_genes:,} genes, linked through {activity.origin}"
    return {
        "used": np.array(list(found), dtype=object),
        "summary": " and ".join(found.values()) or "none, geometry alone",
        "n_pairs": 0 if pairs is None else len(pairs.query),
        "n_genes": 0 if activity is None else activity.n_genes,
        "paired_cells": names[[] if pairs is None or pairs.rows is None else pairs.rows].to_numpy(object),
    }
