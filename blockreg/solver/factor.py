"""The inverse Cholesky factor of a matrix that gains and loses rows and columns.

For a positive definite M the factor is the lower triangular R with R'R = inverse(M). Unlike a
triangular solve, a product with R has no chain of dependent steps. The rows lie end to end in one
array, each padded with zeros to whole lanes.
"""

import numpy as np

from blockreg.solver.lanes import add_four, clear, dot_four, inlined, inner
from blockreg.solver.problem import LANE


def factor_size(n: int) -> int:
    """The length of an array that holds a factor of n rows."""
    lanes = -(-n // LANE)
    return LANE * LANE * lanes * (lanes + 1) // 2


@inlined
def _offset(i: int) -> int:
    lanes = i // LANE
    return (lanes + 1) * LANE * (lanes * (LANE // 2) + i % LANE)


@inner
def solve(factor: np.ndarray, n: int, v: np.ndarray, out: np.ndarray) -> float:
    """Put inverse(M) @ v in `out`, padded with zeros, and return its product with v."""
    clear(out, n)
    total = 0.0
    for i in range(0, n, 4):
        first, length = _offset(i), (i // LANE + 1) * LANE
        second, third, fourth = i + 1 < n, i + 2 < n, i + 3 < n
        rows = (
            first,
            first + length * second,
            first + 2 * length * third,
            first + 3 * length * fourth,
        )
        a, b, c, d = dot_four(factor, rows, v, length)
        b, c, d = b * second, c * third, d * fourth
        add_four(factor, rows, (a, b, c, d), out, length)
        total += a * a + b * b + c * c + d * d
    return total


@inlined
def append(factor: np.ndarray, n: int, slopes: np.ndarray, pivot: float) -> None:
    """Border M with a column m and a corner c: slopes = inverse(M) @ m, pivot = c - m @ slopes."""
    row, scale = factor[_offset(n) :], 1 / np.sqrt(pivot)
    clear(row, n + 1)
    for t in range(n):
        row[t] = -scale * slopes[t]
    row[n] = scale


@inner
def remove(factor: np.ndarray, n: int, position: int, carry: np.ndarray) -> None:
    """Delete a row and column of M.

    Givens rotations gather the factor's column into one row, `carry`, which is then dropped.
    """
    clear(carry, n)
    row = factor[_offset(position) :]
    for t in range(position):
        carry[t] = row[t]
    gathered = row[position]
    # Unsigned indices spare numba its test for negative ones, which would stop vectorisation.
    for i in range(position + 1, n):
        new, old = factor[_offset(i - 1) :], factor[_offset(i) :]
        norm = np.sqrt(gathered * gathered + old[position] * old[position])
        cos, sin = gathered / norm, old[position] / norm
        gathered = norm
        for c in range(np.uint64(i)):
            value = old[c + np.uint64(c >= np.uint64(position))]
            new[c] = cos * value - sin * carry[c]
            carry[c] = cos * carry[c] + sin * value
