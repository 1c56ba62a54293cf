"""The loops over every fragment."""

import numpy as np

from .._numerics import compiled


@compiled()
def number_texts(
    text: np.ndarray, bounds: np.ndarray, slots: np.ndarray, known: np.ndarray, ends: np.ndarray, count: int, grow: bool
) -> tuple[np.ndarray, int]:
    """The number of each text[bounds[i]:bounds[i + 1]] among the `count` known ones, and their new count.

    Known text k is known[ends[k]:ends[k + 1]], and `slots` is their hash table. Unless they `grow`, a new one gets -1.
    """
    # Unsigned places spare numba its test for negative ones. With the hashes first, the lookups' waits overlap.
    hashes, bounds, mask = np.empty(len(bounds) - 1, np.uint64), bounds.view(np.uint64), np.uint64(len(slots) - 1)
    for row in range(len(hashes)):
        mixed = np.uint64(0)
        for at in range(bounds[row], bounds[row + 1]):
            mixed = mixed * np.uint64(33) + np.uint64(text[at])
        hashes[row] = mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
    numbers, ends = np.empty(len(hashes), np.int32), ends.view(np.uint64)
    for row in range(len(numbers)):
        first, size, slot = bounds[row], bounds[row + 1] - bounds[row], hashes[row] & mask
        while slots[slot] >= 0:
            own = ends[slots[slot]]
            if ends[slots[slot] + 1] - own == size:
                for at in range(size):
                    if known[own + at] != text[first + at]:
                        break
                else:
                    break
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] < 0 and grow:
            for at in range(size):
                known[ends[count] + at] = text[first + at]
            slots[slot], ends[count + 1] = count, ends[count] + size
            count += 1
        numbers[row] = slots[slot]
    return numbers, count


@compiled()
def add_ones(totals: np.ndarray, places: np.ndarray) -> None:
    for place in places:
        totals[place] += 1


@compiled()
def summits(cuts: np.ndarray, stretch: int, least_deviance: float) -> tuple[np.ndarray, np.ndarray]:
    """The bins around which five hold clearly more `cuts` than usual in their `stretch`, and by what Poisson deviance.

    Each is the highest within four bins, so their windows do not overlap. A fragment has two cuts.
    """
    found, deviances, count = np.empty(len(cuts) // 5 + 1, np.int64), np.empty(len(cuts) // 5 + 1, np.float32), 0
    for first in range(0, len(cuts), stretch):
        local, total = cuts[first : first + stretch], 0
        # The peaks themselves are no background.
        ceiling = int(2 * local.sum() / len(local)) + 2
        for each in local:
            total += min(each, ceiling)
        expected = max(2.5 * total / len(local), 0.01)
        for at in range(max(first, 6), min(first + stretch, len(cuts) - 6)):
            seen = (cuts[at - 2] + cuts[at - 1] + cuts[at] + cuts[at + 1] + cuts[at + 2]) / 2
            if seen < 2.5 or seen <= 1.3 * expected:
                continue
            deviance, own = 2 * (seen * np.log(seen / expected) - seen + expected), _height(cuts, at)
            highest = deviance >= least_deviance
            for step in range(1, 5):
                highest = highest and _height(cuts, at - step) < own >= _height(cuts, at + step)
            if highest:
                found[count], deviances[count] = at, deviance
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
    count, after = 0, 0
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
                    hits[0, count], hits[1, count] = fragment, peak
                count += 1
            peak -= 1
    return count


@compiled()
def deal(rows: np.ndarray, values: np.ndarray, cursors: np.ndarray, dealt: np.ndarray) -> None:
    """Put each value at its row's cursor, and move that on."""
    for at in range(len(rows)):
        dealt[cursors[rows[at]]] = values[at]
        cursors[rows[at]] += 1
