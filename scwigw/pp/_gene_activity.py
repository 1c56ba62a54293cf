"""Gene activity, for looking at markers."""

from os import PathLike

import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._data.activity import located_peaks, peaks_fit_genes, with_promoters
from .._data.coordinates import overlaps
from .._data.counts import find_counts
from .._data.features import feature_kind
from .._data.gene_files import read_genes
from .._data.objects import check_object, is_on_disk, require_modality
from .._doubts import Doubt, raise_doubts
from .._utils.arrays import sparse_one_hot


def gene_activity(
    query: AnnData | MuData, genes: str | PathLike[str] | pd.DataFrame, *, layer: str | None = None
) -> AnnData:
    """Sum each cell's counts in the peaks on each gene, and on the 2 kb before it.

    Parameters
    ----------
    query
        The ATAC cells, or a MuData with a modality `"atac"`. It is not changed.
    genes
        A genome build (`"hg38"`, `"hg19"`, `"mm10"`, `"mm39"`) or gene coordinates, as in :func:`scwigw.tl.align`.
    layer
        The layer of counts.

    Returns
    -------
    A new AnnData of cells by the genes that have a peak, with the query's `.obs` and `.obsm`. The values are sums of
    counts; normalise them as you would RNA before plotting.
    """
    check_object(query, "query")
    adata = query.mod[require_modality(query, "atac", "query")] if isinstance(query, MuData) else query
    counts = find_counts(adata, "atac", layer, maybe_log=False)
    regions = read_genes(genes)
    peaks = located_peaks(counts, regions)
    if not peaks_fit_genes(counts, feature_kind(counts.var), peaks, regions):
        raise_doubts(Doubt.of("wrong_genome"))
    codes, names = pd.factorize(regions["name"].where(regions["name"] != "", regions["id"]))
    by_gene = sparse_one_hot(codes, len(names))
    links = (overlaps(peaks, with_promoters(regions)) @ by_gene).sign()
    covered = links.getnnz(axis=0) > 0
    var = pd.DataFrame(index=pd.Index(names[covered], dtype=object))
    activity = sparse.vstack(counts.summed(links[:, covered], var).read(), format="csr")
    return AnnData(
        activity,
        adata.obs.copy(),
        var,
        obsm={key: value.copy() for key, value in adata.obsm.items() if not is_on_disk(value)},
    )
