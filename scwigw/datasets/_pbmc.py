"""The PBMC sample of the paper."""

from os import PathLike
from pathlib import Path

from mudata import MuData

from .._messages import settings
from ..io import read_10x_arc

_URL = "https://cf.10xgenomics.com/samples/cell-arc/1.0.0/pbmc_unsorted_10k"
_FILES = ("pbmc_unsorted_10k_filtered_feature_bc_matrix.h5", "pbmc_unsorted_10k_per_barcode_metrics.csv")


def pbmc_multiome(cache_dir: str | PathLike[str] | None = None, *, base_url: str = _URL) -> MuData:
    """10x Genomics' multiome of 12,016 unsorted PBMCs (CC BY 4.0): raw counts, without labels.

    It is downloaded once. No checksum is known for the files, so they are checked only by being read.

    Parameters
    ----------
    cache_dir
        Where to keep the files; by default the user's cache folder.
    base_url
        A mirror of the two files.
    """
    import pooch

    folder = Path(cache_dir or pooch.os_cache("scwigw"))
    download = pooch.HTTPDownloader(progressbar=not settings.quiet, timeout=30)
    for name in _FILES:
        url = f"{base_url.rstrip('/')}/{name}"
        try:
            pooch.retrieve(url, known_hash=None, fname=name, path=folder, downloader=download)
        except OSError as error:
            raise ConnectionError(
                f"Could not download {url} ({type(error).__name__}). If this machine is offline, fetch the file "
                f"elsewhere and put it in {folder}, or try datasets.simulated_multiome()."
            ) from error
    try:
        return read_10x_arc(folder / _FILES[0])
    except ValueError as error:
        raise ValueError(f"{error} Delete that file from {folder} to download it again.") from None
