"""Compiled products with one fit's standardised columns, taken four at a time."""

from typing import NamedTuple

import numpy as np

from blockreg.solver.compiling import inner

_Rows = tuple[int, int, int, int]
_Four = tuple[float, float, float, float]


class Columns(NamedTuple):
    """One fit's part of a `Problem`, which leaves out the rows from `first` up to `last`."""

    tall: bool
    first: int
    last: int
    data: np.ndarray
    base: np.ndarray
    loadings: np.ndarray
    inverse_norm: np.ndarray


@inner
def dot_four(matrix: np.ndarray, rows: _Rows, v: np.ndarray, n: int) -> _Four:
    """The products of v with four rows, over their first n values."""
    a = b = c = d = 0.0
    r, s, t, u = rows
    for i in range(n):
        value = v[i]
        a += matrix[r, i] * value
        b += matrix[s, i] * value
        c += matrix[t, i] * value
        d += matrix[u, i] * value
    return a, b, c, d


@inner
def add_four(matrix: np.ndarray, rows: _Rows, weights: _Four, out: np.ndarray, n: int) -> None:
    """Add multiples of four rows to the first n values of `out`."""
    a, b, c, d = weights
    r, s, t, u = rows
    for i in range(n):
        out[i] += a * matrix[r, i] + b * matrix[s, i] + c * matrix[t, i] + d * matrix[u, i]


@inner
def expand(
    columns: Columns, terms: np.ndarray, weights: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Put a combination of standardised columns in `out`, as `Problem.expand` does.

    The first `count` of `terms` and `weights` give it. Both are then used as scratch.
    """
    tall, first, last, data, base, loadings, inverse_norm = columns
    for b in range(len(base) + 3):
        terms[count + b], weights[count + b] = base[b] if b < len(base) else terms[0], 0.0
    for t in range(count):
        weights[t] *= inverse_norm[terms[t]]
        for b in range(len(base)):
            weights[count + b] -= weights[t] * loadings[terms[t], b]
    for i in range(len(out)):
        out[i] = 0.0
    for t in range(0, count + len(base), 4):
        rows = terms[t], terms[t + 1], terms[t + 2], terms[t + 3]
        four = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
        add_four(data, rows, four, out, len(out))
    for i in range(0 if tall else last - first):
        out[first + i] = 0.0


@inner
def correlate(
    columns: Columns, which: np.ndarray, count: int, v: np.ndarray, out: np.ndarray
) -> None:
    """The products of `count` standardised columns with a vector made by `expand`.

    Three more of `which` must be columns, and three more of `out` are overwritten.
    """
    tall, _, _, data, _, _, inverse_norm = columns
    for t in range(0, count, 4):
        p, q, r, s = which[t], which[t + 1], which[t + 2], which[t + 3]
        a, b, c, d = (v[p], v[q], v[r], v[s]) if tall else dot_four(data, (p, q, r, s), v, len(v))
        out[t], out[t + 1] = a * inverse_norm[p], b * inverse_norm[q]
        out[t + 2], out[t + 3] = c * inverse_norm[r], d * inverse_norm[s]
