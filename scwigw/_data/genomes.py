"""Which genome build a query's peaks lie on."""

import re

import numpy as np
import pandas as pd

from .._utils.messages import option
from .activity import peaks_fit_genes
from .coordinates import plain_chromosomes
from .counts import Counts
from .features import FeatureKind, features_of
from .gene_files import BUILDS, build_in, read_genes

# On its own build no peak lies past a chromosome's end, unless it was lifted from another. The last lie near the end.
_MOST_PAST = 0.01
_LEAST_REACH = 0.8
_MAIN_CHROMOSOME = re.compile(r"\d+|x")


class UnknownGenomeError(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"The peaks of {name!r} fit none of the genome builds {', '.join(BUILDS)}. Pass a BED or GTF file as "
            f"{option.genes}: the annotation of the genome that the reads were mapped to."
        )


def possible_builds(counts: Counts) -> list[str]:
    """Those whose chromosomes end where the peaks do. Any that the input names comes first, and then the closest."""
    from bioframe import assembly_info

    peaks = features_of(counts)
    main = [name for name in peaks["chrom"].unique() if _MAIN_CHROMOSOME.fullmatch(name)]
    peaks = peaks[peaks["chrom"].isin(main)]
    named = {build_in(text) for text in pd.unique(counts.var["genome"])} if "genome" in counts.var else set()
    last = peaks.groupby("chrom")["start"].max()
    ranks = {}
    for build in BUILDS if len(peaks) else ():
        lengths = assembly_info(build).chromsizes
        lengths = lengths.set_axis(plain_chromosomes(lengths.index)).reindex(last.index, fill_value=1)
        past = (peaks["start"] >= peaks["chrom"].map(lengths)).mean()
        reach = last / lengths
        if past <= _MOST_PAST and (build in named or reach.median() >= _LEAST_REACH):
            ranks[build] = build not in named, past, np.abs(reach - 1).median()
    return sorted(ranks, key=ranks.__getitem__)


def find_genome(counts: Counts, kind: FeatureKind, *, patient: bool) -> tuple[str, pd.DataFrame]:
    """The first possible build at whose start sites the peaks gather, and its genes.

    Unless it is `patient`, a download that fails is not tried again.
    """
    for build in possible_builds(counts):
        genes = read_genes(build, patient=patient)
        if peaks_fit_genes(counts, kind, features_of(counts), genes):
            return build, genes
    raise UnknownGenomeError(counts.name)
