"""From the evidence on an assay's cells to their coupling and their calls, with what a reader needs to judge them."""

from typing import Any

import numpy as np

from .._atlas import Reference, reference_cells
from .._coupling import Coupling, call_cells, couple
from .._evidence import NOVEL, Evidence
from .._review import doubts_in_words, gene_review, map_record, own_embedding, spread, unsettled
from ..transport import PaperSettings
from .arguments import Job, given_proportions
from .assay import Assay, Weighed
from .record import Labelled, diagnostics, proportions_origin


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
