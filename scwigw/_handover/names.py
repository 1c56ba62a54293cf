"""Labels as the names of files."""

import re
import unicodedata
from collections.abc import Iterable

_LONGEST = 50
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


def safe_names(labels: Iterable[str]) -> list[str]:
    """Names that any system takes and no shell splits, and that differ in more than their case."""
    names: dict[str, str] = {}
    for label in labels:
        stem = re.sub(r"[^\w+-]+", "_", unicodedata.normalize("NFKC", label)).lstrip("_+-")[:_LONGEST].rstrip("_")
        stem = f"{stem}_" if _DEVICES.fullmatch(stem) else stem or "unnamed"
        name = stem
        number = 1
        while name.casefold() in names:
            name = f"{stem}_{(number := number + 1)}"
        names[name.casefold()] = name
    return list(names.values())
