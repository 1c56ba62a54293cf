"""RNA and ATAC without labels: both are named from the atlas, and a cell that has both gets one label."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._atlas.of_cells import fit_reference
from .._atlas.pca_lsi import Embedded
from .._atlas.query import reference_cells
from .._atlas.reference import Reference
from .._data.activity import Activity
from .._data.objects import PAIRED_SHARE
from .._labelling.coupling import Calls, call_cells
from .._labelling.evidence import Evidence
from .._labelling.screening import Screening, batch_rows
from .._labelling.two_assays import AssayEvidence, agree_beyond_chance, joint_novelty, joint_probabilities
from .._result.doubts import advice_on_inputs, doubt_on_coupling, doubt_on_mismatch, doubt_on_unnamed, unsettled
from .._result.naming import name_cells, spread
from .._result.storing import Labels
from .._utils.arrays import one_hot
from .._utils.groups import Discriminant
from .._utils.messages import log
from .._utils.threads import in_chunks
from ._assays import Assay, Weighed, could_link_genes, cut_to_organ, find_activity, weigh
from ._job import Job, given_proportions
from ._labelled import Labelled, OwnReference, Partner, couple_assay, diagnostics, label_assay, origin_record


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


class Pairing(NamedTuple):
    """The cells of a multiome are numbered: first the ATAC's barcodes, and then those that only the RNA has."""

    #: The number of each barcode of the RNA and of the ATAC.
    rna: np.ndarray
    atac: np.ndarray
    #: The RNA's barcodes that the ATAC has too, but which do not seem to be the same cells.
    mismatched: np.ndarray

    @classmethod
    def of(cls, rna: Assay, atac: Assay, seed: int) -> Pairing:
        """Equal barcodes are one cell if most are shared, in each sample whose assays agree beyond chance."""
        rna_names = rna.modality.adata.obs_names
        atac_names = atac.modality.adata.obs_names
        cells = atac_names.get_indexer(rna_names)
        if np.count_nonzero(cells >= 0) < PAIRED_SHARE * min(len(rna_names), len(atac_names)):
            cells[:] = -1

        atac_rows = np.flatnonzero(atac.names.isin(rna.names[cells[rna.query.usable] >= 0]))
        rna_rows = rna.names.get_indexer(atac.names[atac_rows])
        batches = atac.query.cells.batches
        mismatched = np.zeros(len(rna_names), bool)
        for rows in batch_rows(np.zeros(len(atac_rows), int) if batches is None else batches[atac_rows]):
            if not agree_beyond_chance(
                rna.clusters.points[rna_rows[rows]], atac.clusters.points[atac_rows[rows]], seed
            ):
                mismatched |= rna_names.isin(atac.names[atac_rows[rows]])

        alone = (cells < 0) | mismatched
        cells[alone] = len(atac_names) + np.arange(alone.sum())
        return cls(cells, np.arange(len(atac_names)), mismatched)

    @property
    def n_cells(self) -> int:
        return max(len(self.atac), int(self.rna.max()) + 1)

    @property
    def is_shared(self) -> np.ndarray:
        """For each barcode of the RNA."""
        return self.rna < len(self.atac)


