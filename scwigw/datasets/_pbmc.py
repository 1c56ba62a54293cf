"""The PBMC sample of the paper."""

from os import PathLike

from mudata import MuData

from .._files import download
from ..io import read_10x_arc

_URL = "https://cf.10xgenomics.com/samples/cell-arc/1.0.0/pbmc_unsorted_10k"
_FILES = ("pbmc_unsorted_10k_filtered_feature_bc_matrix.h5", "pbmc_unsorted_10k_per_barcode_metrics.csv")


def pbmc_multiome(cache_dir: str | PathLike[str] | None = None, *, base_url: str = _URL) -> MuData:
    """10x Genomics' multiome of 12,016 unsorted PBMCs (CC BY 4.0): raw counts, without labels.

    It is downloaded once. No checksum is known for the files, so only their kind and length are checked.

    Parameters
    ----------
    cache_dir
        Where to keep the files; by default `SCWIGW_CACHE`, or else the user's cache folder.
    base_url
        A mirror of the two files.
    """
    urls = (f"{base_url.rstrip('/')}/{name}" for name in _FILES)
    matrix, _ = (download(url, None, cache_dir, "try datasets.simulated_multiome()") for url in urls)
    try:
        return read_10x_arc(matrix)
    except ValueError as error:
        raise ValueError(f"{error} Delete that file from {matrix.parent} to download it again.") from None
