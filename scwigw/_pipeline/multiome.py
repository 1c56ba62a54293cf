"""RNA and ATAC without labels: both are named from the atlas, and a cell that has both gets one label."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._atlas import Reference, fit_reference, reference_cells
from .._coupling import Calls, call_cells
from .._embed import Embedded
from .._evidence import Evidence
from .._genome import Activity
from .._messages import log
from .._review import (
    advice_on_inputs,
    doubt_on_coupling,
    doubt_on_mismatch,
    doubt_on_unnamed,
    name_cells,
    spread,
    unsettled,
)
from .._store import Labels
from .arguments import Job, given_proportions
from .assay import Assay, Weighed, cut_to_organ, weigh
from .evidence import could_link_genes, find_activity
from .labelling import couple_assay, label_assay
from .pairing import Multiome, Pairing
from .record import Labelled, OwnReference, Partner, diagnostics, origin_record


def find_activities(job: Job) -> tuple[Activity | None, Activity | None]:
    """Of the RNA and of the ATAC. Either is enough, and in cell mode the two can be coupled without any."""
    inputs = job.inputs
    assert inputs.atlas is not None
    assert inputs.partner is not None
    cells = inputs.atlas.cells
    of_rna = find_activity(None, cells, replace(inputs, query=inputs.partner), required=False)
    is_last_chance = of_rna is None and inputs.atlas.needs_genes and inputs.mode == "prototype"
    return of_rna, find_activity(job.genes.table, cells, inputs, required=job.needs_genes or is_last_chance)


def label_multiome(job: Job, rna_activity: Activity | None, atac_activity: Activity | None) -> Labelled:
    inputs = job.inputs
    atlas = inputs.atlas
    assert atlas is not None
    assert inputs.partner is not None
    advice = advice_on_inputs(inputs.query, atlas, atac_activity, None if rna_activity else job.prior, job.batch_key)

    rna = Assay.of(inputs.partner, replace(atlas, paired=None), job.partner_batches, job.recipe)
    atac = Assay.of(inputs.query, atlas, job.batches, job.recipe)
    multiome = Multiome(rna, atac, Pairing.of(rna, atac, job.recipe.seed))
    _tell_of_pairs(multiome.pairing)

    rna_genes = rna.read_genes(rna_activity)
    atac_genes = atac.read_genes(atac_activity)
    atlas, organ = cut_to_organ(atlas, rna_genes, atac_genes)
    naming = _without_cells(job) if inputs.reference else job
    proportions = given_proportions(naming.proportions, atlas.cells)
    by_rna = weigh(rna, rna_genes, atlas, job.recipe, "genes", proportions) if rna_genes else None
    by_atac = None
    if atac_genes or atlas.n_pairs or not by_rna:
        by_atac = weigh(atac, atac_genes, atlas, job.recipe, naming.prior, proportions)
    if by_rna and by_atac and by_atac.evidence.feeble and multiome.has_both.any():
        log.info("The ATAC alone names no cell type, so it only helps to tell similar cells apart.")
        by_atac = None

    labelled = _label_both(naming, multiome, by_rna, by_atac, atlas)
    labelled = labelled._replace(advice=advice, record=labelled.record | origin_record(job.genes, atlas, organ))
    return _coupled_to_own_rna(job, multiome, labelled) if inputs.reference else labelled


def _without_cells(job: Job) -> Job:
    """For a table of means. The options that need cells are left to the coupling of the two assays."""
    proportions = "auto" if job.proportions == "source" else job.proportions
    return replace(_in_prototype_mode(job), prior="genes", proportions=proportions)


def _in_prototype_mode(job: Job) -> Job:
    return replace(job, inputs=replace(job.inputs, mode="prototype"))


def _tell_of_pairs(pairing: Pairing) -> None:
    if pairing.is_shared.any():
        log.info(f"{pairing.is_shared.sum():,} of {pairing.n_cells:,} cells have both assays.")
    elif not pairing.mismatched.any():
        log.info("The two assays share too few barcodes to be the same cells, so each is labelled alone.")


def _label_both(
    job: Job, multiome: Multiome, by_rna: Weighed | None, by_atac: Weighed | None, atlas: Reference
) -> Labelled:
    rna = multiome.rna
    atac = multiome.atac
    pairing = multiome.pairing
    is_paired = bool(multiome.has_both.any())
    own = by_rna and by_rna.evidence, by_atac and by_atac.evidence
    on_rna, on_atac = multiome.joined(*own, reference_cells(atlas, job.recipe).prototypes, job.recipe.seed)

    account = _joint_account([each.account for each in (by_rna, by_atac) if each])
    log.info(f"Evidence: {account['summary']}.")
    atac_genes = by_atac.genes if by_atac else None
    # The groups and their genes are those of the assay that parts more kinds of cells.
    has_more_groups = rna.clusters.groups.max() >= atac.clusters.groups.max()
    rna_genes = by_rna.genes if by_rna and is_paired and (has_more_groups or not atac_genes) else None
    of_rna = label_assay(_in_prototype_mode(job), multiome.screened(rna), Weighed(on_rna, account, rna_genes), atlas)
    of_atac = label_assay(job, multiome.screened(atac), Weighed(on_atac, account, atac_genes), atlas)

    calls = list(map(multiome.merged, of_rna.calls, of_atac.calls))  # type: ignore[arg-type]
    named = np.zeros(pairing.n_cells, bool)
    doubts = [doubt_on_mismatch(pairing.mismatched, job.partner_batches)] if pairing.mismatched.any() else []
    for assay, evidence, labelled in ((atac, by_atac, of_atac), (rna, by_rna, of_rna)):
        if not (evidence or is_paired):
            doubts.append(doubt_on_unnamed(assay.modality.name))
            continue
        named |= multiome.has(assay)
        if assay is atac:
            doubts += labelled.doubts
        elif not is_paired:
            doubts += [f"In {rna.modality.name!r}: {doubt}" for doubt in labelled.doubts]
    labels = name_cells(Calls(*(each[named] for each in calls)), atlas, named, job.min_confidence)
    if is_paired:
        labels = _with_own_labels(labels, multiome, {"rna": (rna, own[0]), "atac": (atac, own[1])}, atlas)

    groups = multiome.groups(rna if rna_genes else atac)
    same_cells = rna.modality.adata.obs_names[pairing.is_shared].to_numpy(object)
    record = of_rna.record | of_atac.record | {"partner": {"name": rna.modality.name, "same_cells": same_cells}}
    if rna_genes:
        record |= {name: of_rna.record[name] for name in ("group_markers", "group_fits", "groups_of_rna")}
        record["target_groups"] = groups[multiome.cells_of(atac)].astype(np.int8)
    doublet = multiome.spread(atac, atac.screening.doublet)
    cell_types = Calls(*calls).cell_types
    partner = Partner(
        labels.of(pairing.rna), groups[pairing.rna], doublet[pairing.rna], cell_types[pairing.rna], of_rna
    )
    return of_atac._replace(
        doubts=doubts, record=record, labels=labels.of(pairing.atac), groups=groups[pairing.atac], partner=partner
    )


def _joint_account(accounts: list[dict[str, Any]]) -> dict[str, Any]:
    """The ATAC's comes last."""
    used = np.concatenate([account["used"] for account in accounts])
    return accounts[-1] | {"used": used, "summary": ", and in the ATAC on ".join(each["summary"] for each in accounts)}


