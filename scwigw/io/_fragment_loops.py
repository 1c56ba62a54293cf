"""The loops over every fragment."""

import numpy as np

from .._utils.threads import compiled

#: The bytes after a text, so that eight can be read from its last one.
SPARE = 9
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BATCH = 256


@compiled()
def _first_bytes(word: np.uint64, count: int) -> np.uint64:
    return word << np.uint64(8 * max(8 - count, 0))


@compiled()
def number_texts(
    text: np.ndarray,
    firsts: np.ndarray,
    lasts: np.ndarray,
    numbers: np.ndarray,
    done: int,
    slots: np.ndarray,
    known: np.ndarray,
    ends: np.ndarray,
    count: int,
    grow: bool,
) -> tuple[int, int]:
    """Fills `numbers` with the place of each text, from `firsts` to `lasts`, among the `count` known ones.

    Known text k lies from ends[k] to ends[k + 1], and `slots` is their hash table. Unless they `grow`, a new one gets
    -1. Item i of the `text` and of the `known` ones is the eight bytes from byte i, which are compared at once. It
    goes on from row `done` until it lacks room, and gives the row that it reached, and the new count.
    """
    mask = np.uint64(len(slots) - 1)
    hashes = np.empty(_BATCH, np.uint64)
    fetched = np.empty(_BATCH, np.uint64)
    for batch in range(done, len(numbers), _BATCH):
        rows = range(batch, min(batch + _BATCH, len(numbers)))
        for row in rows:
            mixed = np.uint64(0)
            at = firsts[row]
            while at < lasts[row]:
                mixed = (mixed ^ _first_bytes(text[np.uint64(at)], lasts[row] - at)) * _GOLDEN
                mixed = mixed ^ mixed >> np.uint64(32)
                at = at + 8
            hashes[row - batch] = mixed * _GOLDEN >> np.uint64(32)
        for row in rows:  # without branches, the waits for memory overlap, and the next loop finds it in the cache
            fetched[row - batch] = known[np.uint64(ends[np.uint32(max(slots[hashes[row - batch] & mask], 0))])]
        for row in rows:
            first = firsts[row]
            size = lasts[row] - firsts[row]
            slot = hashes[row - batch] & mask
            while slots[slot] >= 0:
                number = slots[slot]
                own = ends[np.uint32(number)]
                difference = np.uint64(ends[np.uint32(number + 1)] - own != size)
                at = 0
                while at < size and not difference:
                    difference = _first_bytes(known[np.uint64(own + at)] ^ text[np.uint64(first + at)], size - at)
                    at += 8
                if not difference:
                    break
                slot = (slot + np.uint64(1)) & mask
            if slots[slot] < 0 and grow:
                if count + 1 >= len(ends) or ends[count] + size >= len(known):
                    return row, count
                for at in range(0, size, 8):
                    known[ends[count] + at] = text[first + at]
                slots[slot] = count
                ends[count + 1] = ends[count] + size
                count += 1
            numbers[row] = slots[slot]
    return len(numbers), count


@compiled()
def changes(text: np.ndarray, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """The rows whose bytes of the `text` are not those of the row before. In a sorted file, chromosomes seldom are."""
    rows = np.zeros(len(firsts), np.int64)
    count = 1
    for row in range(1, len(firsts)):
        size = lasts[row] - firsts[row]
        same = size == lasts[row - 1] - firsts[row - 1]
        at = np.uint64(0)
        while same and at < size:
            same = text[firsts[row] + at] == text[firsts[row - 1] + at]
            at = at + np.uint64(1)
        if not same:
            rows[count] = row
            count += 1
    return rows[:count]


@compiled()
def add_ones(totals: np.ndarray, places: np.ndarray) -> None:
    for place in places:
        if not 0 <= place < len(totals):
            raise IndexError("A place lies outside the totals.")
        totals[np.uint64(place)] += 1


@compiled()
def summits(cuts: np.ndarray, stretch: int, least_deviance: float) -> tuple[np.ndarray, np.ndarray]:
    """The bins around which five hold clearly more `cuts` than usual in their `stretch`, and by what Poisson deviance.

    Each is the highest within four bins, so their windows do not overlap. A fragment has two cuts.
    """
    found = np.empty(len(cuts) // 5 + 1, np.int64)
    deviances = np.empty(len(cuts) // 5 + 1, np.float32)
    count = 0
    for first in range(0, len(cuts), stretch):
        local = cuts[first : first + stretch]
        total = 0
        # The peaks themselves are no background.
        ceiling = int(2 * local.sum() / len(local)) + 2
        for place in range(len(local)):
            total += min(local[place], ceiling)
        expected = max(2.5 * total / len(local), 0.01)
        fewest = max(5, int(2.6 * expected) + 1)
        start = max(first, 6)
        while 2 * (fewest / 2 * np.log(fewest / 2 / expected) - fewest / 2 + expected) < least_deviance:
            fewest += 1
        window = cuts[start - 3 : start + 2].sum()
        for at in range(start, min(first + stretch, len(cuts) - 6)):
            window += cuts[np.uint64(at + 2)] - cuts[np.uint64(at - 3)]
            if window < fewest:
                continue
            seen = window / 2
            deviance = 2 * (seen * np.log(seen / expected) - seen + expected)
            own = _height(cuts, at)
            highest = True
            for step in range(1, 5):
                highest = highest and _height(cuts, at - step) < own >= _height(cuts, at + step)
            if highest:
                found[count] = at
                deviances[count] = deviance
                count += 1
    return found[:count].copy(), deviances[:count].copy()


@compiled(inline="always")
def _height(cuts: np.ndarray, at: int) -> int:
    return cuts[at - 2] + cuts[at + 2] + 2 * (cuts[at - 1] + cuts[at + 1]) + 3 * cuts[at]


@compiled()
def find_hits(
    firsts: np.ndarray, lengths: np.ndarray, starts: np.ndarray, ends: np.ndarray, reach: np.ndarray, hits: np.ndarray
) -> int:
    """Fills the two rows of `hits` with a fragment and a peak that holds its first or last base; gives their number.

    The peaks are sorted by their `starts`, and `reach` is the running maximum of their `ends`. Hits without room are
    only counted.
    """
    count = 0
    after = 0
    for fragment in range(len(firsts)):
        first = firsts[fragment]
        last = first + lengths[fragment] - 1
        # In a sorted file, the first peak that starts after the fragment is mostly that of the one before.
        if (after > 0 and starts[after - 1] > last) or (after < len(starts) and starts[after] <= last):
            after = np.searchsorted(starts, last, side="right")
        peak = after - 1
        while peak >= 0 and reach[peak] > first:
            if starts[peak] <= first < ends[peak] or last < ends[peak]:
                if count < hits.shape[1]:
                    hits[0, count] = fragment
                    hits[1, count] = peak
                count += 1
            peak -= 1
    return count


@compiled()
def deal(rows: np.ndarray, values: np.ndarray, cursors: np.ndarray, dealt: np.ndarray) -> None:
    """Put each value at its row's cursor, and move that on."""
    for at in range(len(rows)):
        dealt[cursors[rows[at]]] = values[at]
        cursors[rows[at]] += 1
