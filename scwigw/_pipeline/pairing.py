"""Which RNA and ATAC cells are the same cell, and what the two assays say of each together."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._cells import Screening, batch_rows
from .._evidence import AssayEvidence, Evidence, agree_beyond_chance, joint_novelty, joint_probabilities
from .._inputs import PAIRED_SHARE
from .._numerics import Discriminant, in_chunks, one_hot
from .assay import Assay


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