def _with_own_labels(
    labels: Labels, multiome: Multiome, assays: dict[str, tuple[Assay, Evidence | None]], atlas: Reference
) -> Labels:
    """Adds a column for each assay that has evidence of its own: its label of each cell, where that is believed."""
    columns = {}
    for name, (assay, evidence) in assays.items():
        if evidence:
            calls = call_cells(evidence.probabilities, evidence.of_singlets(assay.screening.singlet))
            alone = name_cells(calls, atlas, np.ones(len(calls.masses), bool), None)
            codes = np.where(alone.confidence >= 0.5, alone.names.codes, -1)
            codes = multiome.spread(assay, codes, -1)
            columns[f"label_{name}"] = pd.Categorical.from_codes(codes, alone.names.categories)
    return replace(labels, levels={**labels.levels, **columns})


def _coupled_to_own_rna(job: Job, multiome: Multiome, labelled: Labelled) -> Labelled:
    """As if the RNA had no labels and the barcodes were unknown, so that the pairs can score the coupling."""
    assert labelled.partner is not None
    rna = multiome.rna
    atac = multiome.atac
    job = replace(job, proportions="source" if job.proportions == "source" else "auto")
    embedded = Embedded(spread(rna.clusters.points, rna.query.usable, 0), rna.query.usable.astype(int))
    with_genes = job.genes.table is not None or could_link_genes(job.inputs)
    own = fit_reference(rna.modality, None, job.recipe, embedded=embedded, with_genes=with_genes, batch_key=None)

    genes = atac.read_genes(find_activity(job.genes.table, own.cells, job.inputs, required=False))
    weighed = weigh(atac, genes, own, job.recipe, job.prior, given_proportions(job.proportions, own.cells))
    log.info(f"Coupling the ATAC to the RNA. Evidence: {weighed.account['summary']}.")
    coupling = couple_assay(job, atac, weighed.evidence, own)

    pairs = {name: weighed.account[name] for name in ("n_pairs", "paired_cells")}
    record = labelled.record | {
        "evidence": labelled.record["evidence"] | pairs,
        "diagnostics": labelled.record["diagnostics"] | diagnostics(coupling, None),
    }
    doubts = labelled.doubts + doubt_on_coupling(weighed.evidence) + unsettled(coupling)
    coupled_to = OwnReference(own, labelled.partner.cell_types)
    return labelled._replace(coupling=coupling, record=record, doubts=doubts, coupled_to=coupled_to)
