"""Paths as users give them."""

import os
from os import PathLike
from pathlib import Path


def as_path(path: object, argument: str = "path") -> Path:
    if not isinstance(path, str | PathLike):
        raise TypeError(f"`{argument}` must be the name of one file or folder; got a {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111  # pathlib's fails on a name such as "~old.csv"


def readable(path: str | PathLike[str]) -> str:
    """As text that can be saved. An archive from Windows can leave names that are not UTF-8."""
    try:
        return os.fsencode(path).decode()
    except UnicodeDecodeError:
        return os.fsencode(path).decode("cp1252", errors="replace")
