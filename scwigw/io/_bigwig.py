"""bigWig files (Kent et al. 2010), from arrays.

pybigtools takes over a second for any track that spans a genome, and pyBigWig has wheels for Linux alone.
"""

import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from isal import isal_zlib

from .._utils.threads import spans

#: Stretches of equal value, sorted by the number of their chromosome and their start.
INTERVALS = np.dtype([("chrom", "<u4"), ("start", "<u4"), ("end", "<u4"), ("value", "<f4")])
_SUMMARIES = np.dtype(
    [*INTERVALS.descr[:3], ("bases", "<u4"), *((name, "<f4") for name in ("min", "max", "sum", "squares"))]
)
_TRACK, _NAMES, _INDEX = 0x888FFC26, 0x78CA8C91, 0x2468ACE0
_BLOCK = 1024
_NODE = 256
# A viewer draws a wide stretch from summaries of about so many bases. Finer ones would be a quarter of the file.
_ZOOMS = [40_960 * 4**level for level in range(6)]
_HEADER = struct.Struct("<IHHQQQHHQQIQ")
_ZOOM_HEADER = struct.Struct("<IIQQ")
_TOTALS = struct.Struct("<Q4d")


def write_bigwig(path: Path, lengths: dict[str, int], intervals: np.ndarray) -> None:
    """`lengths` are in the order of the chromosomes' numbers. There is at least one of the `intervals`."""
    zooms = _zoom_levels(intervals)
    coarsest = zooms[max(zooms)]
    totals_at = _HEADER.size + len(zooms) * _ZOOM_HEADER.size
    with path.open("wb") as file:
        file.seek(totals_at)
        sums = (coarsest[name].sum(dtype=float) for name in ("sum", "squares"))
        file.write(_TOTALS.pack(coarsest["bases"].sum(dtype=int), coarsest["min"].min(), coarsest["max"].max(), *sums))
        names_at = file.tell()
        _write_names(file, lengths)
        places = _write_blocks(file, struct.pack("<Q", len(list(_blocks(intervals)))), intervals, _section)
        zoom_headers = [
            _ZOOM_HEADER.pack(width, 0, *_write_blocks(file, struct.pack("<I", len(rows)), rows, np.ndarray.tobytes))
            for width, rows in zooms.items()
        ]
        file.write(struct.pack("<I", _TRACK))
        file.seek(0)
        largest_block = _BLOCK * _SUMMARIES.itemsize
        file.write(_HEADER.pack(_TRACK, 4, len(zooms), names_at, *places, 0, 0, 0, totals_at, largest_block, 0))
        file.writelines(zoom_headers)


def _zoom_levels(intervals: np.ndarray) -> dict[int, np.ndarray]:
    """Those that at least halve the rows, and always the last."""
    bases = intervals["end"] - intervals["start"]
    values = intervals["value"]
    finer = {name: intervals[name] for name in ("chrom", "start", "end")}
    finer |= {"bases": bases, "min": values, "max": values, "sum": bases * values, "squares": bases * values**2}
    joins = {"bases": np.add, "min": np.minimum, "max": np.maximum, "sum": np.add, "squares": np.add}
    levels = {}
    for width in _ZOOMS:
        is_new = (np.diff(finer["chrom"]) != 0) | (np.diff(finer["start"] // width) != 0)
        firsts = np.flatnonzero(np.append(True, is_new))
        if 2 * len(firsts) <= len(finer["start"]) or width == _ZOOMS[-1]:
            lasts = np.append(firsts[1:], len(is_new) + 1) - 1
            places = {"chrom": finer["chrom"][firsts], "start": finer["start"][firsts], "end": finer["end"][lasts]}
            finer = places | {name: join.reduceat(finer[name], firsts) for name, join in joins.items()}
            levels[width] = np.rec.fromarrays(list(finer.values()), _SUMMARIES).view(np.ndarray)
    return levels


def _blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    for own in np.split(rows, np.flatnonzero(np.diff(rows["chrom"])) + 1):
        yield from (own[span] for span in spans(len(own), _BLOCK))


def _section(rows: np.ndarray) -> bytes:
    """As a bedGraph."""
    header = struct.pack("<5IBBH", rows["chrom"][0], rows["start"][0], rows["end"][-1], 0, 0, 1, 0, len(rows))
    return header + rows.view("<u4").reshape(-1, 4)[:, 1:].tobytes()


def _write_blocks(
    file: BinaryIO, count: bytes, rows: np.ndarray, encoded: Callable[[np.ndarray], bytes]
) -> tuple[int, int]:
    """The rows and their index; gives where each of the two starts."""
    data_at = file.tell()
    file.write(count)
    entries = []
    for block in _blocks(rows):
        packed = isal_zlib.compress(encoded(block), 1)
        bounds = block["chrom"][0], block["start"][0], block["chrom"][0], block["end"][-1]
        entries.append(struct.pack("<4IQQ", *bounds, file.tell(), len(packed)))
        file.write(packed)

    def bounds_of(some: list[bytes]) -> bytes:
        return some[0][:8] + some[-1][8:16]

    index_at = file.tell()
    file.write(struct.pack("<IIQ", _INDEX, _node_size(entries), len(entries)) + bounds_of(entries))
    file.write(struct.pack("<QII", index_at, _BLOCK, 0))
    _write_tree(file, entries, bounds_of)
    return data_at, index_at


def _write_names(file: BinaryIO, lengths: dict[str, int]) -> None:
    width = max(len(name.encode()) for name in lengths)
    entries = sorted(
        struct.pack(f"<{width}sII", name.encode(), number, length)
        for number, (name, length) in enumerate(lengths.items())
    )
    file.write(struct.pack("<4IQQ", _NAMES, min(_node_size(entries), len(entries)), width, 8, len(entries), 0))
    _write_tree(file, entries, lambda some: some[0][:width])


def _node_size(entries: list[bytes]) -> int:
    return max(_NODE, int(np.sqrt(len(entries))) + 1)


def _write_tree(file: BinaryIO, entries: list[bytes], key_of: Callable[[list[bytes]], bytes]) -> None:
    """One leaf, or a root above several."""
    parts = [entries[span] for span in spans(len(entries), _node_size(entries))]
    leaves = [struct.pack("<BBH", 1, 0, len(part)) + b"".join(part) for part in parts]
    if len(leaves) > 1:
        keys = [key_of(part) for part in parts]
        places = file.tell() + 4 + len(keys) * (len(keys[0]) + 8) + np.cumsum([0, *map(len, leaves[:-1])])
        file.write(struct.pack("<BBH", 0, 0, len(keys)))
        file.writelines(key + struct.pack("<Q", place) for key, place in zip(keys, places, strict=True))
    file.writelines(leaves)
