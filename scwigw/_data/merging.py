"""From a matrix's columns to the features that are used: overlapping peaks merged, and samples joined."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, repeat

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.arrays import bounded_sample, sparse_one_hot
from .._utils.messages import log
from .coordinates import INTERVAL, feature_intervals, spelled_chromosomes
from .counts import Counts
from .features import (
    REGIONS,
    FeatureKind,
    describe,
    feature_kind,
    features_of,
    holds_regions,
    kind_in_words,
    modality_masks,
)
from .genomes import Extent, require_one_build, require_one_genome

# Peaks of one calling never overlap. Where more than this share do, several samples' peaks stand side by side.
_OVERLAPPING = 0.1
_RECOUNT = ", or have `scwigw export` count all peaks again from the fragments"
#: Tile matrices have millions of features. More than this many add memory, and next to no evidence.
MOST_FEATURES_USED = 400_000
_TALLIED_CELLS = 5000


def merge_peaks(peaks: pd.DataFrame) -> tuple[pd.DataFrame, sparse.csr_matrix]:
    """Join overlapping peaks: a `.var` of the merged ones, and the matrix that sums the old into the new."""
    merged, group = _merged(peaks)
    return _named_by_place(merged), sparse_one_hot(group, len(merged))


def _merged(peaks: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    group = overlap_groups(peaks)
    return peaks.groupby(group).agg({"chrom": "first", "start": "min", "end": "max", "name": "first"}), group


def _named_by_place(merged: pd.DataFrame) -> pd.DataFrame:
    names = spelled_chromosomes(merged) + ":" + merged["start"].astype(str) + "-" + merged["end"].astype(str)
    return pd.DataFrame(
        index=pd.Index(names.where(merged["chrom"] != "", merged["name"]).to_numpy(object), dtype=object)
    )


def were_called_apart(peaks: pd.DataFrame) -> bool:
    return bool(overlap_groups(peaks).max() + 1 < (1 - _OVERLAPPING) * len(peaks))


def overlap_groups(peaks: pd.DataFrame) -> np.ndarray:
    """A number for each run of overlapping peaks, in genome order. A peak without a position stays alone."""
    # With the chromosomes laid end to end, one running maximum serves them all.
    shift = pd.factorize(peaks["chrom"], sort=True)[0].astype(np.int64) << 40
    start = peaks["start"].to_numpy() + shift
    end = peaks["end"].to_numpy() + shift
    order = np.argsort(start, kind="stable")
    group = np.zeros(len(peaks), int)
    group[order[1:]] = np.cumsum(start[order[1:]] >= np.maximum.accumulate(end[order])[:-1])
    return group


def joined_features(
    tables: Iterable[tuple[str, pd.DataFrame]], *, keep_alike: bool = False
) -> tuple[pd.DataFrame, Iterator[sparse.csr_matrix] | None]:
    """The `.var` of all samples, and for each sample the matrix that sums its features into those.

    It warns of the features that some sample lacks, and marks the others as `in_all_samples`.

    Tiles that all samples share stay as they are, and need no matrices; with `keep_alike`, so do peaks. The tables are
    taken one at a time and not kept, since a sample's peak names can outweigh its results.
    """
    rest = _of_one_build(tables)
    first = next(rest)
    alike = 1
    if feature_kind(first) in (REGIONS if keep_alike else ("tiles",)) and INTERVAL.match(str(first.index[0])):
        for table in rest:
            if not table.index.equals(first.index):
                return _joined(chain(repeat(first, alike), [table], rest))
            alike += 1
        return first[[]].assign(in_all_samples=True), None
    return _joined(chain([first], rest))


def _of_one_build(tables: Iterable[tuple[str, pd.DataFrame]]) -> Iterator[pd.DataFrame]:
    """Each sample's `.var`, checked against those before it."""
    extents = {}
    last = pd.Index([])
    for name, table in tables:
        if holds_regions(table) and not table.index.equals(last):
            require_one_genome(table.index, f"The sample {name!r}")
            extents[f"the sample {name!r}"] = Extent.of_peaks(feature_intervals(table), table)
            if len(extents) > 1:
                require_one_build(extents)
        last = table.index
        yield table


