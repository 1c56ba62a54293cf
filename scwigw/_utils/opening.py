"""Opening files: paths as users give them, any usual compression, and HDF5."""

import bz2
import io
import lzma
import os
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
from isal import igzip, isal_zlib

#: What the decompressors raise on a file that is cut off or damaged.
DAMAGE: tuple[Any, ...] = (EOFError, OSError, lzma.LZMAError, zlib.error, isal_zlib.error)
#: The endings of the files that :func:`unpacked` opens.
PACKED = (".gz", ".bgz", ".zst", ".bz2", ".xz", ".lz4")
# A browser or a portal may pack a packed file again.
_MOST_LAYERS = 3
_START = 512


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


def open_hdf5(path: Path) -> h5py.File:
    import hdf5plugin  # noqa: F401  # it registers the zstd filter, with which SnapATAC2 saves

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "truncated" in str(error):
            raise ValueError(f"{path.name} is cut off; copy or fetch it again.") from None
        raise ValueError(
            f"{path.name} cannot be opened ({error}). Close it in other programs, or copy it again."
        ) from None


@contextmanager
def unlocked_on_errors() -> Iterator[None]:
    """h5py holds its one lock while it iterates, and a traceback keeps the iterator. Other threads would hang."""
    try:
        yield
    except BaseException as error:
        cause: BaseException | None = error
        while cause is not None:
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__context__
        raise


class GuardedFile(io.FileIO):
    """A file for HDF5, which crashes the process if a write fails. So the failure is held back until it is closed.

    HDF5 reads its own structures again, and would crash on what is missing. So later writes are kept in memory.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start = self.tell()
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        if self.failure:
            self._unwritten.append((start, bytes(whole)))
        self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        target = memoryview(buffer).cast("B")
        count = super().readinto(target) or 0
        target[count:] = bytes(len(target) - count)
        for place, content in self._unwritten:
            piece = content[max(start - place, 0) : max(start + len(target) - place, 0)]
            offset = max(place - start, 0)
            target[offset : offset + len(piece)] = piece
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        self.check()

    def __fspath__(self) -> str:
        """mudata opens its file a second time, by name."""
        return os.fspath(self.name)


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    with GuardedFile(path, "w+") as guarded, h5py.File(guarded, "w") as file:
        yield file
