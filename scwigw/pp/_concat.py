"""Joining samples whose peaks were called apart."""

from collections.abc import Mapping

from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._genome import joined_features
from .._inputs import FragmentNotes, check_key, check_object, find_counts, joined_cells, require_modality


def concat(samples: Mapping[str, AnnData | MuData], *, label: str = "sample") -> AnnData:
    """Join the ATAC cells of several samples on one set of peaks.

    Overlapping peaks are merged, and their counts summed. Features without coordinates, such as gene scores, are joined
    by name. A sample has zeros where it had no peak. Those are no measurements, and a warning says so;
    :func:`scwigw.io.export` counts every peak again from the fragments.

    Parameters
    ----------
    samples
        Each sample by its name: an AnnData, or a MuData with a modality `"atac"`. They are not changed.
    label
        The `.obs` column for the samples' names. Pass it to :func:`scwigw.tl.align` as `batch_key`.

    Returns
    -------
    A new AnnData of counts, with the samples' `.obs` columns and each cell's own barcode in `.obs["barcode"]`. If
    samples share barcodes, each of the `.obs_names` ends in `_` and its sample's name. `.var["in_all_samples"]` marks
    the peaks that every sample had.

    Examples
    --------
    >>> import scwigw
    >>> atac = scwigw.datasets.simulated_multiome(100)["atac"]
    >>> concat({"a": atac[:60], "b": atac[60:]}).shape
    (100, 4000)
    """
    if not isinstance(samples, Mapping) or not samples:
        raise ValueError('`samples` must give each sample by its name, as in {"a": query_a, "b": query_b}.')
    check_key("label", label)
    for data in samples.values():
        check_object(data, "samples")
    queries = {
        str(name): data.mod[require_modality(data, "atac", "atac")] if isinstance(data, MuData) else data
        for name, data in samples.items()
    }
    obs = joined_cells({name: query.obs for name, query in queries.items()}, label)
    counts = [find_counts(query, name, maybe_log=False) for name, query in queries.items()]
    var, matches = joined_features([each.var for each in counts])
    if matches is not None:
        counts = [each.summed(match, var) for each, match in zip(counts, matches, strict=True)]
    blocks = [block for each in counts for block in each.read()]
    notes = FragmentNotes.joined({name: FragmentNotes.of(query) for name, query in queries.items()}, label)
    return AnnData(sparse.vstack(blocks, format="csr"), obs, var, notes.uns)
