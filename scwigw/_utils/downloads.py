"""Files that are fetched once, checked, and then kept."""

import gzip
import hashlib
import os
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from http import HTTPStatus
from os import PathLike
from pathlib import Path
from typing import Any

from .messages import log, progress
from .opening import as_path
from .writing import atomic

#: The seconds to wait before each further try.
_PAUSES = (0.3, 1, 3)
#: The seconds to wait for an answer.
_CONNECTING = 30
_HASTY = 2
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_CHUNK = 2**18
#: The way round a failed download of an atlas or an annotation.
FETCH_AHEAD = "fill the cache with `scwigw atlas fetch` on a machine that is online"


class _NetworkError(Exception):
    def __init__(self, cause: str, may_pass: bool) -> None:
        super().__init__(cause)
        self.may_pass = may_pass


class _WrongFileError(ValueError):
    """What arrived is not the file."""


def cache_folder(given: str | PathLike[str] | None = None) -> Path:
    import platformdirs

    return as_path(given or os.environ.get("SCWIGW_CACHE") or platformdirs.user_cache_dir("scwigw"), "cache_dir")


@cache
def _spare_folder() -> tempfile.TemporaryDirectory[str]:
    """For this process alone, if the cache takes no file."""
    return tempfile.TemporaryDirectory(prefix="scwigw-", ignore_cleanup_errors=True)


def download(
    url: str,
    checksum: str | None,
    folder: str | PathLike[str] | None,
    way_round: str,
    name: str | None = None,
    *,
    patient: bool = True,
    thoroughly: bool = False,
) -> Path:
    """The file in `folder`; by default in `SCWIGW_CACHE`, or else the user's cache folder.

    `checksum` is a SHA-256, or git's id of the file. Without one, the file must be whole and of the kind that its name
    says. Unless it is `patient`, it tries once and does not wait long for an answer. A kept file is read to its end
    only if it is checked `thoroughly`.
    """
    path = cache_folder(folder) / (name or url.rpartition("/")[2])
    with suppress(OSError):
        if not _flaw(path, checksum, thoroughly=thoroughly):
            return path
    log.info(f"Downloading {url}.")
    try:
        _fetch_patiently(url, checksum, path, way_round, patient)
    except ConnectionError:
        raise
    except OSError as error:
        log.info(f"{path.parent} cannot keep it ({error.strerror or error}), so it is fetched for this run alone.")
        path = Path(_spare_folder().name, path.name)
        _fetch_patiently(url, checksum, path, way_round, patient)
    return path


def _fetch_patiently(url: str, checksum: str | None, path: Path, way_round: str, patient: bool) -> None:
    kind: type[Exception]
    for pause in (*_PAUSES, None) if patient else (None,):
        try:
            _fetch(url, checksum, path, _CONNECTING if patient else _HASTY)
            return
        except _NetworkError as error:
            cause = str(error)
            kind = ConnectionError
            pause = pause if error.may_pass else None
        except _WrongFileError as error:
            cause = f"what arrived {error}, and was not kept"
            kind = ValueError
        if pause is None:
            break
        time.sleep(pause)
    raise kind(
        f"Could not download {url}: {cause}. If this machine is offline or behind a login, fetch the file elsewhere "
        f"and save it as {path}, or {way_round}."
    )


def _fetch(url: str, checksum: str | None, path: Path, connecting: float) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path, "name another folder in SCWIGW_CACHE and TMPDIR") as draft:
        with draft.open("wb") as file:
            file.writelines(_chunks(url, connecting, path.name))
        if flaw := _flaw(draft, checksum, thoroughly=True):
            raise _WrongFileError(flaw)


def _chunks(url: str, connecting: float, title: str) -> Iterator[bytes]:
    """Its failures are kept apart from those of the disk: requests raises plain OSErrors too."""
    import requests

    # A server that compressed the reply would have it inflated here, and a .gz file would lose its own compression.
    options: dict[str, Any] = {"timeout": (connecting, _CONNECTING), "headers": {"Accept-Encoding": "identity"}}
    try:
        with requests.get(url, stream=True, **options) as reply:
            if (status := reply.status_code) != HTTPStatus.OK:
                may_pass = status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING
                raise _NetworkError(f"the server answered {status} {reply.reason}", may_pass)
            count = -(-int(reply.headers.get("Content-Length", 0)) // _CHUNK)
            yield from progress(reply.iter_content(_CHUNK), title, count or None)
    except OSError as error:
        root: BaseException = error
        while below := root.__cause__ or root.__context__:
            root = below
        causes = {
            requests.exceptions.SSLError: "its certificate or encryption was not accepted; see REQUESTS_CA_BUNDLE",
            requests.exceptions.ProxyError: "the proxy failed; see HTTPS_PROXY",
            requests.Timeout: "no answer came in time",
        }
        cause = next((text for kind, text in causes.items() if isinstance(error, kind)), "the connection failed")
        raise _NetworkError(f"{cause} ({root})", isinstance(error, requests.RequestException)) from None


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
