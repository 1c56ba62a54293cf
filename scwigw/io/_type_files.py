"""Each group's fragments, peaks and track."""

import errno
import re
import struct
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from isal import isal_zlib
from pyarrow import compute

from .._utils.messages import progress
from .._utils.threads import in_parallel, spans
from .._utils.writing import require_room, require_temporary_room
from ._fragment_store import Fragments, Genome, Sample
from ._peak_calling import PEAK_BIN, CutCounts
from ._type_cells import Groups

# Chromosomes that start within one stretch of this many bins are sorted together.
_STRETCH = 2**18
_BLOCK = 65_280
_LINES = 200_000
_HEAD = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
#: The empty block that ends a file.
BGZF_END = _HEAD + b"\x1b\0\x03" + bytes(9)
#: In bases. It is the width of pybigtools' finest summary, and any other takes twice as long to write.
TRACK_BIN = 160
# More than the file takes, with its summaries. pybigtools first writes its parts to the temporary folder.
_LEAST_BYTES = 2**20
_BYTES_A_RUN = 20


def write_groups(folder: Path, files: pd.DataFrame, groups: Groups, samples: Sequence[Sample]) -> pd.DataFrame:
    """Writes the `files` that are named, and gives the peaks of all groups. Without fragments there is no track."""
    rows = np.concatenate(groups.rows)
    for_peaks = Genome.of(samples, PEAK_BIN)
    for_tracks = Genome.of(samples, TRACK_BIN)
    barcodes = pa.array([re.sub(r"\s", "_", name) for name in groups.stored.query.obs_names[rows]], pa.string())
    chromosomes = pa.array(for_peaks.names, pa.string())
    peaks = []
    for path in files[["fragments", "track", "peaks"]].iloc[0]:
        (folder / path).parent.mkdir(exist_ok=True)

    def write_fragments_and_peaks(group: Any) -> tuple[Any, pd.DataFrame, list[Runs], int]:
        cuts = CutCounts(for_peaks)
        runs = []
        total = 0
        with (folder / group.fragments).open("wb") as file:
            for piece in fragments.of_group(group.Index):
                file.writelines(as_bgzf(piece, chromosomes, barcodes))
                cuts.add(for_peaks.cuts(piece))
                runs.append(coverage(for_tracks.cuts(piece)))
                total += len(piece.starts)
            file.write(BGZF_END)
        own = cuts.peaks()
        lines = map("{}\t{}\t{}\n".format, *(own[column].tolist() for column in ("spelled", "start", "end")))
        (folder / group.peaks).write_text("".join(lines), encoding="utf-8", newline="\n")
        return group, own, runs, total

    with closing(SortedFragments(samples, groups.labels.codes[rows].astype(int), for_peaks, folder)) as fragments:
        done = in_parallel(write_fragments_and_peaks, files.itertuples())
        # The tracks are written one at a time, since their writer takes Python's lock for every interval.
        with closing(done):
            for group, own, runs, total in progress(done, "Writing", len(files)):
                peaks.append(own)
                if total and group.track:
                    write_track(folder / group.track, for_tracks, runs, 1e6 / total)
    return pd.concat(peaks, ignore_index=True)


class SortedFragments:
    """The cells are numbered through all `samples`, and `groups` has each one's group, or -1."""

    def __init__(self, samples: Sequence[Sample], groups: np.ndarray, genome: Genome, folder: Path) -> None:
        kinds = np.min_scalar_type(len(genome.names)), "u4", "u4", np.min_scalar_type(len(groups)), "u4"
        self._record = np.dtype(list(zip(Fragments._fields, kinds, strict=True)))
        self._groups = groups
        self._stretches = genome.bounds // _STRETCH
        self._n_stretches = int(self._stretches[-1]) + 1
        self._file = TemporaryFile(dir=folder)  # noqa: SIM115
        self._lock = threading.Lock()
        #: For each group and stretch, where its runs of records start in the file, and their lengths.
        self._runs: dict[int, list[tuple[int, int]]] = defaultdict(list)
        try:
            for records, sizes in in_parallel(self._dealt, self._pieces(samples, genome)):
                starts = self._file.tell() + (np.cumsum(sizes) - sizes) * self._record.itemsize
                for key in np.flatnonzero(sizes).tolist():
                    self._runs[key].append((starts[key], sizes[key]))
                self._file.write(records.data)
            self._file.flush()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with suppress(OSError):  # a failed write has been told of
            self._file.close()

    def of_group(self, group: int) -> Iterator[Fragments]:
        """In pieces of whole chromosomes, which have the genome's numbers."""
        for key in range(group * self._n_stretches, (group + 1) * self._n_stretches):
            if key in self._runs:
                records = np.concatenate([self._read(*run) for run in self._runs[key]]).view(self._record)
                order = np.argsort(records["chromosomes"].astype(np.int64) << 32 | records["starts"], kind="stable")
                yield Fragments(*(records[name][order] for name in Fragments._fields))

    def _pieces(self, samples: Sequence[Sample], genome: Genome) -> Iterator[Fragments]:
        first = 0
        for sample in samples:
            cells = first + np.arange(len(sample.totals))
            numbers = genome.numbers(sample)
            for piece in sample.fragments(np.where(self._groups[cells] >= 0, cells, -1)):
                yield piece._replace(chromosomes=numbers[piece.chromosomes])
            first += len(cells)

    def _dealt(self, piece: Fragments) -> tuple[np.ndarray, np.ndarray]:
        keys = self._groups[piece.cells] * self._n_stretches + self._stretches[piece.chromosomes]
        # NumPy sorts 16 bits in linear time.
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
        records = np.empty(len(order), self._record)
        for name, column in piece._asdict().items():
            records[name] = column[order]
        return records.view(np.uint8), np.bincount(keys)

    def _read(self, start: int, length: int) -> np.ndarray:
        with self._lock:
            self._file.seek(start)
            return np.frombuffer(self._file.read(length * self._record.itemsize), np.uint8)


def bgzf_blocks(text: bytes) -> bytes:
    parts = []
    for span in spans(len(text), _BLOCK):
        block = memoryview(text)[span]
        body = isal_zlib.compress(block, 1, wbits=-15)
        size = len(_HEAD) + 2 + len(body) + 8
        parts += [_HEAD, struct.pack("<H", size - 1), body, struct.pack("<II", isal_zlib.crc32(block), len(block))]
    return b"".join(parts)


def as_bgzf(piece: Fragments, chromosomes: pa.StringArray, barcodes: pa.StringArray) -> Iterator[bytes]:
    """Cell Ranger's five columns."""
    for span in spans(len(piece.starts), _LINES):
        some = piece.of(span)
        assert some.reads is not None
        start, end = (pa.array(column).cast(pa.string()) for column in (some.starts, some.starts + some.lengths))
        counts, reads = np.unique(some.reads, return_inverse=True)
        last = pa.array([f"{count}\n" for count in counts]).take(reads)
        columns = chromosomes.take(some.chromosomes), start, end, barcodes.take(some.cells), last
        lines = compute.binary_join_element_wise(*columns, "\t")
        _, bounds, text = lines.buffers()
        yield bgzf_blocks(text[: np.frombuffer(bounds, np.int32)[len(lines)]])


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
