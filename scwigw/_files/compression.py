"""Text files under any usual compression, told by their first bytes."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from isal import igzip, isal_zlib

#: What the decompressors raise on a file that is cut off or damaged.
DAMAGE: tuple[Any, ...] = (EOFError, OSError, lzma.LZMAError, zlib.error, isal_zlib.error)
#: The endings of the files that :func:`unpacked` opens.
PACKED = (".gz", ".bgz", ".zst", ".bz2", ".xz", ".lz4")
# A browser or a portal may pack a packed file again.
_MOST_LAYERS = 3
_START = 512


def _by_arrow(codec: str, file: Any) -> Any:
    import pyarrow as pa

    return io.BufferedReader(pa.CompressedInputStream(file, codec))


_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": igzip.open,
    b"\x28\xb5\x2f\xfd": partial(_by_arrow, "zstd"),
    b"\x04\x22\x4d\x18": partial(_by_arrow, "lz4"),
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """Its plain bytes, as a file. Archives are refused by name."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        for _ in range(_MOST_LAYERS):
            start = file.peek(_START)[:_START]
            if (opener := next((_OPENERS[mark] for mark in _OPENERS if start.startswith(mark)), None)) is None:
                break
            file = stack.enter_context(opener(file))
        if start[257:262] == b"ustar":
            raise ValueError(f"{path.name} is a tar archive; unpack it, and name what is inside.")
        if start.startswith((b"PK\x03\x04", b"7z\xbc\xaf", b"Rar!")):
            raise ValueError(
                f"{path.name} is a workbook or a zip archive; unpack it, or save the table as CSV (UTF-8)."
            )
        if start.startswith((b"\x1f\x9d", b"\x89LZO", b"LZIP")):
            raise ValueError(f"{path.name} is compressed by compress, lzop or lzip, which are not read; unpack it.")
        yield file


def damage_in_words(error: Exception) -> str:
    return "cut off" if isinstance(error, EOFError) or "truncated" in str(error).lower() else f"damaged ({error})"
