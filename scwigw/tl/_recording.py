"""Step 7: turning the arrays of an alignment into what is stored."""

import platform
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._atlas.given_embeddings import GivenEmbedding
from .._atlas.marker_genes import gene_review
from .._atlas.of_markers import marker_support
from .._atlas.organs import FoundOrgan, organ_in_words
from .._atlas.query import EmbeddedQuery
from .._atlas.reference import Kind, Reference
from .._data.coordinates import located
from .._data.features import describe, gene_keys
from .._data.gene_files import gene_places, release_of
from .._labelling.cells import sphere_power
from .._labelling.clusters import Clusters
from .._labelling.coupling import Calls, Coupling
from .._labelling.evidence import NOVEL, Evidence
from .._result.record import Record
from .._result.scoring import known_labels, label_scores, pair_scores
from .._result.storing import Alignment, CellResults
from .._utils.arrays import lengths, sample_of_each, spread
from .._utils.messages import log
from .._utils.threads import in_chunks
from ._assays import Assay, Assays
from ._couplings import Couplings
from ._gathering import Findings, account_of
from ._gene_links import Genes
from ._job import Job
from ._naming import Named
from ._options import Proportions

_TOP_K = 10
_LIBRARIES = ("anndata", "mudata", "numpy", "scipy", "scikit-learn", "numba")
#: The cells of the report's map, and the axes that are kept of them.
_MAPPED_CELLS = 5000
_MAPPED_AXES = 30


def describe_result(job: Job, assays: Assays, findings: Findings, couplings: Couplings, named: Named) -> Alignment:
    query = assays.query
    places = _gene_places(job, findings.reference)
    lead = _lead_assay(assays, findings)
    groups = assays.groups(lead)
    cells = {assay: _cell_results(assays, assay, couplings, named, groups) for assay in assays}
    result = describe_coupling(
        job, findings.reference, couplings.coupled_reference, couplings.stored, query.embedded.usable, cells[query]
    )

    pairs = couplings.account
    record = replace(
        result.record,
        evidence=findings.account | {"n_pairs": pairs["n_pairs"], "paired_cells": pairs["paired_cells"]},
        proportions_origin=_proportions_origin(job.options.proportions, len(findings.account["used"]) > 0),
        diagnostics={**result.record.diagnostics, **_diagnostics_of(findings.evidence[query])},
        target_groups=groups[assays.cells_of(query)].astype(np.int8),
        gene_places=places,
        map=_map_record(query.embedded, query.clusters),
        **_origin(job.genes, findings.reference, findings.organ),
        **_review(assays, lead, findings, named),
    )
    if findings.reference.anatomy and len(places):
        record = _spelled_as(places["name"], record)
    if named.labels:
        record = replace(record, proportions=proportions_table(named.calls[query], findings.reference))
    rna = assays.partner
    if rna is None:
        return replace(result, record=record)

    numbers = assays.numbers[rna]
    same_cells = rna.modality.adata.obs_names[numbers < len(assays.numbers[query])].to_numpy(object)
    record = replace(
        record, partner={"name": rna.modality.name, "same_cells": same_cells, "is_source": job.couples_own_rna}
    )
    if job.couples_own_rna:
        cell_types = assays.merged(*(calls.cell_types for calls in named.calls.values()))[assays.cells_of(rna)]
        record = replace(record, source_classes=np.argsort(findings.reference.cells.order)[cell_types], profiles={})
        cells[rna] = replace(cells[rna], embedding=result.reference_embedding)
    return replace(result, record=record, partner=cells[rna])


