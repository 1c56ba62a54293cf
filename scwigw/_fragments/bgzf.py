"""Fragments as lines of text in BGZF: the gzip of small blocks that tabix indexes (SAM specification, 4.1)."""

import struct
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from isal import isal_zlib
from pyarrow import compute

from .._numerics import spans
from .sample import Fragments

_BLOCK = 65_280
_LINES = 200_000
_HEAD = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
#: The empty block that ends a file.
BGZF_END = _HEAD + b"\x1b\0\x03" + bytes(9)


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
