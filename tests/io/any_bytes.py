"""Run by a test, under numba's checks of bounds: any file gives counts, or an error that names it."""

import sys
import warnings
from collections import Counter
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from scwigw import io
from scwigw.io import _fragment_text as text

PARTS = [b"\t", b"\n", b"\r", b"\0", b"\xff", b'"', b"#", b" ", b"-", b".", b"e+", b"9" * 25, b"0", b"chr", b"M"]
junk = st.lists(st.sampled_from(PARTS), max_size=4).map(b"".join) | st.binary(max_size=5)
outcomes = Counter()


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.tuples(st.integers(0, 900), junk), max_size=4), st.integers(0, 700), st.sampled_from([20, 2**20]))
def read(insertions, place, piece):
    content = b"".join(b"chr%d\t%d\t%d\tA%d-1\t1\n" % (k % 2, place + k, place + 2 * k + 1, k % 3) for k in range(36))
    for at, part in insertions:
        content = content[:at] + part + content[at:]
    (path := Path(sys.argv[1], "any.tsv")).write_bytes(content)
    text._PIECE = piece
    try:
        outcome = "read" if io.read_fragments(path).X.sum() else "empty"
    except ValueError as error:
        outcome = "refused" if "any.tsv" in str(error) else str(error)
    assert outcome in ("read", "refused"), outcome
    outcomes[outcome] += 1


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    read()
    assert outcomes["read"] > 75, outcomes
