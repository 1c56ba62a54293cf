"""Compressed HDF5 vectors, inflated on all cores. HDF5 itself uses one, and a slower library."""

import h5py
import numpy as np
from isal import isal_zlib

from .._files import DAMAGE
from .._numerics import compiled, in_parallel, spans

_FEWEST_VALUES = 1_000_000
_CHUNKS_A_TASK = 16


def read_vector(dataset: h5py.Dataset, dtype: type) -> np.ndarray:
    filters = dataset.id.get_create_plist()
    codes = [filters.get_filter(place)[0] for place in range(filters.get_nfilters())]
    usual = codes in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE])
    stored = dataset.dtype
    if not (usual and stored.isnative and stored.itemsize in (4, 8)) or len(dataset) < _FEWEST_VALUES:
        return dataset[:].astype(dtype, copy=False)
    values: np.ndarray = np.empty(len(dataset), dtype)
    size = dataset.chunks[0]
    is_shuffled = len(codes) == 2

    def inflate(chunks: list[slice]) -> None:
        words = np.empty(size, f"u{stored.itemsize}")
        for span in chunks:
            try:
                skipped, packed = dataset.id.read_direct_chunk((span.start,))
                if skipped:
                    raise ValueError
                raw = np.frombuffer(isal_zlib.decompress(packed, bufsize=words.nbytes), np.uint8)
                planes = raw.reshape(stored.itemsize, size)
            except (RuntimeError, ValueError, *DAMAGE):  # HDF5 knows what to make of a missing, stored or damaged chunk
                values[span] = dataset[span]
                continue
            if is_shuffled:
                _unshuffle(planes, words, words.view(stored), values[span])
            else:
                values[span] = raw.view(stored)[: span.stop - span.start]

    chunks = spans(len(values), size)
    list(in_parallel(inflate, [chunks[some] for some in spans(len(chunks), _CHUNKS_A_TASK)]))
    return values


@compiled()
def _unshuffle(planes: np.ndarray, words: np.ndarray, stored: np.ndarray, values: np.ndarray) -> None:
    """Row k of the `planes` has byte k of the `words`, which share their memory with the `stored` numbers."""
    words[:] = 0
    for byte in range(len(planes)):
        plane = planes[byte]
        shift = np.uint64(8 * byte)
        for place in range(len(words)):
            words[place] |= np.uint64(plane[place]) << shift
    for place in range(len(values)):
        values[place] = stored[place]
