"""Naming samples after their files."""

import re
from collections.abc import Sequence
from pathlib import Path

from .._files import PACKED, readable

# Cell Ranger gives these names to the output of every sample.
_NO_NAME = re.compile(r"outs|matrix|(filtered|raw)_\w+_matrix|")
_FRAGMENTS = re.compile(rf"[._-]?(atac_)?(fragments)?(\.(tsv|bed|txt))?({'|'.join(map(re.escape, PACKED))})*$")


def sample_names(paths: Sequence[Path]) -> list[str]:
    """Each path's own name, or else the nearest folder above that tells the samples apart."""
    parts = [
        [
            readable(part)
            for part in (
                _stem(path) if path.is_file() else path.resolve().name,
                *path.resolve().parent.parts[::-1],
            )
            if not _NO_NAME.fullmatch(part)
        ]
        for path in paths
    ]
    for names in zip(*parts, strict=False):
        if len(set(names)) == len(paths):
            return list(names)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("An input is given twice; name each sample once.")
    return [f"{each[0]}_{number}" for number, each in enumerate(parts, 1)]


def _stem(path: Path) -> str:
    return _FRAGMENTS.sub("", path.name) if path.suffix in (".tsv", ".bed", ".txt", *PACKED) else path.stem
