"""Keeping a parsed gene annotation, since a GTF file takes seconds and is used again and again."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._files import atomic, cache_folder

# A smaller file is parsed as fast as its copy is read.
_SMALLEST_KEPT = 2_000_000


def parsed_once(path: Path, parse: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    """The copy is named by the file's content and our version, so it is never stale."""
    if not path.is_file() or path.stat().st_size < _SMALLEST_KEPT:
        return parse(path)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    kept = cache_folder() / f"genes-{digest[:32]}-{version('scwigw')}.npz"
    # A damaged archive may raise anything.
    with suppress(Exception), kept.open("rb") as file, np.load(file) as columns:
        return pd.DataFrame({name: _as_parsed(column) for name, column in columns.items()})
    table = parse(path)
    with suppress(OSError):
        kept.parent.mkdir(parents=True, exist_ok=True)
        arrays: dict[str, Any] = {name: np.array(column.tolist()) for name, column in table.items()}
        with atomic(kept) as draft:
            np.savez_compressed(draft, **arrays)
    return table


def _as_parsed(column: np.ndarray) -> np.ndarray:
    return column.astype(object) if column.dtype.kind == "U" else column
