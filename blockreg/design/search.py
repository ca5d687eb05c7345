"""The compiled loops of `draws.Sampler`, whose module states the algorithm.

The search only screens candidates, in integers; the caller judges those that pass. Indices are
unsigned, which spares a test for negative ones. Importing this module loads numba.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from blockreg.arrays import Floats, Ints

_MOST_PER_WORD = np.uint64(2**56)
_MOST_PER_TABLE = 81
_MULTIPLIER_HIGH, _MULTIPLIER_LOW = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)
_ZERO, _ONE = np.uint64(0), np.uint64(1)


@numba.njit(cache=True)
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


def _type_upper_product(typing_context: Any, left: Any, right: Any) -> Any:
    """The upper 64 bits of the product of two words: one instruction, which numba lacks."""

    def generate(context: Any, builder: Any, signature: Any, words: Any) -> Any:
        narrow = words[0].type
        wide = type(narrow)(128)
        product = builder.mul(builder.zext(words[0], wide), builder.zext(words[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), narrow)

    return numba.uint64(numba.uint64, numba.uint64), generate


_upper_product: Any = intrinsic(_type_upper_product)


def pack_panels(loadings: Floats, threshold: float) -> tuple[Ints, float]:
    """The loadings in fixed point, two columns to a word, and the threshold in those units.

    A row of the result is a *panel*. One integer addition serves both of its columns. A sum may
    wrap around, but not that of an acceptable candidate.
    """
    unit = (2 * np.sqrt(threshold) + 4) / 2**31
    whole = np.rint(np.pad(loadings, ((0, 0), (0, loadings.shape[1] % 2))) / unit).astype(np.int64)
    return np.ascontiguousarray((whole[:, ::2] * 2**32 + whole[:, 1::2]).T), threshold / unit**2


@numba.njit(cache=True)
def merge_picks(
    runs: Ints, starts: Ints, ranges: Ints, panels: Ints
) -> tuple[Ints, Ints, Ints, Ints]:
    """The same arguments for fewer, larger picks, when no block has two.

    Neighbouring digits of a run are one digit in a larger radix, so a table of their panels' sums
    serves them in one step.
    """
    runs, new_starts, new_ranges = runs.copy(), np.empty_like(starts), np.empty_like(ranges)
    tables = np.zeros((len(panels), _MOST_PER_TABLE * len(ranges) + int(ranges.sum())), np.int64)
    step = start = 0
    radix: Any
    for run in runs:
        first, size = step, 1
        for pick in range(run[0], run[1]):
            radix, units = np.int64(ranges[pick]), panels[:, starts[pick] :]
            if size > 1 and size * radix > _MOST_PER_TABLE:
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


@numba.njit(cache=True, inline="always")
def _sum_distinct(chosen: Ints, runs: Ints, starts: Ints, ranges: Ints, panel: Ints) -> int:
    """The sum of a panel over a candidate's picked units, when no block has two picks."""
    total = 0
    for run in range(len(runs)):
        word = chosen[run]
        for pick in range(runs[run, 0], runs[run, 1]):
            total += panel[starts[pick] + _upper_product(word, ranges[pick])]
            word *= ranges[pick]
    return total


@numba.njit(cache=True, inline="always")
def _mark_picked(chosen: Ints, runs: Ints, starts: Ints, ranges: Ints, marks: Ints) -> None:
    """Set all bits in the mark of each unit that a candidate puts outside the largest arm."""
    marks[:] = 0
    for run in range(len(runs)):
        word = chosen[run]
        for pick in range(runs[run, 0], runs[run, 1]):
            start, size = starts[pick], ranges[pick]
            target = start + _upper_product(word, size)
            word *= size
            marks[start + size - _ONE] = marks[target]
            marks[target] = -1


def stream_state(bits: np.random.PCG64) -> Ints:
    """The upper and lower words of the generator's state, and then of its increment."""
    state = bits.state["state"]
    return np.array([*divmod(state["state"], 2**64), *divmod(state["inc"], 2**64)], np.uint64)


@numba.njit(cache=True, inline="always")
def _next_word(high: Any, low: Any, state: Ints) -> tuple[Any, Any, Any]:
    """One step of PCG64: its new state, and the word that `random_raw` would return more slowly."""
    high = high * _MULTIPLIER_LOW + low * _MULTIPLIER_HIGH + _upper_product(low, _MULTIPLIER_LOW)
    low = low * _MULTIPLIER_LOW + state[3]
    high += state[2] + np.uint64(low < state[3])
    mixed, turn = high ^ low, high >> np.uint64(58)
    return high, low, (mixed >> turn) | (mixed << ((_ZERO - turn) & np.uint64(63)))


@numba.njit(cache=True, nogil=True)
def search(
    state: Ints,
    most_tries: int,
    chosen: Ints,
    runs: Ints,
    starts: Ints,
    ranges: Ints,
    panels: Ints,
    origin: Ints,
    may_repeat: bool,
    slack: int,
    threshold: float,
) -> tuple[bool, int, int]:
    """Fill `chosen` with a word for each run until the candidate may be acceptable.

    A candidate is passed over once its distance must exceed the threshold, although rounding may
    have moved each column's sum by `slack`. Returns whether one passed, and the numbers of
    candidates and of words used. The words are those of the stream from `state` on.
    """
    marks = np.zeros(panels.shape[1] if may_repeat else 0, dtype=np.int8)
    high, low, used = state[0], state[1], 0
    for tries in range(1, most_tries + 1):
        run = 0
        while run < len(runs):
            high, low, word = _next_word(high, low, state)
            used += 1
            if word * runs[run, 2] >= runs[run, 3]:
                chosen[run] = word
                run += 1
        at_least = 0.0
        if may_repeat:
            _mark_picked(chosen, runs, starts, ranges, marks)
        for panel in range(len(panels)):
            total = origin[panel]
            if may_repeat:
                for unit in range(len(marks)):
                    total += marks[unit] & panels[panel, unit]
            else:
                total += _sum_distinct(chosen, runs, starts, ranges, panels[panel])
            first = np.int64(np.int32(total))
            for column_sum in (first, (total - first) >> 32):
                at_least += float(max(abs(column_sum) - slack, 0)) ** 2
            if at_least > threshold:
                break
        else:
            return True, tries, used
    return False, most_tries, used


@numba.njit(cache=True)
def insert_arms(
    listed: Ints, chosen: Ints, runs: Ints, starts: Ints, ranges: Ints, arms: Ints
) -> None:
    """Turn the list of each block's largest arm into the candidate that `chosen` stands for."""
    for run in range(len(runs)):
        word = chosen[run]
        for pick in range(runs[run, 0], runs[run, 1]):
            target = starts[pick] + _upper_product(word, ranges[pick])
            word *= ranges[pick]
            listed[starts[pick] + ranges[pick] - _ONE] = listed[target]
            listed[target] = arms[pick]
