"""Files that are fetched once, checked, and then kept."""

import gzip
import hashlib
import os
import time
import zlib
from http import HTTPStatus
from os import PathLike
from pathlib import Path

from .._messages import log, progress
from .writing import atomic

#: The seconds to wait before each further try.
_PAUSES = (0.3, 1, 3)
#: The seconds to wait for an answer.
_CONNECTING, _HASTY = 30, 2
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_CHUNK = 2**18
#: The way round a failed download of an atlas or an annotation.
FETCH_AHEAD = "fill the cache with `scwigw atlas fetch` on a machine that is online"


class _WrongFileError(ValueError):
    """What arrived is not the file."""


def cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("SCWIGW_CACHE") or platformdirs.user_cache_dir("scwigw"))


def download(
    url: str,
    checksum: str | None,
    folder: str | PathLike[str] | None,
    way_round: str,
    name: str | None = None,
    *,
    patient: bool = True,
) -> Path:
    """The file in `folder`; by default in `SCWIGW_CACHE`, or else the user's cache folder.

    `checksum` is a SHA-256, or git's id of the file. Without one, the file must be whole and of the kind that its name
    says. Unless it is `patient`, it tries once and does not wait long for an answer.
    """
    folder = Path(folder or cache_folder())
    path = folder / (name or url.rpartition("/")[2])
    if path.is_file() and not _flaw(path, checksum, thoroughly=False):
        return path
    import requests

    log.info(f"Downloading {url}.")
    for pause in (*_PAUSES, None) if patient else (None,):
        try:
            _fetch(url, checksum, path, _CONNECTING if patient else _HASTY)
            return path
        except requests.HTTPError as error:
            status, reason = error.args
            cause, kind = f"the server answered {status} {reason}", ConnectionError
            pause = pause if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING else None
        except requests.RequestException as error:
            cause, kind = f"the connection failed ({type(error).__name__})", ConnectionError
        except _WrongFileError as error:
            cause, kind = f"what arrived {error}, and was not kept", ValueError  # type: ignore[assignment]
        except OSError as error:
            raise type(error)(
                f"{folder} cannot be written to ({error.strerror}); set SCWIGW_CACHE to another."
            ) from None
        if pause is None:
            break
        time.sleep(pause)
    raise kind(
        f"Could not download {url}: {cause}. If this machine is offline or behind a login, fetch the file elsewhere "
        f"and save it as {path}, or {way_round}."
    )


def _fetch(url: str, checksum: str | None, path: Path, connecting: float) -> None:
    import requests

    path.parent.mkdir(parents=True, exist_ok=True)
    # A server that compressed the reply would have it inflated here, and a .gz file would lose its own compression.
    asked = requests.get(url, stream=True, timeout=(connecting, _CONNECTING), headers={"Accept-Encoding": "identity"})
    with asked as reply, atomic(path) as draft:
        if reply.status_code != HTTPStatus.OK:
            raise requests.HTTPError(reply.status_code, reply.reason)
        chunks = -(-int(reply.headers.get("Content-Length", 0)) // _CHUNK)
        with draft.open("wb") as file:
            file.writelines(progress(reply.iter_content(_CHUNK), path.name, chunks or None))
        if flaw := _flaw(draft, checksum, thoroughly=True):
            raise _WrongFileError(flaw)


def _flaw(path: Path, checksum: str | None, *, thoroughly: bool) -> str | None:
    with path.open("rb") as file:
        if checksum is not None:
            is_git = len(checksum) == 40
            digest = hashlib.sha1(b"blob %d\0" % path.stat().st_size) if is_git else hashlib.sha256()
            found = hashlib.file_digest(file, lambda: digest).hexdigest()
            return None if found == checksum else "does not have the expected checksum"
        start = file.read(200)
    if not start or start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        return "is a web page" if start else "is empty"
    if not start.startswith({".gz": b"\x1f\x8b", ".h5": b"\x89HDF"}.get(path.suffix, b"")):
        return f"is not a {path.suffix} file"
    if thoroughly and path.suffix == ".gz":
        try:
            with gzip.open(path) as file:
                while file.read(_CHUNK):
                    pass
        except (EOFError, gzip.BadGzipFile, zlib.error):
            return "is cut off or damaged"
    return None
