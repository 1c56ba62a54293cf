"""Coverage, as a bigWig file."""

import errno
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._files import require_room, require_temporary_room
from .._numerics import spans
from .genome import Genome

#: In bases. It is the width of pybigtools' finest summary, and any other takes twice as long to write.
TRACK_BIN = 160
# More than the file takes, with its summaries. pybigtools first writes its parts to the temporary folder.
_LEAST_BYTES = 2**20
_BYTES_A_RUN = 20


class Runs(NamedTuple):
    """Stretches of bins that equally many fragments cover."""

    starts: np.ndarray
    ends: np.ndarray
    depths: np.ndarray


def can_write_tracks() -> bool:
    return find_spec("pybigtools") is not None


def coverage(cuts: np.ndarray) -> Runs:
    """Of fragments whose first and last bins are the two rows of `cuts`."""
    # The lowest bit tells a rise from a fall.
    edges = np.sort(np.concatenate([2 * cuts[0] + 1, 2 * cuts[1] + 2]))
    bins = edges >> 1
    depths = np.cumsum(2 * (edges & 1) - 1, dtype=np.int32)
    settled = np.append(bins[1:] != bins[:-1], True)
    bins = bins[settled]
    depths = depths[settled]
    changed = np.diff(depths, prepend=0) != 0
    bins = bins[changed]
    depths = depths[changed]
    covered = depths[:-1] > 0
    return Runs(bins[:-1][covered], bins[1:][covered], depths[:-1][covered])


def write_track(path: Path, genome: Genome, pieces: list[Runs], scale: float) -> None:
    """pybigtools prints most of its errors and goes on, so the file is read back."""
    import pybigtools

    n_bases = 0

    def intervals(runs: Runs) -> Iterator[tuple[str, int, int, float]]:
        nonlocal n_bases
        numbers, starts = genome.locate(runs.starts)
        ends = np.minimum(starts + (runs.ends - runs.starts).astype(np.int64) * genome.bin_size, genome.sizes[numbers])
        n_bases += int((ends - starts).sum())
        return zip(*(part.tolist() for part in (genome.names[numbers], starts, ends, runs.depths * scale)), strict=True)

    require_room(path.parent, size := _LEAST_BYTES + _BYTES_A_RUN * sum(len(runs.starts) for runs in pieces))
    require_temporary_room(size)
    parts = (Runs(*(column[span] for column in runs)) for runs in pieces for span in spans(len(runs.starts), 100_000))
    try:
        sizes = dict(zip(genome.names, genome.sizes.tolist(), strict=True))
        pybigtools.open(str(path), "w").write(sizes, chain.from_iterable(map(intervals, parts)))
        with pybigtools.open(str(path)) as track:
            whole = next(parts, None) is None and track.info()["summary"]["basesCovered"] == n_bases
    except BaseException as error:
        if type(error).__name__ not in ("PanicException", "BBIReadError"):  # Rust's panics have no class to import
            raise
        whole = False
    if not whole:
        raise OSError(
            errno.EIO, f"The track {path.name} could not be written; check that its disk and TMPDIR have room."
        )
