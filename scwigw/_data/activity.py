"""The query's features as evidence on the reference's genes: peaks near them, or gene activity."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._doubts import Doubt, raise_doubts
from .._utils.arrays import indicator, sparse_one_hot
from .._utils.messages import listed, option
from .._utils.sparse_rows import Block, SparseRows
from .coordinates import located, overlaps
from .counts import Counts, find_counts
from .features import (
    REGIONS,
    FeatureKind,
    are_telling,
    as_texts,
    describe,
    display_names,
    features_of,
    same_genes,
    same_peaks,
)
from .gene_files import BUILDS, read_genes
from .genomes import Extent, possible_builds, require_one_build
from .merging import cells_per_feature
from .objects import FEWEST_GENES

Out = TypeVar("Out")
_PROMOTER = 2000
# A link falls e-fold over this distance. Longer reaches more enhancers, and more peaks of other genes.
_DECAY = 30_000
_REACH = 5 * _DECAY
# Peaks this near a start site are open in most cell types, so they count for less.
_AT_START = 1000
_START_WEIGHT = 0.8
_NEAR_START = 5000
# Odd distances, so that evenly spaced genes do not land on each other.
_NEAR = 200
_SHIFTS = (-61_803, 41_421)
# Another build or species leaves a few genes in place, and gets up to this many times the hits of chance.
_WRONG_BUILD = 1.2
# Peaks of one build overlap at least this many times as often as by chance, even those of two organs.
_SAME_BUILD = 1.5
_STANDARD_ERRORS = 2
_FEWEST_HITS = 20


@dataclass(frozen=True)
class Activity:
    origin: str
    counts: Counts
    links: Links
    #: Whether the features are peaks, which count by presence.
    peaks: bool
    #: The row of `counts` for each query cell, if they differ.
    rows: np.ndarray | None = None
    #: False if the peaks avoid the start sites of the genes that they were linked to.
    fits_genome: bool = True
    #: The gene coordinates that were given, and which of them are of genes that the reference lacks.
    regions: pd.DataFrame | None = None
    is_other: np.ndarray | None = None
    #: Whether the features are RNA, and not accessibility.
    is_expression: bool = False

    @property
    def is_linked(self) -> np.ndarray:
        """For each gene of the reference."""
        return self.links.weights.getnnz(axis=0) > 0

    @property
    def n_genes(self) -> int:
        return int(self.is_linked.sum())

    def other_genes(self) -> tuple[np.ndarray, sparse.csr_matrix]:
        """The names and the links of the genes that the reference lacks, which may mark a new type."""
        features = features_of(self.counts)
        if self.regions is None:
            others = np.flatnonzero((self.links.weights.getnnz(axis=1) == 0) & (not self.peaks))
            return display_names(features)[others], sparse.identity(len(features), np.float32, "csr")[:, others]
        regions = self.regions.assign(name=display_names(self.regions))
        regions = regions[self.is_other & are_telling(regions["name"])]
        codes, names = pd.factorize(regions["name"].to_numpy(object))
        return names, link_by_distance(features, regions, sparse_one_hot(codes, len(names))).weights

    def map(self, work: Callable[[Block], Out], cells: np.ndarray) -> tuple[Iterator[Out], np.ndarray]:
        """`work` on blocks of the query's `cells`, and the order that puts the joined results into theirs."""
        rows, order = np.unique(cells if self.rows is None else self.rows[cells], return_inverse=True)
        return self.counts.stream(partial(_applied, work, self.peaks), "Gene evidence", rows), order

    def read(self, cells: np.ndarray) -> SparseRows:
        stream, order = self.map(Block._make, cells)
        blocks = list(stream)
        if self.rows is not None:
            blocks = [
                Block.of(sparse.vstack([block.to_csr() for block in blocks], format="csr")[order], presence=False)
            ]
        return SparseRows(blocks)


def _applied(work: Callable[[Block], Out], peaks: bool, block: sparse.csr_matrix) -> Out:
    """On the presence of peaks, or on the roots of gene activity, which keep a few long genes from ruling."""
    return work(Block.of(block if peaks else block.sqrt(), presence=peaks))


def located_peaks(counts: Counts, regions: pd.DataFrame) -> pd.DataFrame:
    """The described features, which must lie on the chromosomes of the `regions`."""
    peaks = features_of(counts)
    if located(peaks) == 0:
        raise ValueError(
            f"The features of {counts.name!r} ({listed(peaks['name'], 2)}) have no coordinates to lay genes over. "
            "Name them like 'chr1:100-600' (in R, by their rowRanges), or pass a gene-activity matrix as "
            f"{option.genes}."
        )
    if not set(peaks["chrom"]) & set(regions["chrom"]) - {""}:
        ours, theirs = (listed(table["chrom"][table["chrom"] != ""].unique(), 4) for table in (peaks, regions))
        raise ValueError(
            f"The peaks lie on the chromosomes {ours}, and the genes on {theirs}. Use the annotation of the "
            "genome that the reads were mapped to, or rename one side's chromosomes."
        )
    if (unknown := ~peaks["chrom"].isin([*regions["chrom"].unique(), ""])).mean() > 0.5:
        chromosomes = peaks["chrom"][unknown].unique()[:3].tolist()
        raise_doubts(Doubt.of("peaks_without_genes", fraction=float(unknown.mean()), chromosomes=chromosomes))
    return peaks


