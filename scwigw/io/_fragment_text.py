"""A fragments file as pieces of whole lines, and those as columns.

The parser is our own, since pyarrow's takes three times as long, and stops at the first odd line.
"""

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .._utils.opening import DAMAGE, damage_in_words, unpacked
from .._utils.threads import compiled, in_parallel, one_ahead
from ._fragment_layout import Layout, start_of
from ._fragment_loops import SPARE, number_texts

LONGEST_LINE = 10_000
_PIECE = 2**22
# So many odd lines, or this fraction of all, are skipped. More are a sign of another format, or of damage.
_FEW_LINES = 5
_FEW_OF_ALL = 0.01
# Past this many, if they are most of the lines so far, the rest of the file is not worth reading.
_HOPELESS = 1000
#: How bgzip's blocks start, and the empty block that ends its files.
_BGZF_START = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL)
_BGZF_END = b"\x1b\0\x03" + bytes(9)
_HEADER = re.compile(rb"^(?:[^\t\n]*\t[^\t\n]*start[^\t\n]*\t|track\s|browser\s)", re.IGNORECASE)
_FRAGMENT = re.compile(rb"[^\t]+\t *(-?\d{1,20}) *\t *(\d{1,20}) *\t[^\t]+(\t.*)?")
LARGEST_POSITION = 2**32 - 1
#: No fragment's line has fewer bytes.
SHORTEST_LINE = 8
#: The rows of the table: where the chromosome and the barcode lie in the text, and the line's numbers.
CHROMOSOME, CHROMOSOME_END, BARCODE, BARCODE_END, START, END, READS = range(7)
_TAB, _NEWLINE, _RETURN, _SPACE, _QUOTE, _HASH, _PLUS, _POINT, _ZERO, _EXPONENT = b'\t\n\r "#+.0e'


class Lines(NamedTuple):
    #: With spare bytes at its end; and the table of `split_lines`, which points into it.
    text: np.ndarray
    table: np.ndarray
    n_lines: int
    #: How many lines are no fragments and no headers, and the first of them with its number in this piece.
    n_odd: int
    first_odd: tuple[int, bytes] | None


def read_fragment_lines(path: Path, *, cells_are_known: bool) -> Iterator[Lines]:
    """One thread inflates and others parse, while the caller works on the lines before."""
    check_the_end(path)
    n_lines = 0
    n_fragments = 0
    n_odd = 0
    example = ""
    try:
        layout = Layout.of(start_of(path), path.name, cells_are_known=cells_are_known)
        for lines in in_parallel(partial(_parsed, layout), one_ahead(_pieces(path))):
            if lines.first_odd and not example:
                number, line = lines.first_odd
                example = f"line {n_lines + number:,}: {line[:60].decode(errors='replace')!r} {_fault(line)}"
            n_lines = n_lines + lines.n_lines
            n_fragments = n_fragments + lines.table.shape[1]
            n_odd = n_odd + lines.n_odd
            if n_odd > max(_HOPELESS, n_fragments):
                break
            if lines.table.size:
                yield lines
    except DAMAGE as error:
        raise ValueError(f"{path.name} is {damage_in_words(error)}; fetch it again.") from None
    if n_odd > max(_FEW_LINES, _FEW_OF_ALL * n_fragments) or n_odd >= max(n_fragments, 1):
        raise ValueError(
            f"{path.name} has {n_odd:,} bad lines among {n_lines:,}, too many to skip. The first is {example}. Mend "
            "or remove them."
        )
    if n_odd:
        warnings.warn(f"{path.name}: {n_odd:,} of its {n_lines:,} lines were skipped, as {example}.", stacklevel=1)


def _pieces(path: Path) -> Iterator[bytes]:
    """Each ends on a line end, and then has spare bytes."""
    before = b""
    with unpacked(path) as file:
        while piece := file.read(_PIECE):
            piece = piece if before else piece.removeprefix(codecs.BOM_UTF8)
            rest = file.readline(LONGEST_LINE + 1)
            before = before[-LONGEST_LINE:] + piece[-2 * LONGEST_LINE :] + rest
            if not before.endswith(b"\n"):
                if len(rest) > LONGEST_LINE:
                    raise ValueError(
                        f"{path.name} has a line past the limit of {LONGEST_LINE:,} bytes; check that it is text, with "
                        "one fragment a line."
                    )
                if _ends_early(before):
                    raise EOFError
                rest += b"\n"
            yield piece + (rest + bytes(SPARE))


def check_the_end(path: Path) -> None:
    """A download that stopped between two of bgzip's blocks is still a valid gzip file."""
    with path.open("rb") as file:
        if _BGZF_START.match(file.read(16)):
            size = file.seek(-len(_BGZF_END), 2) + len(_BGZF_END)
            if file.read() != _BGZF_END:
                raise ValueError(
                    f"{path.name} is cut off: it ends at byte {size:,} without bgzip's last block. Fetch it again."
                )


def _ends_early(text: bytes) -> bool:
    """Whether the last line, which has no line end, stops before or inside its barcode."""
    before, last = ([b"", b"", *text.splitlines()][place].split(b"\t") for place in (-2, -1))
    return len(last) < len(before) or (len(last) == len(before) == 4 and len(last[3]) < len(before[3]))