def joined_genes(tables: list[pd.DataFrame]) -> tuple[pd.DataFrame, Iterator[sparse.csr_matrix] | None]:
    """As :func:`joined_features`. Genes that all samples share keep their ids and intervals."""
    if all(table.index.equals(tables[0].index) for table in tables):
        return tables[0].copy(), None
    return _joined(table[[]] for table in tables)


def _joined(tables: Iterable[pd.DataFrame]) -> tuple[pd.DataFrame, Iterator[sparse.csr_matrix]]:
    parts: list[pd.DataFrame] = []
    groups: list[np.ndarray] = []
    by_place = set()
    for table in tables:
        by_place.add(holds_regions(table))
        if len(by_place) > 1:
            raise ValueError(
                "Some samples have peaks and others have genes or features without coordinates; join like with like."
            )
        features = pd.concat([*parts, describe(table)[["chrom", "start", "end", "name"]]], ignore_index=True)
        joined, group = _merged(features) if by_place == {True} else _distinct(features)
        group = group.astype(np.int32)
        parts = [joined]
        groups = [*(group[each] for each in groups), group[len(group) - len(table) :]]
    var = _named_by_place(joined) if by_place == {True} else pd.DataFrame(index=joined["name"].to_numpy(object))
    var["in_all_samples"] = sum(np.bincount(group, minlength=len(var)) > 0 for group in groups) == len(groups)
    if not var["in_all_samples"].all():
        kind, remedy = ("peaks", _RECOUNT) if by_place == {True} else ("features", "")
        warnings.warn(
            f"{1 - var['in_all_samples'].mean():.0%} of the joined {kind} are not in all samples. A sample has zeros "
            "in those that it lacked, and these are no measurements. Compare the samples' counts only where "
            f".var['in_all_samples'] is true{remedy}.",
            stacklevel=4,
        )
    return var, (sparse_one_hot(group, len(var)) for group in groups)


def _distinct(features: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    return features.drop_duplicates("name"), pd.factorize(features["name"])[0]


def of_one_modality(counts: Counts, *, is_atac: bool) -> Counts:
    masks = modality_masks(counts.var)
    return counts.only(np.flatnonzero(masks["atac" if is_atac else "rna"])) if len(masks) == 2 else counts


def tidy_features(counts: Counts, *, is_atac: bool, quietly: bool = False) -> tuple[Counts, FeatureKind, bool]:
    """One modality's features, bounded in number and free of overlaps; their kind; and whether any were merged."""
    say = log.debug if quietly else log.info
    counts = of_one_modality(counts, is_atac=is_atac)
    require_one_genome(counts.var.index, repr(counts.name))
    kind = feature_kind(counts.var) if is_atac else "genes"
    called = kind_in_words(kind, counts.var) if is_atac else kind
    say(f"{counts.name}: {counts.n_cells:,} cells by {len(counts.var):,} {called}.")
    if len(counts.var) > MOST_FEATURES_USED:
        counts = counts.only(_most_often_open(counts))
        say(f"{counts.name}: using the {len(counts.var):,} that are most often open.")
    if kind == "peaks" and were_called_apart(peaks := features_of(counts)):
        var, sums = merge_peaks(peaks)
        say(f"{counts.name}: merging those that overlap, which leaves {len(var):,}.")
        return counts.summed(sums, var), kind, True
    return counts, kind, False


def cells_per_feature(counts: Counts) -> np.ndarray:
    """In a sample of the cells."""
    total = np.zeros(len(counts.var), np.int32)
    for columns, cells in counts.map(
        _cells_of_features, f"Reading {counts.name}", bounded_sample(counts.n_cells, _TALLIED_CELLS, 0)
    ):
        total[columns] += cells
    return total


def _cells_of_features(block: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(block.indices, return_counts=True)


def _most_often_open(counts: Counts) -> np.ndarray:
    cells = cells_per_feature(counts)
    seen = np.flatnonzero(cells)
    return np.sort(seen[np.argsort(-cells[seen], kind="stable")[:MOST_FEATURES_USED]])
