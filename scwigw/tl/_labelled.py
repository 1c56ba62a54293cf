"""From the evidence on an assay's cells to their coupling and their calls, with what a reader needs to judge them."""

from __future__ import annotations

import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._atlas.given_embeddings import GivenEmbedding
from .._atlas.organs import FoundOrgan, organ_in_words
from .._atlas.query import reference_cells
from .._atlas.reference import Reference
from .._data.gene_files import release_of
from .._labelling.coupling import Calls, Coupling, call_cells, couple
from .._labelling.evidence import NOVEL, Evidence
from .._result.doubts import doubts_in_words, unsettled
from .._result.naming import name_cells, spread
from .._result.review import gene_review, map_record, own_embedding
from .._result.scoring import known_labels, label_scores, pair_scores
from .._result.storing import Alignment, CellResults, Labels
from .._utils.messages import log
from ..transport import PaperSettings
from ._assays import Assay, Weighed
from ._job import Genes, Job, Proportions, given_proportions

_TOP_K = 10
_LIBRARIES = ("anndata", "mudata", "numpy", "scipy", "scikit-learn", "numba")


def couple_assay(job: Job, assay: Assay, evidence: Evidence, reference: Reference) -> Coupling:
    assert not isinstance(job.solver, PaperSettings)
    return couple(
        reference_cells(reference, job.recipe),
        assay.query.cells,
        evidence,
        given_proportions(job.proportions, reference.cells),
        prototypes=job.inputs.mode == "prototype",
        settings=job.solver,
        seed=job.recipe.seed,
    )


def label_assay(job: Job, assay: Assay, weighed: Weighed, reference: Reference) -> Labelled:
    evidence = weighed.evidence.of_singlets(assay.screening.singlet)
    query = assay.query
    groups = assay.clusters.groups
    coupling = couple_assay(job, assay, evidence, reference)
    calls = call_cells(coupling.probabilities, evidence)

    used = weighed.account["used"]
    record: dict[str, Any] = {
        "evidence": weighed.account,
        "proportions_origin": proportions_origin(job.proportions, len(used) > 0),
        "diagnostics": diagnostics(coupling, evidence),
        "target_groups": groups.astype(np.int8),
        "groups_of_rna": assay.modality.is_rna,
        "map": map_record(query, assay.clusters),
    }
    if weighed.genes:
        activity, held = weighed.genes
        called = np.where(evidence.novelty > NOVEL, -1, calls.cell_types)
        rows = query.cells.sample[held.places]
        record |= gene_review(reference.cells, activity, held.counts, groups[rows], called[rows])
    if evidence.cluster_fits is not None and len(reference.cells.order):
        record["group_fits"] = evidence.cluster_fits[:, reference.cells.order]

    doubts = doubts_in_words(
        evidence, calls, reference, query, assay.screening, groups, assay.samples, with_rna="expression" in used
    )
    return Labelled(
        reference,
        query.usable,
        coupling,
        calls,
        advice=[],
        doubts=doubts + unsettled(coupling),
        record=record,
        groups=spread(groups, query.usable, -1),
        doublet=spread(assay.screening.doublet, query.usable, 0),
        own_embedding=spread(own_embedding(query, assay.clusters), query.usable, 0),
    )


class Labelled(NamedTuple):
    #: The body atlas is cut to the query's organ.
    reference: Reference
    #: The query cells that have counts.
    usable: np.ndarray
    coupling: Coupling
    calls: Calls
    #: The warnings that were given before the work, and those that are still to be given.
    advice: list[str]
    doubts: list[str]
    #: The evidence and the diagnostics, for the record.
    record: dict[str, Any]
    #: Of all query cells; None under the paper's recipe.
    groups: np.ndarray | None = None
    doublet: np.ndarray | None = None
    own_embedding: np.ndarray | None = None
    #: Of a multiome, whose labels are not those of the `calls` alone.
    labels: Labels | None = None
    partner: Partner | None = None
    coupled_to: OwnReference | None = None


class Partner(NamedTuple):
    """All barcodes of the RNA that was labelled together with the query."""

    labels: Labels
    groups: np.ndarray
    doublet: np.ndarray
    cell_types: np.ndarray
    #: Its coupling to the atlas, and its own embedding.
    labelled: Labelled


class OwnReference(NamedTuple):
    """That RNA, if the query is coupled to it and not to the atlas; and the atlas's type of each of its cells."""

    reference: Reference
    cell_types: np.ndarray


