"""The compiled loops of `draws.Sampler`, whose module states the algorithm.

Importing this module loads numba. There is no fastmath here: it would let the compiler reorder
sums, differently on each processor. Indices are unsigned, which spares a test for negative ones.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from blockreg.arrays import Ints

#: Two columns of loadings, as real and imaginary parts: one instruction adds both.
Panel = NDArray[np.complex128]

_MOST_PER_WORD = np.uint64(2**56)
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


@intrinsic
def _upper_product(typing_context: Any, left: Any, right: Any) -> Any:
    """The upper 64 bits of the product of two words: one instruction, which numba lacks."""

    def generate(context: Any, builder: Any, signature: Any, words: Any) -> Any:
        narrow = words[0].type
        wide = type(narrow)(128)
        product = builder.mul(builder.zext(words[0], wide), builder.zext(words[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), narrow)

    return numba.uint64(numba.uint64, numba.uint64), generate


@numba.njit(cache=True, inline="always")
def _sum_distinct(targets: Ints, panel: Panel) -> complex:
    """The sum of a panel over a candidate's picked units, when no block has two picks."""
    total = 0j
    for target in targets:
        total += panel[target]
    return total


@numba.njit(cache=True, inline="always")
def _sum_picked(targets: Ints, places: Ints, panel: Panel, marks: Ints, mark: int) -> complex:
    """The sum of a panel over the units that a candidate puts outside the largest arm.

    A target that is outside it already hands its arm on to the pick's own place (Floyd's sampling).
    Each call has a new `mark` for such units, so `marks` needs no clearing.
    """
    total = 0j
    for pick in range(len(targets)):
        target, place = targets[pick], places[pick]
        found = marks[target]
        marks[place], marks[target] = found, mark
        total += panel[place if found == mark else target]
    return total


@numba.njit(cache=True, nogil=True)
def search(
    words: Ints,
    run: int,
    targets: Ints,
    runs: Ints,
    starts: Ints,
    ranges: Ints,
    panels: Panel,
    origin: Panel,
    threshold: float,
) -> tuple[int, int, int]:
    """Fill `targets` with candidates until one is acceptable or the words run out.

    Returns the number of words used (0 if they ran out), the number of candidates completed, and
    the run at which the next call resumes.
    """
    places, marks = np.empty_like(targets), np.zeros(starts[-1] + ranges[-1], dtype=np.int32)
    may_repeat = False
    for pick in range(len(targets)):
        places[pick] = starts[pick] + ranges[pick] - _ONE
        may_repeat |= pick > 0 and starts[pick] == starts[pick - 1]

    tries = mark = 0
    for used in range(len(words)):
        word = words[used]
        if word * runs[run, 2] < runs[run, 3]:
            continue
        for position in range(runs[run, 0], runs[run, 1]):
            size = ranges[position]
            targets[position] = starts[position] + _upper_product(word, size)
            word *= size
        run += 1
        if run == len(runs):
            run, tries = 0, tries + 1
            distance = 0.0
            for panel in range(len(panels)):
                mark += 1
                if may_repeat:
                    total = _sum_picked(targets, places, panels[panel], marks, mark)
                else:
                    total = _sum_distinct(targets, panels[panel])
                total += origin[panel]
                distance += total.real * total.real + total.imag * total.imag
                if distance > threshold:
                    break
            else:
                return used + 1, tries, 0
    return 0, tries, run


@numba.njit(cache=True)
def insert_arms(listed: Ints, targets: Ints, places: Ints, arms: Ints) -> None:
    """Turn the list of each block's largest arm into the candidate that `targets` stands for."""
    for pick in range(len(targets)):
        listed[places[pick]] = listed[targets[pick]]
        listed[targets[pick]] = arms[pick]
