"""The steps of the method, in order."""

import warnings
from dataclasses import replace
from typing import Any

from .._atlas import Reference, embed_query, fit_reference, reference_cells
from .._coupling import call_cells, couple_as_in_paper
from .._embed import PaperRecipe
from .._messages import DoubtWarning, log
from .._numerics import serial_blas
from .._review import PAPER_DOUBT, advice_on_inputs, doubt_on_no_labels, tell_of_unused_pairs
from .._store import Alignment
from .arguments import Job, given_proportions
from .assay import Assay, cut_to_organ, weigh
from .evidence import account_of, could_link_genes, find_activity
from .labelling import label_assay
from .multiome import find_activities, label_multiome
from .record import Labelled, automatic_scores, build_result, diagnostics, origin_record


def run(job: Job) -> Alignment:
    """It warns before anything is written, so that a warning turned into an error leaves the object as it was."""
    with serial_blas():
        labelled = _label(job)
        result = build_result(job, labelled)
        result.record.update(automatic_scores(job.data, result))
    for message in labelled.doubts:
        warnings.warn(message, DoubtWarning, stacklevel=3)
    return result


def _label(job: Job) -> Labelled:
    inputs = job.inputs
    if inputs.partner and inputs.atlas:
        activities = find_activities(job)
        if any(activities) or not inputs.atlas.needs_genes:
            return label_multiome(job, *activities)
        job = replace(job, inputs=inputs.without_labels("neither assay could be linked to the atlas's genes"))
    label = _label_as_in_paper if isinstance(job.recipe, PaperRecipe) else _label_by_evidence
    labelled = label(job, _reference(job))
    if job.inputs.unnamed:
        labelled.doubts.append(doubt_on_no_labels(job.inputs.unnamed))
    return labelled


def _reference(job: Job) -> Reference:
    """Labelled cells become an atlas."""
    inputs = job.inputs
    if inputs.reference is None:
        assert inputs.atlas is not None
        return inputs.atlas
    with_genes = job.prior is not None and (job.needs_genes or job.genes.table is not None or could_link_genes(inputs))
    return fit_reference(
        inputs.reference, inputs.annotation, job.recipe, inputs.atlas, with_genes=with_genes, batch_key=job.batch_key
    )


def _label_by_evidence(job: Job, reference: Reference) -> Labelled:
    inputs = job.inputs
    prior = job.prior
    activity = find_activity(job.genes.table, reference.cells, inputs, required=job.needs_genes) if prior else None
    advice = advice_on_inputs(inputs.query, reference, activity, prior, job.batch_key)

    assay = Assay.of(inputs.query, reference, job.batches, job.recipe)
    tell_of_unused_pairs(assay.names, reference, prior)
    genes = assay.read_genes(activity)
    reference, organ = cut_to_organ(reference, genes)
    weighed = weigh(assay, genes, reference, job.recipe, prior, given_proportions(job.proportions, reference.cells))
    log.info(f"Evidence: {weighed.account['summary']}.")
    labelled = label_assay(job, assay, weighed, reference)
    return labelled._replace(advice=advice, record=labelled.record | origin_record(job.genes, reference, organ))


def _label_as_in_paper(job: Job, reference: Reference) -> Labelled:
    query = embed_query(reference, job.inputs.query, None, job.recipe)
    solving: dict[str, Any] = {"prototypes": job.inputs.mode == "prototype", "settings": job.solver}
    coupling = couple_as_in_paper(reference_cells(reference, job.recipe), query.cells, **solving)
    record = {
        "evidence": account_of(None, None, job.inputs.query.adata.obs_names),
        "proportions_origin": "paper",
        "diagnostics": diagnostics(coupling, None),
    }
    return Labelled(
        reference, query.usable, coupling, call_cells(coupling.probabilities, None), [], [PAPER_DOUBT], record
    )
