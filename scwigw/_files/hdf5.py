"""Opening HDF5 files."""

import io
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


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