def from_coordinates(counts: Counts, kind: FeatureKind, genes: pd.DataFrame, coordinates: pd.DataFrame) -> Activity:
    if kind == "genes" and (own := _own_genes(counts, genes)).n_genes >= FEWEST_GENES:
        return own
    peaks = located_peaks(counts, coordinates)
    matches = same_genes(coordinates, genes)
    links = link_by_distance(peaks, coordinates, matches)
    fits = peaks_fit_genes(counts, kind, peaks, coordinates)
    others = matches.getnnz(axis=1) == 0
    return Activity("gene coordinates", counts, links, True, fits_genome=fits, regions=coordinates, is_other=others)


def peaks_fit_genes(counts: Counts, kind: FeatureKind, features: pd.DataFrame, regions: pd.DataFrame) -> bool:
    return fits_the_genome(features, _weights_of(counts, kind), regions.reset_index(drop=True))


def _weights_of(counts: Counts, kind: FeatureKind) -> np.ndarray:
    """Tiles lie everywhere, so it is their counts that gather at open sites."""
    return cells_per_feature(counts) if kind == "tiles" else np.ones(len(counts.var))


class UnknownGenomeError(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"The peaks of {name!r} fit none of the genome builds {', '.join(BUILDS)}. Pass a BED or GTF file as "
            f"{option.genes}: the annotation of the genome that the reads were mapped to."
        )


def find_genome(counts: Counts, kind: FeatureKind, *, patient: bool) -> tuple[str, pd.DataFrame]:
    """The first possible build at whose start sites the peaks gather, and its genes.

    Unless it is `patient`, a download that fails is not tried again.
    """
    for build in possible_builds(features_of(counts), counts.var):
        genes = read_genes(build, patient=patient)
        if peaks_fit_genes(counts, kind, features_of(counts), genes):
            return build, genes
    raise UnknownGenomeError(counts.name)


def _own_genes(counts: Counts, genes: pd.DataFrame) -> Activity:
    return Activity(
        "the query's own gene features", counts, Links.plain(same_genes(features_of(counts), genes)), peaks=False
    )


def from_peak_sets(counts: Counts, kind: FeatureKind, sets: pd.DataFrame) -> Activity:
    """The peaks of the `sets` take the place of genes, and each is linked to the query's peaks that overlap it."""
    peaks = features_of(counts)
    if kind not in REGIONS:
        raise ValueError(
            f"Peak sets can label only peaks with coordinates, and {counts.name!r} has features like "
            f"{listed(peaks['name'], 2)}. Give the ATAC's peaks, named like 'chr1:100-600', or bring markers."
        )
    require_one_build({"the reference": Extent.of_peaks(sets), repr(counts.name): Extent.of_peaks(peaks, counts.var)})
    links = overlaps(peaks, sets)
    weights = _weights_of(counts, kind)
    shifted = (sets.assign(start=sets["start"] + shift, end=sets["end"] + shift) for shift in _SHIFTS)
    by_chance = np.mean([weights @ (overlaps(peaks, each).getnnz(axis=1) > 0) for each in shifted])
    if weights @ (links.getnnz(axis=1) > 0) <= _SAME_BUILD * by_chance:
        raise ValueError(
            f"The peaks of {counts.name!r} overlap the peak sets hardly more than by chance, so they are of another "
            "genome build or species, or name their chromosomes otherwise. Lift the sets over to the query's build."
        )
    return Activity("the peak sets", counts, Links.plain(links), peaks=True)


def from_expression(counts: Counts, genes: pd.DataFrame) -> Activity:
    return replace(_own_genes(counts, genes), origin="the RNA", is_expression=True)


def from_matrix(matrix: AnnData, genes: pd.DataFrame, cells: pd.Index) -> Activity:
    if not matrix.obs_names.is_unique or ((rows := matrix.obs_names.get_indexer(cells)) < 0).any():
        raise ValueError("The gene-activity matrix must have one row for each query cell, under the same name.")
    counts = find_counts(matrix, "gene activity")
    links = Links.plain(same_genes(features_of(counts), genes))
    return Activity("the gene-activity matrix", counts, links, peaks=False, rows=rows)