def describe_coupling(
    job: Job, reference: Reference, coupled: Reference, coupling: Coupling, usable: np.ndarray, query: CellResults
) -> Alignment:
    """As far as no evidence bears on it. The `reference` names the cells, and the `coupled` one has the rows."""
    inputs = job.inputs
    cells = coupled.cells
    names = inputs.query.adata.obs_names
    in_object = inputs.own_modality
    source_embedding = coupling.reference_map(cells.embedding).astype(np.float32)
    record = Record(
        version=version("scwigw"),
        versions={"Python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        mode=inputs.mode,
        source=in_object or "atlas",
        target=inputs.query.name,
        source_in_object=in_object is not None,
        settings=_settings(job, coupled),
        evidence=account_of(None, None, names),
        proportions_origin="paper",
        doubts=(),
        reference=str(reference),
        plan=coupling.plan,
        source_names=pd.Index(cells.names[cells.used], dtype=object),
        target_names=names if usable.all() else names[usable],
        source_left_out=pd.Index(cells.names[~cells.used], dtype=object),
        target_left_out=names[~usable],
        source_embedding=source_embedding[cells.used],
        history=dict(coupling.history),
        diagnostics=_diagnostics(coupling),
        **reference.kept_in_results(),
        **_cell_types(reference),
    )
    return Alignment(
        record,
        replace(query, embedding=spread(coupling.query_embedding, usable, 0)),
        partner=None,
        reference_embedding=source_embedding if in_object else None,
        top=coupling.plan.top_k(_TOP_K) if in_object and inputs.mode == "cell" else None,
    )


def with_scores(data: AnnData | MuData, result: Alignment) -> Alignment:
    """If the object holds a truth."""
    record = result.record
    query = data if isinstance(data, AnnData) else data.mod[record.target]
    scores = {}
    if result.query.labels is not None and (truth := known_labels(data, record, None)) is not None:
        scores = label_scores(truth, pd.Series(result.query.labels.names, index=query.obs_names), record)
    if result.reference_embedding is not None and result.query.embedding is not None:
        embeddings = result.reference_embedding, result.query.embedding
        scores |= pair_scores(data.mod[record.source].obs_names, query.obs_names, embeddings, record)
    return replace(result, record=replace(record, metrics=scores))


def _lead_assay(assays: Assays, findings: Findings) -> Assay:
    """The groups and their genes are those of the assay that parts more kinds of cells."""
    with_genes = [assay for assay, weighed in findings.own.items() if weighed.genes]
    return (
        max(with_genes, key=lambda assay: assay.clusters.groups.max())
        if assays.is_paired and with_genes
        else assays.query
    )


def _cell_results(assays: Assays, assay: Assay, couplings: Couplings, named: Named, groups: np.ndarray) -> CellResults:
    rows = assays.numbers[assay]
    usable = assay.embedded.usable
    # Numbers as text, as scanpy names its clusters.
    names = pd.Index(map(str, range(groups[rows].max() + 1)), dtype=object)
    return CellResults(
        named.labels and (named.labels if assays.partner is None else named.labels.of(rows)),
        pd.Categorical.from_codes(groups[rows], names),
        assays.screening.doublet[rows],
        spread(couplings.to_reference[assay].query_embedding, usable, 0),
        partial(_own_embedding, assay.clusters.points, assay.embedded.cells.sample, usable),
    )


def _review(assays: Assays, lead: Assay, findings: Findings, named: Named) -> dict[str, Any]:
    """The `lead`'s genes and fits of the groups. The types' markers are shown in the query's peaks, if it has any."""
    cells = findings.reference.cells
    review: dict[str, Any] = {"groups_of_rna": lead.modality.is_rna}
    for assay in dict.fromkeys([assays.query, lead]):
        held = findings.own[assay].genes if assay in findings.own else None
        if held and assay.activity and findings.reference.kind is not Kind.PEAKS:
            rows = assay.embedded.cells.sample[held.places]
            called = np.where(findings.evidence[assay].novelty > NOVEL, -1, named.calls[assay].cell_types)
            found = gene_review(cells, assay.activity, held.counts, assay.clusters.groups[rows], called[rows])
            if findings.reference.kind is Kind.MARKERS:
                found["marker_support"] = marker_support(
                    cells, held.activity, assay.clusters.groups[rows], called[rows]
                )
            review = found | review | {"group_markers": found["group_markers"]}
    fits = findings.evidence[lead].cluster_fits
    return review if fits is None or named.labels is None else review | {"group_fits": fits[:, cells.order]}


def _spelled_as(names: pd.Series, record: Record) -> Record:
    """The body atlas spells genes as in humans, whatever the query's species."""
    spelling = dict(zip(gene_keys(names), names, strict=True))

    def spelled(genes: Any) -> np.ndarray:
        return np.array([spelling.get(gene, gene) for gene in genes], object)

    table = record.group_markers
    return replace(
        record,
        group_markers=table.assign(gene=spelled(table["gene"])) if len(table) else table,
        markers=record.markers and {**record.markers, "genes": spelled(record.markers["genes"])},
    )


def _gene_places(job: Job, reference: Reference) -> pd.DataFrame:
    """The query's own come before the reference's, since they are sure to be of its genome build."""
    if isinstance(job.genes.table, pd.DataFrame):
        return gene_places(job.genes.table)
    own = describe(pd.DataFrame() if job.inputs.gene_var is None else job.inputs.gene_var)
    genes = own if located(own) > 0.5 or reference.kind is Kind.PEAKS else reference.cells.genes
    return gene_places(genes) if len(genes) and located(genes) > 0.5 else pd.DataFrame()


def _cell_types(reference: Reference) -> dict[str, Any]:
    cells = reference.cells
    if not len(cells.order):
        return {}
    levels = reference.levels.iloc[cells.order]
    return {
        "label_key": reference.label_key,
        "classes": pd.Index(cells.type_names[cells.order], dtype=object),
        "source_classes": np.argsort(cells.order)[cells.cell_types[cells.used]],
        "levels": {"keys": levels.columns.to_numpy(object), "names": levels.to_numpy(object)}
        if levels.shape[1] > 1
        else {},
    }


def _map_record(query: EmbeddedQuery, clusters: Clusters) -> dict[str, Any]:
    """A sample of the query in its own embedding."""
    rows = sample_of_each(clusters.groups, _MAPPED_CELLS)
    points = clusters.points[rows, :_MAPPED_AXES].astype(np.float32)
    return {"rows": rows, "points": points, "depth": query.depth[rows]}


def _own_embedding(points: np.ndarray, sample: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The `points` that the groups were found in, without the depth, which sets how far out a cell lies in an LSI."""
    centred = (points - points[sample].mean(axis=0)).astype(np.float32, copy=False)
    centred /= in_chunks(lambda span: lengths(centred[span]), len(points)) ** sphere_power(points)
    return spread(centred, usable, 0)


def proportions_table(calls: Calls, reference: Reference) -> pd.DataFrame:
    cells = reference.cells
    table = {"source": reference.sizes / reference.sizes.sum(), **found_proportions(calls.masses, calls.cell_types)}
    return pd.DataFrame(table, index=pd.Index(cells.type_names, dtype=object)).iloc[cells.order]


def found_proportions(masses: np.ndarray, called: np.ndarray) -> dict[str, np.ndarray]:
    """Each type's share of the `masses`, which are cells by cell types, and of the cells' `called` types."""
    sizes = np.bincount(called, minlength=masses.shape[1])
    return {"coupling": masses.mean(axis=0, dtype=float), "labelled": sizes / len(masses)}


def _settings(job: Job, reference: Reference) -> dict[str, Any]:
    chosen = {
        "preset": job.recipe.preset,
        "prior": job.prior or "none",
        "min_confidence": job.options.min_confidence,
        "n_comps": job.recipe.n_comps,
        "batch_key": job.options.batch_key,
        "random_state": job.recipe.seed,
        "source_rep": (reference.embedder.key or None) if isinstance(reference.embedder, GivenEmbedding) else None,
        "target_rep": job.inputs.query.use_rep,
    } | (asdict(job.options.solver) if job.options.solver else {})
    return {name: value for name, value in chosen.items() if value is not None}


def _origin(genes: Genes, reference: Reference, organ: FoundOrgan | None) -> dict[str, Any]:
    """The genome and the organ, as far as they are known, and whether they were found or given."""
    record: dict[str, Any] = {"inputs": {"genes": genes.file}} if genes.file else {}
    if genes.build:
        record["genome"] = {"build": genes.build, "found": genes.found, "annotation": release_of(genes.build)}
    if reference.anatomy:
        log.info(f"Reference: {reference.credit}.")
    if reference.anatomy and len(reference.anatomy.organs):
        record["organ"] = organ._asdict() if organ else {"name": reference.anatomy.organs[0]}
        log.info(organ_in_words(record["organ"]))
    return record


def _proportions_origin(proportions: Proportions, with_evidence: bool) -> str:
    if proportions != "auto":
        return proportions if isinstance(proportions, str) else "given"
    if not with_evidence:
        log.info("The query is assumed to have the reference's proportions; with evidence they are estimated.")
    return "estimated" if with_evidence else "assumed"


def _diagnostics(coupling: Coupling) -> dict[str, Any]:
    marginals = (
        "All query cells count equally, and the cell types miss their proportions by "
        f"{coupling.marginal_error:.1g} in total."
    )
    if coupling.reference_landmarks:
        marginals += " The reference cells of one landmark share its row in equal parts."
    return {
        "objective": coupling.objective,
        "converged": coupling.converged,
        "message": coupling.message,
        "landmarks": coupling.reference_landmarks or coupling.query_sample,
        "source_landmarks": coupling.reference_landmarks,
        "target_landmarks": coupling.query_sample,
        "source_marginal_error": coupling.marginal_error,
        "marginals": marginals,
    }


def _diagnostics_of(evidence: Evidence) -> dict[str, float]:
    disagreement = evidence.ambiguity.disagreement if evidence.ambiguity else 0.0
    return {"disagreement": disagreement, "unfamiliar": float((evidence.novelty > NOVEL).mean())}
