"""What the title of a row or a column says that it holds, in a table of expression."""

import re

import numpy as np
import pandas as pd


def _words(pattern: str) -> re.Pattern[str]:
    """Anywhere in a title."""
    return re.compile(rf".*\b({pattern})\b.*")


GENE_AXIS = re.compile(r"(gene|feature|symbol|ensembl|hgnc|mgi).*")
TYPE_AXIS = re.compile(r"(cell ?type|cluster|label|ident|annotation).*")
CLUSTER_NUMBERS = re.compile(r"(seurat )?clusters?|cell ?type|ident|group|leiden|louvain")
IDS = re.compile(r"(.* |gene|tax)?ids?|.*entrez.*|(ncbi|hgnc|ensembl)\b.*|gene|mgi|o?mim|index|unnamed.*")
#: Columns that add up the cell types, and rows that add up or count something other than a gene.
TOTALS = re.compile(
    r"(grand |row )?(total|sum|mean|average|median)s?|base mean|(n|num|number of) ?cells|cell counts?"
    r"|n (unmapped|multimapping|no ?feature|ambiguous)|no feature|ambiguous|too low a ?qual|not aligned"
    r"|alignment not unique"
)
OF_TESTS = _words(
    r"[pq] ?val(ue)?s?|p ?adj|fdr|log2? ?(fc|fold ?changes?)|lfc ?se|(my ?)?auc|pct [12]|avg diff|scores|rank$"
)
#: scanpy's ranked genes have a column of these for each cluster.
RANKED_GENES = re.compile(r".+ (n|names)")
OF_ONE_SAMPLE = re.compile(
    r"n ?tpm|tpm|[fr]pkm|num reads|(est|expected) counts?|.*\bunstranded|stranded (first|second)"
)
#: Of the long form, the best first.
MEASURES = tuple(
    map(
        re.compile,
        (r"n? ?(tpm|cpm)|[fr]pkm", r"(mean|avg|average).*(?<!scaled)|expr.*|value|sum", r".*counts?|num reads|umis?"),
    )
)
_PLACES = _words(
    r"(gene|tx|cds|exon|chr|chrom|eff)?(start|stop|length|width)|len|size|strand|position|tss|base ?pairs"
    r"|chrom|chromosome|seqnames?|exon(s|ic)?|biotype|gc (content|percent|pct)|copies|version|^chr$|^pos$|^score$"
)
_SPREADS = _words(r"pct|percent(age)?|frac(tion)? (of|expr\w*|cells)|^max$|sd|std|stdev|variance|conf (lo|hi)")


def in_words(title: object) -> str:
    """In lower case, with single spaces: "GeneID", "gene_id" and "Gene.ID" are all "gene id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(title)).lower()))


def titled(pattern: re.Pattern[str], titles: pd.Index) -> np.ndarray:
    return np.array([bool(pattern.fullmatch(in_words(title))) for title in titles], bool)


def describe_genes(titles: pd.Index) -> np.ndarray:
    """Which titles are of places, lengths and the like. Without its start, "End" is short for endothelium."""
    words = list(map(in_words, titles))
    ends = {title.replace("start", "end") for title in words if "start" in title}
    return titled(_PLACES, titles) | np.array([title in ends for title in words], bool)


def are_no_cell_types(titles: pd.Index) -> np.ndarray:
    return describe_genes(titles) | titled(IDS, titles) | titled(_SPREADS, titles)