def from_annotations(
    counts: Counts, kind: FeatureKind, genes: pd.DataFrame, query: AnnData, nearby: pd.DataFrame | None
) -> Activity:
    """Whatever the objects themselves say: gene intervals, muon's peak annotation, or genes as features.

    `nearby` is the `.var` of the query's own RNA, which may have the intervals that an atlas's genes lack.
    """
    if kind not in REGIONS:
        return _own_genes(counts, genes)
    features = features_of(counts)
    # The query's own intervals come first, since they are sure to be of its genome build.
    regions = genes if nearby is None or located(own := describe(nearby)) == 0 else own
    links = link_by_distance(features, regions, same_genes(regions, genes))
    origin = "the genes' intervals"
    notes = query.uns.get("atac")
    annotation = notes.get("peak_annotation") if hasattr(notes, "get") else None
    if isinstance(annotation, pd.DataFrame) and "peak" in annotation:
        rows = same_peaks(as_texts(annotation["peak"]), features)
        peak_rows = indicator(rows[rows >= 0], np.flatnonzero(rows >= 0), (len(features), len(rows)))
        annotated = (peak_rows @ same_genes(describe(annotation), genes)).sign()
        links = links._replace(weights=links.weights.maximum(annotated))
        origin = "the peak annotation"
    return Activity(origin, counts, links, peaks=True, fits_genome=peaks_fit_genes(counts, kind, features, regions))


class Links(NamedTuple):
    #: Features by genes.
    weights: sparse.csr_matrix
    #: For each feature, whether it lies at a start site, and how many start sites are near.
    covariates: np.ndarray

    @classmethod
    def plain(cls, weights: sparse.csr_matrix) -> Links:
        return cls(weights, np.zeros((weights.shape[0], 2)))


def with_promoters(regions: pd.DataFrame) -> pd.DataFrame:
    start = (regions["start"] - _PROMOTER * (regions["strand"] >= 0)).clip(lower=0)
    return regions.assign(start=start, end=regions["end"] + _PROMOTER * (regions["strand"] <= 0))


def link_by_distance(peaks: pd.DataFrame, regions: pd.DataFrame, matches: sparse.csr_matrix) -> Links:
    """exp(-d / 30 kb), for a peak at the distance d from a gene's body or promoter.

    `matches` are the `regions` by the genes that they are the coordinates of. A gene may have any number.
    """
    n_genes = matches.shape[1]
    matches = matches.tocoo()
    regions = regions.iloc[matches.row]
    columns = matches.col
    start = regions["start"].to_numpy()
    end = regions["end"].to_numpy()
    strand = regions["strand"].to_numpy() if "strand" in regions else np.zeros(len(regions))
    near = overlaps(peaks, regions.assign(start=np.maximum(start - _REACH, 0), end=end + _REACH)).tocoo()
    middle = ((peaks["start"] + peaks["end"]).to_numpy() // 2)[near.row]
    before = start[near.col] - middle
    after = middle - end[near.col]
    strand = strand[near.col]
    gap = np.maximum(before - _PROMOTER * (strand >= 0), after - _PROMOTER * (strand <= 0)).clip(0)
    to_start = np.minimum(np.where(strand >= 0, np.abs(before), np.inf), np.where(strand <= 0, np.abs(after), np.inf))

    # A gene with several transcripts counts once, by the nearest.
    pairs = near.row.astype(np.int64) * n_genes + columns[near.col]
    order = np.argsort(pairs, kind="stable")
    firsts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
    gap, to_start = (np.minimum.reduceat(each[order], firsts) for each in (gap, to_start))
    (peak, gene) = np.divmod(pairs[order][firsts], max(n_genes, 1))
    at_start = to_start < _AT_START
    weights = np.exp(-gap / _DECAY) * np.where(at_start, _START_WEIGHT, 1)
    # A peak among many genes speaks less for each.
    weights /= np.sqrt(np.maximum(np.bincount(peak, weights, len(peaks)), 1))[peak]
    nearness = np.bincount(peak, np.exp(-to_start / _NEAR_START), len(peaks))
    return Links(
        sparse.csr_matrix((weights, (peak, gene)), shape=(len(peaks), n_genes), dtype=np.float32),
        np.column_stack([np.bincount(peak, at_start, len(peaks)) > 0, np.log1p(nearness)]),
    )


def fits_the_genome(peaks: pd.DataFrame, weights: np.ndarray, genes: pd.DataFrame) -> bool:
    """Promoters are open, so significantly more peaks lie at start sites than at those sites moved by about 50 kb."""
    strand = genes["strand"] if "strand" in genes else pd.Series(0, genes.index)
    sites = pd.concat([genes["start"][strand >= 0], genes["end"][strand <= 0]])
    shifts = np.array([0, *_SHIFTS])
    at = np.maximum(np.add.outer(shifts, sites.to_numpy()), _NEAR).ravel()
    chromosomes = np.tile(genes["chrom"][sites.index].to_numpy(), len(shifts))
    near = overlaps(peaks, pd.DataFrame({"chrom": chromosomes, "start": at - _NEAR, "end": at + _NEAR}))
    hits = (near @ sparse_one_hot(np.repeat(np.arange(len(shifts)), len(sites)), len(shifts))).toarray() > 0
    by_chance = hits[:, 1:].mean(axis=1)
    excess = weights * (hits[:, 0] - _WRONG_BUILD * by_chance)
    return bool(by_chance.sum() < _FEWEST_HITS or excess.sum() > _STANDARD_ERRORS * np.linalg.norm(excess))
