"""Paths as users give them."""

from os import PathLike
from pathlib import Path


def as_path(path: object, argument: str = "path") -> Path:
    if not isinstance(path, str | PathLike):
        raise TypeError(f"`{argument}` must be the name of one file or folder; got a {type(path).__name__}.")
    return Path(path).expanduser()
