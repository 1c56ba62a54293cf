"""Files that are fetched once and then kept."""

import os
from os import PathLike
from pathlib import Path

from .._messages import settings


def download(url: str, sha256: str | None, folder: str | PathLike[str] | None, way_round: str) -> Path:
    """The file in `folder`; by default in `SCWIGW_CACHE`, or else the user's cache folder."""
    import pooch

    folder, name = Path(folder or os.environ.get("SCWIGW_CACHE") or pooch.os_cache("scwigw")), url.rpartition("/")[2]
    downloader = pooch.HTTPDownloader(progressbar=not settings.quiet, timeout=30)
    try:
        return Path(pooch.retrieve(url, known_hash=sha256, fname=name, path=folder, downloader=downloader))
    except PermissionError:
        raise PermissionError(f"{folder} cannot be written to; set SCWIGW_CACHE to a folder that can.") from None
    except OSError as error:
        raise ConnectionError(
            f"Could not download {url} ({type(error).__name__}). If this machine is offline, fetch the file "
            f"elsewhere and put it in {folder}, or {way_round}."
        ) from error
    except ValueError:
        raise ValueError(f"{url} does not have the expected checksum, and was not kept; try again.") from None
