"""Compressed HDF5 vectors, inflated on all cores. HDF5 itself uses one, and a slower library."""

import h5py
import numpy as np
from isal import isal_zlib

from .._files import DAMAGE
from .._numerics import in_parallel, spans

_FEWEST_VALUES, _BYTES_A_STEP = 1_000_000, 2**22


def read_vector(dataset: h5py.Dataset, dtype: type) -> np.ndarray:
    filters = dataset.id.get_create_plist()
    codes = [filters.get_filter(place)[0] for place in range(filters.get_nfilters())]
    usual = codes in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE])
    if not usual or len(dataset) < _FEWEST_VALUES:
        return dataset[:].astype(dtype, copy=False)
    values: np.ndarray = np.empty(len(dataset), dtype)
    stored, size = dataset.dtype, dataset.chunks[0]
    is_shuffled = len(codes) == 2

    def inflate(span: slice) -> None:
        """Several chunks a step, since each step must wait for Python's lock."""
        try:
            chunks = [dataset.id.read_direct_chunk((start,)) for start in range(span.start, span.stop, size)]
            parts = [isal_zlib.decompress(packed, bufsize=size * stored.itemsize) for _, packed in chunks]
            if any(skipped for skipped, _ in chunks):
                raise ValueError
            raw = np.frombuffer(b"".join(parts), np.uint8).reshape(len(parts), stored.itemsize, size)
        except (RuntimeError, ValueError, *DAMAGE):  # HDF5 knows what to make of a missing, stored or damaged chunk
            values[span] = dataset[span]
        else:
            values[span] = (_unshuffled(raw) if is_shuffled else raw).ravel().view(stored)[: span.stop - span.start]

    list(in_parallel(inflate, spans(len(values), size * max(_BYTES_A_STEP // (size * stored.itemsize), 1))))
    return values


def _unshuffled(planes: np.ndarray) -> np.ndarray:
    """Row k of each chunk has byte k of its values. In counts and indices, most rows are zeros."""
    values = np.zeros(planes.swapaxes(1, 2).shape, np.uint8)
    for byte in np.flatnonzero(planes.max(axis=2).any(axis=0)):
        values[..., byte] = planes[:, byte]
    return values
