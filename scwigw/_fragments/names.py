"""Numbering the barcodes or the chromosomes of a file as they come."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from .kernels import SPARE, number_texts


def _words(text: np.ndarray, *, writeable: bool) -> np.ndarray:
    """A view of the eight bytes that start at each byte."""
    words: np.ndarray = np.ndarray((len(text) - 7,), "<u8", text, strides=(1,))
    words.flags.writeable = writeable
    return words


class Names:
    def __init__(self, only: pd.Index | None = None) -> None:
        """Other names than the `only` ones get the number -1."""
        self.count = 0
        self._grow = True
        self._slots = np.full(2, -1, np.int32)
        self._ends = np.zeros(1, np.int64)
        self._text = np.zeros(SPARE, np.uint8)
        if only is not None:
            texts = [name.encode(errors="surrogateescape") for name in only]
            bounds = np.cumsum([0, *map(len, texts)])
            self.numbers(np.frombuffer(b"".join(texts) + bytes(SPARE), np.uint8), bounds[:-1], bounds[1:])
            self._grow = False

    def numbers(self, text: np.ndarray, firsts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Of the names from `firsts` to `ends` in the `text`, which has spare bytes after them."""
        firsts = firsts.astype(np.int64)
        ends = ends.astype(np.int64)
        numbers = np.empty(len(firsts), np.int32)
        done = 0
        while True:
            done, self.count = self._number(text, firsts, ends, numbers, done, self.count)
            if done == len(firsts):
                return numbers
            self._make_room(int(ends[done] - firsts[done]))

    def names(self, numbers: np.ndarray | None = None) -> pd.Index:
        every = pa.LargeStringArray.from_buffers(self.count, pa.py_buffer(self._ends), pa.py_buffer(self._text))
        with suppress(pa.ArrowInvalid):  # not UTF-8
            every.validate(full=True)
            return pd.Index((every if numbers is None else every.take(numbers)).to_pylist(), dtype=object)
        texts = [self._text[first:end].tobytes() for first, end in pairwise(self._ends[: self.count + 1])]
        names = pd.Index([text.decode(errors="backslashreplace") for text in texts], dtype=object)
        return names if numbers is None else names[numbers]

    def _number(
        self, text: np.ndarray, firsts: np.ndarray, ends: np.ndarray, numbers: np.ndarray, done: int, count: int
    ) -> tuple[int, int]:
        table = self._slots, _words(self._text, writeable=True), self._ends
        return number_texts(_words(text, writeable=False), firsts, ends, numbers, done, *table, count, self._grow)

    def _make_room(self, n_bytes: int) -> None:
        """For one more name at least. A table that is no larger than need be stays in the cache."""
        ends = self._ends[: self.count + 1]
        old = self._text
        self._text = np.pad(old, (0, len(old) + n_bytes)) if ends[-1] + n_bytes + SPARE > len(old) else old
        if self.count + 1 >= len(self._ends):
            size = max(4 * len(self._slots), 2**12)
            self._slots = np.full(size, -1, np.int32)
            self._ends = np.zeros(size // 2, np.int64)
            self._number(old.copy(), ends[:-1].copy(), ends[1:].copy(), np.empty(self.count, np.int32), 0, 0)