class Multiome(NamedTuple):
    rna: Assay
    atac: Assay
    pairing: Pairing

    def cells_of(self, assay: Assay) -> np.ndarray:
        """The numbers of its cells that have counts."""
        return (self.pairing.rna if assay is self.rna else self.pairing.atac)[assay.query.usable]

    def spread(self, assay: Assay, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """From its cells that have counts to all cells."""
        whole = np.full((self.pairing.n_cells, *values.shape[1:]), fill, values.dtype)
        whole[self.cells_of(assay)] = values
        return whole

    def merged(self, of_rna: np.ndarray, of_atac: np.ndarray, fill: float = 0) -> np.ndarray:
        """For all cells: the ATAC's value, or else the RNA's."""
        whole = self.spread(self.rna, of_rna, fill)
        whole[self.cells_of(self.atac)] = of_atac
        return whole

    def has(self, assay: Assay) -> np.ndarray:
        return self.spread(assay, np.ones(len(assay.names), bool))

    @property
    def has_both(self) -> np.ndarray:
        return self.has(self.rna) & self.has(self.atac)

    def screened(self, assay: Assay) -> Assay:
        """A droplet with two cells has them in both assays. It is ambient only if neither assay shows a cell."""
        cells = self.cells_of(assay)
        doublet = self.spread(self.atac, self.atac.screening.doublet)
        return assay._replace(screening=Screening(doublet[cells], self._ambient()[cells]))

    def _ambient(self) -> np.ndarray:
        return np.minimum(*(self.spread(each, each.screening.ambient, 1) for each in (self.rna, self.atac)))

    def joined(
        self, of_rna: Evidence | None, of_atac: Evidence | None, prototypes: np.ndarray, seed: int
    ) -> tuple[Evidence, Evidence]:
        """The evidence on the RNA's cells and on the ATAC's, from each one's own. One of them may have none."""
        if of_rna and of_atac and not self.has_both.any():
            return of_rna, of_atac
        rna = self._evidence_of(self.rna, of_rna)
        atac = self._evidence_of(self.atac, of_atac)
        if of_rna is None:
            rna = self._vouched_for(self.rna, rna, atac)
        if of_atac is None:
            atac = self._vouched_for(self.atac, atac, rna)
        probabilities = joint_probabilities([rna, atac], seed)
        novelty = joint_novelty(rna, atac)
        # The screening is applied to the calls later, and must not count twice.
        trust = np.maximum(rna.trust, atac.trust) / np.maximum(1 - self._ambient(), 1e-6)

        def on(assay: Assay, own: Evidence | None) -> Evidence:
            cells = self.cells_of(assay)
            sample = assay.query.cells.sample
            positions = probabilities[cells[sample]] @ prototypes
            if own is None:
                return Evidence(probabilities[cells], novelty[cells], positions, trust[cells])
            # Where a cell lies inside its types is still the assay's own evidence.
            positions += own.positions - own.probabilities[sample] @ prototypes
            joint = probabilities[cells]
            return replace(own, probabilities=joint, novelty=novelty[cells], positions=positions, trust=trust[cells])

        return on(self.rna, of_rna), on(self.atac, of_atac)

    def _evidence_of(self, assay: Assay, evidence: Evidence | None) -> AssayEvidence:
        points = self.spread(assay, assay.clusters.points)
        is_full = 1 - assay.screening.ambient
        if evidence is None:
            return AssayEvidence(points, None, np.zeros(len(points), np.float32), self.spread(assay, is_full))
        own = evidence.probabilities, evidence.novelty, (evidence.trust * is_full).astype(np.float32)
        return AssayEvidence(points, *(self.spread(assay, each) for each in own))

    def _vouched_for(self, assay: Assay, own: AssayEvidence, other: AssayEvidence) -> AssayEvidence:
        """An assay without evidence takes the novelty and the trust that the `other` has in each of its clusters."""
        membership = self.spread(assay, assay.clusters.membership)
        paired = membership[self.has_both]
        weights = paired / (paired.sum(axis=0) + 1e-9)
        novelty, trust = (membership @ (each[self.has_both] @ weights) for each in (other.novelty, other.trust))
        return own._replace(novelty=novelty, trust=own.trust * trust)

    def groups(self, lead: Assay) -> np.ndarray:
        """For all cells: the `lead`'s clusters, which the other assay's cells join if there are any pairs."""
        other = self.atac if lead is self.rna else self.rna
        groups = self.spread(lead, lead.clusters.groups, -1)
        cells = self.cells_of(other)
        paired = self.has_both[cells]
        if paired.any():
            points = other.clusters.points
            discriminant = Discriminant.fit(points[paired], one_hot(groups[cells[paired]], groups.max() + 1))
            found = in_chunks(lambda span: discriminant(points[span]).argmax(axis=1), len(points))
        else:
            found = other.clusters.groups + groups.max() + 1
        groups[cells[~paired]] = found[~paired]
        return groups
