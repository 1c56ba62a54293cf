"""The loop that cuts text into fragments. pyarrow's reader takes three times as long, and stops at the first odd line.

The text ends on a line end, and every search stops at one, so no index leaves it. Unsigned indices spare numba its test
for negative ones.
"""

import numpy as np

from .._numerics import compiled

LARGEST_POSITION = 2**32 - 1
#: No fragment's line has fewer bytes.
SHORTEST_LINE = 8
#: The rows of the table: where the chromosome and the barcode lie in the text, and the line's numbers.
CHROMOSOME, CHROMOSOME_END, BARCODE, BARCODE_END, START, END, READS = range(7)
_TAB, _NEWLINE, _RETURN, _SPACE, _QUOTE, _HASH, _PLUS, _POINT, _ZERO, _EXPONENT = b'\t\n\r "#+.0e'


@compiled()
def split_lines(
    text: np.ndarray, barcode_column: int, first_base: int, table: np.ndarray, odd: np.ndarray
) -> tuple[int, int, int]:
    """Fills a column of the `table` for each fragment, and `odd` with where the first other lines start.

    It gives the numbers of fragments, of other lines, and of line ends. Comments and empty lines are neither.
    The helpers are nested, since numba counts references to any array that is passed, which triples the time.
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
