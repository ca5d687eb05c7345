"""The inverse Cholesky factor of a matrix that gains and loses rows and columns.

For a positive definite M the factor is the lower triangular R with R'R = inverse(M). Unlike a
triangular solve, a product with R has no chain of dependent steps. R fills a corner of a square
array of zeros, whose side is a multiple of four.
"""

import math

import numpy as np

from blockreg.solver.compiling import inner
from blockreg.solver.products import add_four, dot_four


@inner
def solve(factor: np.ndarray, n: int, v: np.ndarray, out: np.ndarray) -> float:
    """Put inverse(M) @ v in `out`, and return its product with v."""
    total = 0.0
    for i in range(0, n, 4):
        rows = i, i + 1, i + 2, i + 3
        a, b, c, d = dot_four(factor, rows, v, i + 4)
        four = a, b if i + 1 < n else 0.0, c if i + 2 < n else 0.0, d if i + 3 < n else 0.0
        out[i] = out[i + 1] = out[i + 2] = out[i + 3] = 0.0
        add_four(factor, rows, four, out, i + 4)
        total += a * a + b * four[1] + c * four[2] + d * four[3]
    return total


@inner
def append(factor: np.ndarray, n: int, slopes: np.ndarray, pivot: float) -> None:
    """Border M with a column m and a corner c: slopes = inverse(M) @ m, pivot = c - m @ slopes."""
    factor[n, n] = scale = 1 / math.sqrt(pivot)
    for t in range(n):
        factor[n, t] = -scale * slopes[t]


@inner
def remove(factor: np.ndarray, n: int, position: int, carry: np.ndarray) -> None:
    """Delete a row and column of M.

    Givens rotations gather the factor's column into one row, `carry`, which is then dropped.
    """
    gathered = factor[position, position]
    for t in range(n):
        carry[t] = factor[position, t] if t < position else 0.0
    for i in range(position + 1, n):
        entry = factor[i, position]
        norm = math.sqrt(gathered * gathered + entry * entry)
        cos, sin, gathered = gathered / norm, entry / norm, norm
        for t in range(i):
            value = factor[i, t] if t < position else factor[i, t + 1]
            factor[i - 1, t] = cos * value - sin * carry[t]
            carry[t] = cos * carry[t] + sin * value
