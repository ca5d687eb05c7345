"""Ridge regression at every penalty at once.

Whatever the penalty, the solution lies in the space spanned by c, G c, G^2 c, ..., where G is the
standardised columns' cross-products and c their products with the response. Lanczos' method gives
that space a basis in which G is tridiagonal. It ends within min(N, p) steps, and at the penalties
of the grid it reaches rounding error long before: far sooner than an eigendecomposition would.
"""

import numpy as np

from blockreg.arrays import Floats
from blockreg.solver.problem import Problem

_TOLERANCE = 1e-13  # on the gradient, relative to its size at zero
_FIRST_ROOM = 24  # basis vectors, doubled when they run out


class RidgePath:
    """Every fit at every penalty of a falling, positive grid."""

    def __init__(self, problem: Problem, grid: Floats) -> None:
        most = min(problem.square.shape[1], problem.n_rows + 2)
        self._basis, self._weights, self.converged = _lanczos(problem, grid, most)
        self.path = self._weights[-1] @ self._basis[-1]
        self.scores: Floats = np.zeros((2, 1))
        if len(grid) > 1:
            self.scores = problem.score(slice(None), self._basis, self._weights)

    def coefficients(self, step: int) -> Floats:
        """(F, P): every fit's standardised coefficients at one of the penalties."""
        return (self._weights[:, step, None] @ self._basis)[:, 0]


def _lanczos(problem: Problem, grid: Floats, most: int) -> tuple[Floats, Floats, bool]:
    """Bases (F, m, P) with m <= `most`, the coefficients (F, L, m) in them, and whether they do.

    Every penalty's tridiagonal system is eliminated as it grows, and solved backwards at the end.
    A fit that has converged gets vectors of zeros while the others go on.
    """

    def dots(a: Floats, b: Floats) -> Floats:
        return np.einsum("kj,kj->k", a, b)[:, None]

    new, penalties = problem.correlation, grid / problem.response_scale[:, None]
    basis = np.empty((len(new), min(most, _FIRST_ROOM), new.shape[1]))
    first = norm = np.sqrt(dots(new, new))
    going, largest, vector = first > 0, np.zeros_like(first), np.zeros_like(new)
    weights, ratios = [np.full_like(penalties, -1.0)], [np.zeros_like(penalties)]
    for size in range(1, most + 1):
        if size > basis.shape[1]:
            basis = np.concatenate([basis, np.empty_like(basis[:, : most + 1 - size])], axis=1)
        previous, vector = vector, new / np.where(going, norm, np.inf)
        basis[:, size - 1], norm = vector, norm * going
        new = problem.correlate(problem.expand(vector))
        diagonal = dots(vector, new)
        # The last two vectors hold all but rounding error, which a second round removes.
        new -= diagonal * vector + norm * previous
        new -= ((basis[:, :size] @ new[:, :, None]).swapaxes(1, 2) @ basis[:, :size])[:, 0]
        pivots = diagonal + penalties - norm * ratios[-1]
        weights.append(-norm * weights[-1] / pivots)
        norm, largest = np.sqrt(dots(new, new)), np.maximum(largest, diagonal)
        ratios.append(norm / pivots)
        # This is the gradient's norm at the least penalty, which converges last.
        remainder = norm * np.abs(weights[-1][:, -1:])
        going = (remainder > _TOLERANCE * first) & (norm > _TOLERANCE * largest)
        if not going.any():
            break
    for t in range(size - 1, 0, -1):
        weights[t] -= ratios[t] * weights[t + 1]
    return basis[:, :size], np.stack(weights[1:], axis=2), not going.any()
