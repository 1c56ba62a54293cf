"""Compressed HDF5 vectors, inflated on all cores. HDF5 itself uses one, and a slower library."""

import h5py
import numpy as np
from isal import isal_zlib

from .._inputs import GZIP_ERRORS
from .._numerics import in_parallel, spans

_FEWEST_VALUES, _CHUNKS_A_TASK = 1_000_000, 16


def read_vector(dataset: h5py.Dataset, dtype: type) -> np.ndarray:
    filters = dataset.id.get_create_plist()
    codes = [filters.get_filter(place)[0] for place in range(filters.get_nfilters())]
    usual = codes in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE])
    if not usual or len(dataset) < _FEWEST_VALUES:
        return dataset[:].astype(dtype, copy=False)
    values: np.ndarray = np.empty(len(dataset), dtype)
    stored, size = dataset.dtype, dataset.chunks[0]
    chunks, shuffled = spans(len(values), size), len(codes) == 2

    def inflate(some: slice) -> None:
        for span in chunks[some]:
            try:
                skipped, packed = dataset.id.read_direct_chunk((span.start,))
                raw = (
                    None
                    if skipped
                    else np.frombuffer(isal_zlib.decompress(packed, bufsize=size * stored.itemsize), "u1")
                )
            except (RuntimeError, OSError, *GZIP_ERRORS):
                raw = None
            if raw is None:  # HDF5 knows what to make of a missing, stored or damaged chunk
                values[span] = dataset[span]
            else:
                whole = _unshuffled(raw.reshape(stored.itemsize, size), stored) if shuffled else raw.view(stored)
                values[span] = whole[: span.stop - span.start]

    list(in_parallel(inflate, spans(len(chunks), _CHUNKS_A_TASK)))
    return values


def _unshuffled(planes: np.ndarray, stored: np.dtype) -> np.ndarray:
    """Row k of the `planes` has byte k of each value. In counts and indices, most rows are zeros."""
    values = np.zeros(planes.shape[::-1], np.uint8)
    for byte in np.flatnonzero(planes.max(axis=1)):
        values[:, byte] = planes[byte]
    return values.view(stored).ravel()
