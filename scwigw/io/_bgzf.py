"""Fragments files as bgzip writes them, with the index that tabix would make. pysam has no wheels for Windows."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from isal import isal_zlib
from pyarrow import compute

from .._utils.threads import spans
from ._fragment_store import Fragments

_BLOCK = 65_280
_LINES = 200_000
_HEAD = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
#: The empty block that ends a file.
BGZF_END = _HEAD + b"\x1b\0\x03" + bytes(9)

#: The index cannot hold a longer chromosome.
LONGEST_INDEXED = 2**29
# Its bins are of 2**14 bases, and eight times as wide at each of five levels above. This is each level's first bin.
_WINDOW = 14
_FIRST_BINS = (4681, 585, 73, 9, 1, 0)
# Positions from 0; the columns of the chromosome, the start and the end; the mark of a comment; no lines to skip.
_AS_BED = (0x10000, 1, 2, 3, ord("#"), 0)


def _blocks(text: bytes) -> list[bytes]:
    blocks = []
    for span in spans(len(text), _BLOCK):
        plain = memoryview(text)[span]
        body = isal_zlib.compress(plain, 1, wbits=-15)
        size = len(_HEAD) + 2 + len(body) + 8
        tail = struct.pack("<II", isal_zlib.crc32(plain), len(plain))
        blocks.append(b"".join([_HEAD, struct.pack("<H", size - 1), body, tail]))
    return blocks


def bgzf_blocks(text: bytes) -> bytes:
    return b"".join(_blocks(text))


class _Places(NamedTuple):
    #: Where each line starts in the text, as if all blocks were full, and then where the last one ends.
    offsets: np.ndarray
    #: Where each block starts in the file.
    blocks: np.ndarray

    def of(self, lines: np.ndarray) -> np.ndarray:
        """A line's place is that of its block in the file, and its own in the block."""
        block, within = np.divmod(self.offsets[lines], _BLOCK)
        return self.blocks[block] << 16 | within


class FragmentsWriter:
    """Takes sorted pieces of whole chromosomes, and writes Cell Ranger's five columns."""

    def __init__(self, path: Path, chromosomes: pa.StringArray, barcodes: pa.StringArray, *, indexed: bool) -> None:
        self._path = path
        self._chromosomes = chromosomes
        self._barcodes = barcodes
        self._indexed = indexed
        self._indices: dict[str, bytes] = {}
        path.write_bytes(b"")

    def write(self, piece: Fragments) -> None:
        offsets = []
        sizes: list[int] = []
        with self._path.open("ab") as file:
            start = file.tell()
            for span in spans(len(piece.starts), _LINES):
                text, bounds = self._lines(piece.of(span))
                offsets.append(bounds + np.int64(len(sizes) * _BLOCK))
                blocks = _blocks(text)
                sizes += map(len, blocks)
                file.writelines(blocks)
        places = _Places(np.concatenate([*offsets, [len(sizes) * _BLOCK]]), start + np.cumsum([0, *sizes]))

        firsts = np.flatnonzero(np.append(True, piece.chromosomes[1:] != piece.chromosomes[:-1]))
        for first, end in zip(firsts, [*firsts[1:], len(piece.starts)], strict=True) if self._indexed else ():
            own = piece.of(slice(first, end))
            name = self._chromosomes[int(own.chromosomes[0])].as_py()
            self._indices[name] = _index(own.starts, own.lengths, places._replace(offsets=places.offsets[first:]))

    def finish(self) -> None:
        with self._path.open("ab") as file:
            file.write(BGZF_END)
        if self._indexed:
            names = b"".join(name.encode() + b"\0" for name in self._indices)
            header = b"TBI\1" + struct.pack("<8i", len(self._indices), *_AS_BED, len(names)) + names
            Path(f"{self._path}.tbi").write_bytes(bgzf_blocks(header + b"".join(self._indices.values())) + BGZF_END)

    def _lines(self, some: Fragments) -> tuple[bytes, np.ndarray]:
        """The text, and where each line starts in it."""
        assert some.reads is not None
        start, end = (pa.array(column).cast(pa.string()) for column in (some.starts, some.starts + some.lengths))
        reads = pa.array(some.reads).dictionary_encode()
        last = pa.array([f"{count}\n" for count in reads.dictionary.to_pylist()]).take(reads.indices)
        columns = self._chromosomes.take(some.chromosomes), start, end, self._barcodes.take(some.cells), last
        lines = compute.binary_join_element_wise(*columns, "\t")
        _, offsets, text = lines.buffers()
        bounds = np.frombuffer(offsets, np.int32)[: len(lines) + 1]
        return text[: bounds[-1]], bounds[:-1]


def _index(starts: np.ndarray, lengths: np.ndarray, places: _Places) -> bytes:
    """One chromosome's part."""
    first = starts >> _WINDOW
    last = (starts + lengths - 1) >> _WINDOW
    # Most lines lie in the same windows as the one before, so runs of them are indexed as one.
    runs = np.flatnonzero(np.append(True, (first[1:] != first[:-1]) | (last[1:] != last[:-1])))
    bounds = places.of(np.append(runs, len(starts)))
    first = first[runs].astype(np.int64)
    last = last[runs].astype(np.int64)
    # Each fragment belongs to the smallest bin that holds it.
    level = (np.frexp(first ^ last)[1] + 2) // 3
    bins = np.take(_FIRST_BINS, level) + (first >> 3 * level)

    # A chunk is a run of one bin's lines. It goes on across others, as long as that reads no further block.
    order = np.argsort(bins.astype(np.uint16), kind="stable")
    bins = bins[order]
    begins = bounds[order]
    ends = bounds[order + 1]
    is_first = np.append(True, (np.diff(bins) > 0) | (begins[1:] >> 16 > ends[:-1] >> 16))
    chunks = np.column_stack([begins[is_first], ends[np.roll(is_first, -1)]]).astype("<u8")
    used, first_chunks, n_chunks = np.unique(bins[is_first], return_index=True, return_counts=True)
    words = np.insert(
        chunks.view("<u4").ravel(), np.repeat(4 * first_chunks, 2), np.column_stack([used, n_chunks]).ravel()
    )

    # For each window, the first line that reaches it.
    windows = bounds[np.searchsorted(np.maximum.accumulate(last), np.arange(last.max() + 1))].astype("<u8")
    return struct.pack("<i", len(used)) + words.tobytes() + struct.pack("<i", len(windows)) + windows.tobytes()