def _parsed(layout: Layout, piece: bytes) -> Lines:
    text = np.frombuffer(piece, np.uint8)
    table = np.empty((7, len(text) // SHORTEST_LINE), np.uint32)
    odd = np.empty(_HOPELESS, np.int64)
    count, n_odd, n_lines = split_lines(text[:-SPARE], layout.barcodes, layout.first_base, table, odd)
    lines = {start: piece[start : piece.find(b"\n", start, start + LONGEST_LINE)] for start in odd[:n_odd].tolist()}
    # Files that were joined repeat their header.
    bad = [start for start, line in lines.items() if line.strip() and not _HEADER.match(line)]
    first = (piece.count(b"\n", 0, bad[0]) + 1, lines[bad[0]].rstrip(b"\r")) if bad else None
    return Lines(text, table[:, :count], n_lines, n_odd - (len(lines) - len(bad)), first)


def _fault(line: bytes) -> str:
    if b"\0" in line:
        return "has zero bytes, as damaged text or UTF-16 has"
    if (found := _FRAGMENT.fullmatch(line)) is None:
        return "is not a chromosome, a start, an end and a barcode with tabs between them"
    if int(found[2]) > LARGEST_POSITION:
        return f"lies past the largest position, {LARGEST_POSITION:,}"
    if int(found[2]) <= int(found[1]):
        return "does not end after its start"
    return "starts before its chromosome" if int(found[1]) < 1 else "has a control character, or lacks a column"


@compiled()
def split_lines(
    text: np.ndarray, barcode_column: int, first_base: int, table: np.ndarray, odd: np.ndarray
) -> tuple[int, int, int]:
    """Fills a column of the `table` for each fragment, and `odd` with where the first other lines start.

    It gives the numbers of fragments, of other lines, and of line ends. Comments and empty lines are neither.
    The helpers are nested, since numba counts references to any array that is passed, which triples the time.
    The text ends on a line end, and every search stops at one, so no index leaves it. Unsigned indices spare numba its
    test for negative ones.
    """

    def cell_end(at: int) -> int:
        """The next tab, line end or other control byte."""
        while text[np.uint64(at)] >= _SPACE:
            at += 1
        return at

    def digits(at: int, value: int) -> tuple[int, int]:
        while True:
            digit = int(text[np.uint64(at)]) - _ZERO
            if digit < 0 or digit > 9:
                break
            value = min(10 * value + digit, 2**50)
            at = at + 1
        return value, at

    def odd_number(at: int) -> tuple[int, int]:
        """With spaces around it, as 100.0, or as R prints it: 1.5e+07. Anything else is -1."""
        while text[at] == _SPACE:
            at += 1
        value, end = digits(at, 0)
        has_digits = end > at
        power = 0
        if text[end] == _POINT:
            value, after = digits(end + 1, value)
            power = end + 1 - after
            end = after
        if text[end] == _EXPONENT and text[end + 1] == _PLUS:
            exponent, end = digits(end + 2, 0)
            power += exponent
        while text[end] == _SPACE:
            end += 1
        if not has_digits or text[end] >= _SPACE or abs(power) > 9 or value >= 2**50:
            return -1, cell_end(end)
        number = value * 10.0**power if power >= 0 else value / 10.0**-power
        return int(number) if number == np.floor(number) and number <= LARGEST_POSITION else -1, end

    def number(at: int) -> tuple[int, int]:
        """The whole number in the cell at `at`, or -1; and the cell's end."""
        value, end = digits(at, 0)
        if end == at or text[np.uint64(end)] >= _SPACE:
            value, end = odd_number(at)
        return value, end

    def unquoted(first: int, end: int) -> tuple[int, int]:
        while end > first and text[np.uint64(end - 1)] == _SPACE:
            end -= 1
        if text[np.uint64(first)] == _QUOTE and end - first > 1 and text[np.uint64(end - 1)] == _QUOTE:
            first = first + 1
            end = end - 1
        return first, end

    at = 0
    count = 0
    n_odd = 0
    n_lines = 0
    while at < len(text):
        line = at
        start = -1
        end = -1
        reads = 1
        barcode = 0
        barcode_end = 0
        at = cell_end(at)
        chromosome, chromosome_end = unquoted(line, at)
        if text[np.uint64(at)] == _TAB:
            start, at = number(at + 1)
        if text[np.uint64(at)] == _TAB:
            end, at = number(at + 1)
        for column in range(3, barcode_column + 1):
            if text[np.uint64(at)] == _TAB:
                first = at + 1
                at = cell_end(at + 1)
                if column == barcode_column:
                    barcode, barcode_end = unquoted(first, at)
        if text[np.uint64(at)] == _TAB:
            reads, at = number(at + 1)
        is_whole = text[np.uint64(at)] == _TAB or text[np.uint64(at)] == _NEWLINE or text[np.uint64(at)] == _RETURN
        while text[np.uint64(at)] != _NEWLINE and text[np.uint64(at)] != _RETURN:
            at += 1
        start -= first_base
        if text[np.uint64(line)] == _HASH or at == line:
            pass
        elif (
            is_whole and chromosome < chromosome_end and barcode < barcode_end and 0 <= start < end <= LARGEST_POSITION
        ):
            table[CHROMOSOME, count] = chromosome
            table[CHROMOSOME_END, count] = chromosome_end
            table[BARCODE, count] = barcode
            table[BARCODE_END, count] = barcode_end
            table[START, count] = start
            table[END, count] = end
            table[READS, count] = reads if 0 < reads <= LARGEST_POSITION else 1
            count += 1
        else:
            if n_odd < len(odd):
                odd[n_odd] = line
            n_odd += 1
        n_lines += text[np.uint64(at)] == _NEWLINE
        at += 1
    return count, n_odd, n_lines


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
