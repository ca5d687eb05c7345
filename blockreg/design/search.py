"""The loops of `draws.Sampler`, whose module states the algorithm.

The search only screens candidates, in integers; the caller judges those that pass. Indices are
unsigned, which spares a test for negative ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.jit import Kernel

_MOST_PER_WORD = np.uint64(2**56)
_ZERO, _ONE, _HALF = np.uint64(0), np.uint64(1), np.uint64(32)
#: The most entries in a table of merged picks: many, unless the picks would then fill the cache.
_LARGE_TABLE, _SMALL_TABLE, _FEW_PICKS = 81, 16, 5000


class Candidates(NamedTuple):
    """How `first_passing` makes candidates and screens them. By default all pass."""

    #: For each unit, its block's largest arm; and each pick's arm.
    listed: Ints
    arms: Ints
    #: The result of `plan_runs`; and for each pick, the start of its block and its range r.
    runs: Ints
    starts: Ints
    ranges: Ints
    #: The loadings in fixed point, a row for every two columns: one addition serves both. A sum
    #: may wrap around, but not that of an acceptable candidate.
    panels: Ints = np.zeros((0, 0), dtype=np.int64)
    #: In the same units: how far rounding can move a column's sum, and the largest distance.
    slack: int = 0
    threshold: float = 0.0


@Kernel
def plan_runs(ranges: Ints) -> Ints:
    """Split the picks into the runs that one word each serves.

    Returns a row per run: its first pick, the pick after its last, the product P of its ranges,
    and 2**64 mod P.
    """
    runs = np.empty((len(ranges), 4), dtype=np.uint64)
    n_runs = pick = 0
    while pick < len(ranges):
        runs[n_runs, 0] = pick
        product = _ONE
        while pick < len(ranges) and ranges[pick] <= _MOST_PER_WORD // product:
            product *= ranges[pick]
            pick += 1
        runs[n_runs, 1] = pick
        runs[n_runs, 2] = product
        runs[n_runs, 3] = (_ZERO - product) % product
        n_runs += 1
    return runs[:n_runs]


def screened(plain: Candidates, loadings: Floats, threshold: float) -> Candidates:
    """The same candidates, of which only those near or below the threshold pass."""
    unit = (2 * np.sqrt(threshold) + 4) / 2**31
    whole = np.rint(np.pad(loadings, ((0, 0), (0, loadings.shape[1] % 2))) / unit).astype(np.int64)
    panels = np.ascontiguousarray((whole[:, ::2] * 2**32 + whole[:, 1::2]).T)
    packed = plain._replace(panels=panels, slack=len(loadings), threshold=threshold / unit**2)
    if (plain.starts[1:] == plain.starts[:-1]).any():
        return packed
    # The treated units' sum is that with none picked, plus what picking each unit adds.
    most_entries = _LARGE_TABLE if len(plain.ranges) <= _FEW_PICKS else _SMALL_TABLE
    changes, steps = panels * (1 - 2 * plain.listed), panels.size * most_entries
    runs, starts, ranges, tables = _merge_picks(
        plain.runs, plain.starts, plain.ranges, changes, most_entries, steps=steps
    )
    tables[:, : ranges[0]] += (panels @ plain.listed)[:, None]
    return packed._replace(
        listed=plain.listed[:0], runs=runs, starts=starts, ranges=ranges, panels=tables
    )


@Kernel
def _merge_picks(
    runs: Ints, starts: Ints, ranges: Ints, panels: Ints, most_entries: int
) -> tuple[Ints, Ints, Ints, Ints]:
    """The same arguments for fewer, larger picks, when no block has two.

    Neighbouring digits of a run are one digit in a larger radix, so a table of their panels' sums
    serves them in one step. Redrawing rerandomized pairs takes 2.5 times as long without this.
    """
    runs, new_starts, new_ranges = runs.copy(), np.empty_like(starts), np.empty_like(ranges)
    tables = np.zeros((len(panels), most_entries * len(ranges) // 2 + panels.shape[1]), np.int64)
    step = start = 0
    for run in runs:
        first, size = step, 1
        for pick in range(run[0], run[1]):
            radix, units = np.int64(ranges[pick]).item(), panels[:, starts[pick] :]
            if size > 1 and size * radix > most_entries:
                step, start, size = step + 1, start + size, 1
            for panel in range(len(panels)):
                table = tables[panel, start:]
                for entry in range(size * radix - 1, -1, -1):
                    table[entry] = table[entry // radix] + units[panel, entry % radix]
            size *= radix
            new_starts[step], new_ranges[step] = start, size
        step, start = step + 1, start + size
        run[0], run[1] = first, step
    return runs, new_starts[:step], new_ranges[:step], tables[:, :start].copy()


@Kernel
def first_passing(
    words: Ints,
    most_tries: int,
    listed: Ints,
    arms: Ints,
    runs: Ints,
    starts: Ints,
    ranges: Ints,
    panels: Ints,
    slack: int,
    threshold: float,
) -> tuple[Ints | None, int, int, int]:
    """Make candidates from `words` until one may be acceptable.

    A candidate shuffles `arms`, one for each pick, into `listed`, and sums the panels over the
    treated. With nothing listed, it sums them over its picks' targets. It is passed over once its
    distance must exceed the threshold, although rounding may have moved each sum by `slack`.

    Returns the arms that passed or None, the number of candidates, and the slice of `words` that
    the last of them used.
    """
    shuffled, targets = listed.copy(), np.empty_like(starts)
    begin = end = used = 0
    for tries in range(most_tries):
        for unit in range(len(listed)):
            shuffled[unit] = listed[unit]
        for run in range(len(runs)):
            while used < len(words) and words[used] * runs[run, 2] < runs[run, 3]:
                used += 1
            if used == len(words):
                return None, tries, begin, end
            word = words[used]
            used += 1
            for pick in range(runs[run, 0], runs[run, 1]):
                # What overflows from the word times the range is the next digit. The upper half's
                # product, less the upper half of what remains, rounds up to 2**32 times that.
                start, size = starts[pick], ranges[pick]
                upper, word = (word >> _HALF) * size, word * size
                target = start + (upper + (~word >> _HALF) >> _HALF)
                if len(listed):
                    shuffled[start + size - _ONE] = shuffled[target]
                    shuffled[target] = arms[pick]
                else:
                    targets[pick] = target
        begin, end, at_least = end, used, 0.0
        for panel in range(len(panels)):
            total = np.int64(0)
            if len(listed):
                for unit in range(len(listed)):
                    total += -shuffled[unit] & panels[panel, unit]
            else:
                for pick in range(len(targets)):
                    total += panels[panel, targets[pick]]
            second = total << 32 >> 32
            for column_sum in ((total - second) >> 32, second):
                at_least += max(float(abs(column_sum) - slack), 0.0) ** 2
            if at_least > threshold:
                break
        else:
            return shuffled, tries + 1, begin, end
    return None, most_tries, begin, end
