"""Where results sit in a MuData or AnnData. No other module knows; docs/storage.md describes the format."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from ._log import listed
from .transport import Plan
from .transport._plan import BlockPlan, FactoredPlan, GroupedPlan, MatrixPlan

FORMAT_VERSION = 2
UNKNOWN = "Unknown"
_PLANS: dict[str, type] = {"factored": FactoredPlan, "matrix": MatrixPlan, "grouped": GroupedPlan, "block": BlockPlan}


@dataclass(frozen=True)
class Labels:
    """What each target cell is called."""

    names: pd.Categorical
    confidence: np.ndarray
    probabilities: np.ndarray
    novelty: np.ndarray | None
    colors: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """All that one alignment writes."""

    #: Plain values and arrays for `.uns`.
    record: dict[str, Any]
    plan: Plan
    labels: Labels | None
    target_embedding: np.ndarray
    #: None if the source is not part of the object.
    source_embedding: np.ndarray | None
    #: The strongest entries of the plan, in cell mode with both sides in the object.
    top: sparse.csr_matrix | None


def write(data: AnnData | MuData, key: str, outcome: Outcome) -> None:
    """Replace the result under `key`. If that is interrupted, what was there comes back."""
    record, labels = outcome.record, outcome.labels
    target = data if isinstance(data, AnnData) else data.mod[record["target"]]
    entries: list[tuple[Any, str, str, Any]] = [
        (target, "obs", f"{key}_label", labels and labels.names),
        (target, "obs", f"{key}_confidence", labels and labels.confidence),
        (target, "obs", f"{key}_novelty", labels and labels.novelty),
        (target, "obsm", f"{key}_proba", labels and labels.probabilities),
        (target, "uns", f"{key}_label_colors", labels.colors if labels and len(labels.colors) else None),
        (target, "obsm", f"X_{key}", outcome.target_embedding),
    ]
    if outcome.source_embedding is not None:
        entries.append((data.mod[record["source"]], "obsm", f"X_{key}", outcome.source_embedding))
    if isinstance(data, MuData):
        entries.append((data, "obsp", key, None if outcome.top is None else _square(data, record, outcome.top)))
    entries.append((data, "uns", key, {"format_version": FORMAT_VERSION, **record, "plan": _encoded(outcome.plan)}))
    put(entries)


def put(entries: list[tuple[Any, str, str, Any]]) -> None:
    """Set `(owner, slot, name, value)` entries, all or none; None removes one."""
    before = [(owner, slot, name, getattr(owner, slot).get(name)) for owner, slot, name, _ in entries]
    try:
        for entry in entries:
            _set(*entry)
    except BaseException:
        for entry in before:
            _set(*entry)
        raise


def _set(owner: Any, slot: str, name: str, value: Any) -> None:
    if value is not None:
        getattr(owner, slot)[name] = value
    elif name in getattr(owner, slot):
        del getattr(owner, slot)[name]


def _square(data: MuData, record: Mapping[str, Any], top: sparse.csr_matrix) -> sparse.csr_matrix:
    rows, columns = (data.obs_names.get_indexer(record[side]) for side in ("source_names", "target_names"))
    entries = top.tocoo()
    return sparse.csr_matrix((entries.data, (rows[entries.row], columns[entries.col])), shape=(data.n_obs,) * 2)


def _encoded(plan: Plan) -> dict[str, Any]:
    kind = next(name for name, cls in _PLANS.items() if isinstance(plan, cls))
    return {"kind": kind} | {
        name: _encoded(part) if isinstance(part, Plan) else part for name, part in vars(plan).items()
    }


def _decoded(stored: Mapping[str, Any]) -> Plan:
    parts = {
        name: _decoded(part) if isinstance(part, Mapping) else part for name, part in stored.items() if name != "kind"
    }
    return _PLANS[stored["kind"]](**parts)


@dataclass(frozen=True)
class Stored:
    """A stored result, read against the cells that the object holds now."""

    data: AnnData | MuData
    key: str
    record: Mapping[str, Any]

    @classmethod
    def of(cls, data: AnnData | MuData, key: str) -> Stored:
        record = data.uns.get(key)
        if not isinstance(record, Mapping) or "format_version" not in record:
            raise ValueError(f"There is no result in .uns[{key!r}]; run scwigw.tl.align first, or pass its `key`.")
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"The result has format version {record['format_version']}, and this scwigw reads up to "
                f"{FORMAT_VERSION}; upgrade it."
            )
        return cls(data, key, record)

    def _modality(self, role: str) -> AnnData:
        if self.record[role] not in self.data.mod:
            raise ValueError(
                f"The result is stale: its modality {self.record[role]!r} is gone. Run scwigw.tl.align again."
            )
        return self.data.mod[self.record[role]]

    @property
    def target(self) -> AnnData:
        return self.data if isinstance(self.data, AnnData) else self._modality("target")

    @property
    def source(self) -> AnnData | None:
        """None if the source cells were an atlas's."""
        return self._modality("source") if self.record["source_in_object"] else None

    @property
    def plan(self) -> Plan:
        """Source cells by target cells, as they were when it was solved."""
        return _decoded(self.record["plan"])

    def names(self, field: str) -> pd.Index:
        return pd.Index(np.asarray(self.record[field], dtype=object), dtype=object)

    def places(self, role: str) -> np.ndarray:
        """For each cell now in the `"source"` or `"target"`, its place in the plan; -1 if it was left out."""
        adata = self.target if role == "target" else self.source
        if adata is None:
            return np.arange(len(self.record["source_names"]))
        places = self.names(f"{role}_names").get_indexer(adata.obs_names)
        unknown = adata.obs_names[places < 0].difference(self.names(f"{role}_left_out"))
        if len(unknown):
            raise ValueError(
                f"The coupling is stale: {role} cells were added or renamed after the solve ({listed(unknown, 3)}). "
                "Run scwigw.tl.align again."
            )
        return places

    def coupled_source(self, reference: AnnData | None = None) -> tuple[AnnData, np.ndarray]:
        """The source, or `reference` in its place, and where the plan's rows are in it."""
        source = self.source if reference is None else reference
        if source is None:
            raise ValueError(
                "These cells were aligned to an atlas; pass the AnnData that it was fitted on as `reference`."
            )
        if (
            not source.obs_names.is_unique
            or ((rows := source.obs_names.get_indexer(self.names("source_names"))) < 0).any()
        ):
            raise ValueError(
                "The coupling is stale: some of its source cells are gone or renamed. Pass the whole source as "
                "`reference`, or run scwigw.tl.align again."
            )
        return source, rows

    def _of_labels(self, slot: str, suffix: str) -> Any:
        if f"{self.key}_{suffix}" not in getattr(self.target, slot):
            raise ValueError("This result has no labels; run scwigw.tl.align with a `label_key`.")
        return getattr(self.target, slot)[f"{self.key}_{suffix}"]

    @property
    def labels(self) -> pd.Series:
        return self._of_labels("obs", "label")

    @property
    def confidence(self) -> pd.Series:
        return self._of_labels("obs", "confidence")

    @property
    def probabilities(self) -> np.ndarray:
        return np.asarray(self._of_labels("obsm", "proba"))

    @property
    def novelty(self) -> pd.Series:
        """NaN in a result of format 1, or of the paper's recipe."""
        return self.target.obs.get(f"{self.key}_novelty", pd.Series(np.nan, self.target.obs_names))

    @property
    def colors(self) -> Any:
        return self.target.uns.get(f"{self.key}_label_colors")

    def embedding(self, adata: AnnData) -> np.ndarray:
        return np.asarray(adata.obsm[f"X_{self.key}"])

    def update(self, **fields: Any) -> None:
        # A new dict, since subsets and copies of the object may share the old one.
        self.data.uns[self.key] = {**self.record, **fields}
