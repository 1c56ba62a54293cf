"""The steps of the method, in order."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._atlas import (
    EmbeddedQuery,
    Reference,
    embed_query,
    fit_reference,
    reference_cells,
)
from .._cells import Clusters, Screening, cluster_cells, screen_barcodes
from .._coupling import call_cells, couple, couple_as_in_paper
from .._embed import PaperRecipe, remove_batch_effects
from .._evidence import NOVEL, weigh_evidence
from .._inputs import FEWEST_CELLS
from .._messages import DoubtWarning
from .._numerics import serial_blas
from .._review import (
    PAPER_DOUBT,
    advice_on_inputs,
    doubts_in_words,
    gene_review,
    map_record,
    own_embedding,
    tell_of_unused_pairs,
    unsettled,
)
from .._store import Alignment
from .arguments import Job, given_proportions
from .evidence import account_of, could_link_genes, find_activity, find_pairs, read_genes_of
from .record import (
    Labelled,
    automatic_scores,
    build_result,
    diagnostics,
    origin_record,
    proportions_origin,
)


def run(job: Job) -> Alignment:
    """It warns before anything is written, so that a warning turned into an error leaves the object as it was."""
    label = _label_as_in_paper if isinstance(job.recipe, PaperRecipe) else _label_by_evidence
    with serial_blas():
        labelled = label(job, _reference(job))
        result = build_result(job, labelled)
        result.record.update(automatic_scores(job.data, result))
    for message in labelled.doubts:
        warnings.warn(message, DoubtWarning, stacklevel=3)
    return result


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
    inputs, prior, seed = job.inputs, job.prior, job.recipe.seed
    activity = find_activity(job.genes.table, reference.cells, inputs, required=job.needs_genes) if prior else None
    advice = advice_on_inputs(inputs.query, reference, activity, prior, job.batch_key)

    query, screening, clusters = _cluster(job, reference)
    names, sample = inputs.query.adata.obs_names[query.usable], query.cells.sample
    tell_of_unused_pairs(names, reference, prior)
    pairs, genes, organ = find_pairs(reference, names, query, prior), None, None
    if pairs and len(names) < FEWEST_CELLS:
        activity = None  # so few cells have no mean to score them against
    account = account_of(activity, pairs, names, of_atac=reference.of_atac)
    if activity is not None:
        reference, organ, genes = read_genes_of(reference, activity, query, clusters)

    cells, given = reference_cells(reference, job.recipe), given_proportions(job.proportions, reference.cells)
    wrong_genome = activity is not None and not activity.fits_genome
    evidence = weigh_evidence(cells, query.cells, clusters, genes, pairs, given, seed, wrong_genome=wrong_genome)
    evidence = evidence.with_novel_types(reference.novel_types).of_singlets(screening.singlet)
    held = None if genes is None else genes.sample
    del genes  # its scores are the largest array of all

    solving: dict[str, Any] = {"prototypes": inputs.mode == "prototype", "settings": job.solver}
    coupling = couple(cells, query.cells, evidence, given, seed=seed, **solving)
    calls = call_cells(coupling.probabilities, evidence)

    record = origin_record(job.genes, reference, organ) | {
        "evidence": account,
        "proportions_origin": proportions_origin(job.proportions, held is not None or pairs is not None),
        "diagnostics": diagnostics(coupling, evidence),
        "target_groups": clusters.groups.astype(np.int8),
        "map": map_record(query, clusters),
    }
    if activity is not None and held is not None:
        called = np.where(evidence.novelty > NOVEL, -1, calls.cell_types)
        rows = sample[held.places]
        record |= gene_review(reference.cells, activity, held.counts, clusters.groups[rows], called[rows])
    if evidence.cluster_fits is not None and len(reference.cells.order):
        record["group_fits"] = evidence.cluster_fits[:, reference.cells.order]
    samples = None if job.batches is None else job.batches[query.usable]
    doubts = doubts_in_words(evidence, calls, reference, query, screening, clusters.groups, samples)
    doubts += unsettled(coupling)
    return Labelled(
        reference, query.usable, coupling, calls, advice, doubts, record, screening, own_embedding(query, clusters)
    )


def _cluster(job: Job, reference: Reference) -> tuple[EmbeddedQuery, Screening, Clusters]:
    """From here on the query's sample holds singlets only, so that other barcodes shape no fit."""
    query, seed = embed_query(reference, job.inputs.query, job.batches, job.recipe), job.recipe.seed
    screening = screen_barcodes(query.cells, query.depth, seed)
    cells = replace(query.cells, sample=screening.sample(seed))
    points = remove_batch_effects(cells.embedding, cells.batches, seed)
    return query._replace(cells=cells), screening, cluster_cells(points, cells.scale, cells.sample, seed)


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