def build_result(job: Job, labelled: Labelled) -> Alignment:
    inputs = job.inputs
    reference = labelled.reference
    usable = labelled.usable
    coupling = labelled.coupling
    source, source_types = labelled.coupled_to or (reference, reference.cells.cell_types)
    cells = source.cells
    names = inputs.query.adata.obs_names.to_numpy(object)
    in_object = inputs.own_modality
    reference_embedding = coupling.reference_map(cells.embedding).astype(np.float32)
    record: dict[str, Any] = labelled.record | {
        "settings": _settings(job, source),
        "warnings": np.array(labelled.advice + labelled.doubts, dtype=object),
        "version": version("scwigw"),
        "versions": {"Python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        "reference": str(reference),
        "mode": inputs.mode,
        "source": in_object or "atlas",
        "target": inputs.query.name,
        "source_in_object": in_object is not None,
        "source_names": cells.names[cells.used],
        "target_names": names[usable],
        "source_left_out": cells.names[~cells.used],
        "target_left_out": names[~usable],
        "source_embedding": reference_embedding[cells.used],
        "history": dict(coupling.history),
    }
    labels = None
    order = reference.cells.order
    if len(order):
        labels = labelled.labels or name_cells(labelled.calls, reference, usable, job.min_confidence)
        record["label_key"] = reference.label_key
        record["classes"] = reference.cells.type_names[order]
        record["source_classes"] = np.argsort(order)[source_types[cells.used]]
        record["proportions"] = _proportions(labelled.calls, reference)
    record |= reference.kept_in_results()
    if labelled.coupled_to:
        del record["profiles"]
    if "partner" in record:
        record["partner"] = record["partner"] | {"is_source": labelled.coupled_to is not None}
    if reference.levels.shape[1] > 1:
        levels = reference.levels.iloc[order]
        record["levels"] = {"keys": levels.columns.to_numpy(object), "names": levels.to_numpy(object)}

    query = CellResults(
        labels,
        None if labelled.groups is None else _named_groups(labelled.groups),
        labelled.doublet,
        spread(coupling.query_embedding, usable, 0),
        labelled.own_embedding,
    )
    return Alignment(
        record,
        coupling.plan,
        query,
        partner=_partner_results(labelled.partner, reference_embedding if in_object else None),
        reference_embedding=reference_embedding if in_object else None,
        top=coupling.plan.top_k(_TOP_K) if in_object and inputs.mode == "cell" else None,
    )


def _partner_results(partner: Partner | None, as_source: np.ndarray | None) -> CellResults | None:
    if partner is None:
        return None
    own = partner.labelled
    embedding = spread(own.coupling.query_embedding, own.usable, 0) if as_source is None else as_source
    return CellResults(partner.labels, _named_groups(partner.groups), partner.doublet, embedding, own.own_embedding)


def _named_groups(codes: np.ndarray) -> pd.Categorical:
    """Numbers as text, as scanpy names its clusters."""
    return pd.Categorical.from_codes(codes, pd.Index(map(str, range(codes.max() + 1)), dtype=object))


def _proportions(calls: Calls, reference: Reference) -> pd.DataFrame:
    cells = reference.cells
    called = np.bincount(calls.cell_types, minlength=len(cells.order))
    table = {
        "source": reference.sizes / reference.sizes.sum(),
        "coupling": calls.masses.mean(axis=0),
        "labelled": called / called.sum(),
    }
    return pd.DataFrame(table, index=pd.Index(cells.type_names, dtype=object)).iloc[cells.order]


def _settings(job: Job, reference: Reference) -> dict[str, Any]:
    chosen = {
        "preset": job.recipe.preset,
        "prior": job.prior or "none",
        "min_confidence": job.min_confidence,
        "n_comps": job.recipe.n_comps,
        "batch_key": job.batch_key,
        "random_state": job.recipe.seed,
        "source_rep": (reference.embedder.key or None) if isinstance(reference.embedder, GivenEmbedding) else None,
        "target_rep": job.inputs.query.use_rep,
    } | (asdict(job.solver) if job.solver else {})
    return {name: value for name, value in chosen.items() if value is not None}


def origin_record(genes: Genes, reference: Reference, organ: FoundOrgan | None) -> dict[str, Any]:
    """The genome and the organ, as far as they are known, and whether they were found or given."""
    record: dict[str, Any] = {"inputs": {"genes": genes.file}} if genes.file else {}
    if genes.build:
        record["genome"] = {"build": genes.build, "found": genes.found, "annotation": release_of(genes.build)}
    if reference.anatomy:
        record["organ"] = organ._asdict() if organ else {"name": reference.anatomy.organs[0]}
        log.info(f"Reference: {reference.credit}.")
        log.info(organ_in_words(record["organ"]))
    return record


def proportions_origin(proportions: Proportions, with_evidence: bool) -> str:
    if proportions != "auto":
        return proportions if isinstance(proportions, str) else "given"
    if not with_evidence:
        log.info("The query is assumed to have the reference's proportions; with evidence they are estimated.")
    return "estimated" if with_evidence else "assumed"


def diagnostics(coupling: Coupling, evidence: Evidence | None) -> dict[str, Any]:
    marginals = (
        "All query cells count equally, and the cell types miss their proportions by "
        f"{coupling.marginal_error:.1g} in total."
    )
    if coupling.reference_landmarks:
        marginals += " The reference cells of one landmark share its row in equal parts."
    found = {
        "objective": coupling.objective,
        "converged": coupling.converged,
        "message": coupling.message,
        "landmarks": coupling.reference_landmarks or coupling.query_sample,
        "source_landmarks": coupling.reference_landmarks,
        "target_landmarks": coupling.query_sample,
        "source_marginal_error": coupling.marginal_error,
        "marginals": marginals,
    }
    if evidence is None:
        return found
    disagreement = evidence.ambiguity.disagreement if evidence.ambiguity else 0.0
    return found | {"disagreement": disagreement, "unfamiliar": float((evidence.novelty > NOVEL).mean())}


def automatic_scores(data: AnnData | MuData, result: Alignment) -> dict[str, Any]:
    """The `metrics` field of a fresh result, if the object holds a truth."""
    record = result.record
    scores = {}
    query = data if isinstance(data, AnnData) else data.mod[record["target"]]
    if result.query.labels is not None and (truth := known_labels(data, record, None)) is not None:
        scores = label_scores(truth, pd.Series(result.query.labels.names, index=query.obs_names), record)
    if result.reference_embedding is not None and result.query.embedding is not None:
        embeddings = result.reference_embedding, result.query.embedding
        scores |= pair_scores(data.mod[record["source"]].obs_names, query.obs_names, embeddings, result.plan, record)
    return {"metrics": scores} if scores else {}
