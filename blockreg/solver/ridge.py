"""Ridge regression at every penalty at once.

Whatever the penalty, the solution lies in the space spanned by c, G c, G^2 c, ..., where G is the
standardised columns' cross-products and c their products with the response. Lanczos' method gives
that space a basis in which G is tridiagonal. It ends within min(N, p) steps, and at the penalties
of the grid it reaches rounding error long before: far sooner than an eigendecomposition would.
"""

import numpy as np

from blockreg.solver.compiling import cached
from blockreg.solver.lanes import add, clear, dot, inlined
from blockreg.solver.problem import Problem, aligned, padded
from blockreg.solver.state import State, correlate, expand, start

_TOLERANCE = 1e-13  # on the gradient, relative to its size at zero
_FIRST_ROOM = 64  # basis vectors; a fit that needs more starts again


class RidgePath:
    """Every fit at every penalty of a falling, positive grid."""

    def __init__(self, problem: Problem, grid: np.ndarray) -> None:
        n_fits, width = problem.inverse_norm.shape
        state, most = start(problem, 0), min(width - 2, problem.n_rows) + 2
        room = min(most, _FIRST_ROOM)
        # For each fit, the basis and each penalty's coefficients in it.
        self._fits: list[tuple[np.ndarray, np.ndarray]] = []
        self.converged = True
        basis, work = aligned(room, padded(width), np.empty), np.empty((2, room, len(grid)))
        while (k := len(self._fits)) < n_fits:
            size, converged = _lanczos(problem, state, k, grid, basis, work)
            if converged or room == most:
                self._fits.append((work[0, :size].T.copy(), basis[:size, :width].copy()))
                self.converged &= converged
            else:
                room = min(most, 4 * room)
                basis, work = aligned(room, padded(width), np.empty), np.empty((2, room, len(grid)))
        self.path = np.matmul(*self._fits[-1])
        self.scores = self._score(problem) if len(grid) > 1 else np.zeros((2, 1))

    def coefficients(self, step: int) -> np.ndarray:
        """(F, P): every fit's standardised coefficients at one of the penalties."""
        return np.array([weights[step] @ basis for weights, basis in self._fits])

    def _score(self, problem: Problem) -> np.ndarray:
        """The cross-validation error and its standard error."""
        parts, width = [], self.path.shape[1]
        for k, (weights, basis) in enumerate(self._fits[:-1]):
            # The response and the basis, as combinations of the unscaled columns.
            terms = np.empty((len(basis) + 1, width))
            np.multiply(basis, problem.inverse_norm[k] / problem.inverse_norm[k, -2], terms[:-1])
            terms[-1], terms[-1, -2] = 0.0, 1.0
            terms[:, problem.base] = -terms @ problem.loadings[k]
            if problem.tall:
                residuals = terms[-1] - weights @ terms[:-1]
                images = residuals @ problem.fold_moments[k, :, :width]
                parts.append(np.abs(np.einsum("lj,lj->l", images, residuals))[:, None])
            else:
                held = terms @ problem.data[0, :, problem.bounds[k] : problem.bounds[k + 1]]
                parts.append((held[-1] - weights @ held[:-1]) ** 2)
        losses = np.hstack(parts)
        if not problem.tall:
            losses = np.add.reduceat(losses, problem.groups[:-1], axis=1)
        sizes, n = np.diff(problem.groups), problem.groups[-1]
        mean = losses.sum(axis=1) / n
        variance = (losses / sizes - mean[:, None]) ** 2 @ sizes / n
        return np.array([mean, np.sqrt(variance / (len(sizes) - 1))])


@inlined
def _multiply(problem: Problem, state: State, k: int, v: np.ndarray, out: np.ndarray) -> None:
    """out = G v."""
    p, every = state.beta.shape[1] - 2, state.indices[1]
    for j in range(p):
        every[j] = state.indices[0, j] = j
        state.vectors[0, j] = v[j]
    expand(problem, state, k, p, state.image)
    correlate(problem, k, every, p, state.image, out)
    out[p] = out[p + 1] = out[p + 2] = 0.0


@cached
def _lanczos(
    problem: Problem,
    state: State,
    k: int,
    penalties: np.ndarray,
    basis: np.ndarray,
    work: np.ndarray,
) -> tuple[int, bool]:
    """Fill fit k's `basis`, and `work[0]` with the coefficients in it; return its size and success.

    Every penalty's tridiagonal system is eliminated as it grows, and solved backwards at the end.
    """
    p, new = state.beta.shape[1] - 2, state.vectors[1]
    weights, ratios = work[0], work[1]
    unit = 1 / problem.response_scale[k]
    for j in range(p):
        new[j] = problem.correlation[k, j]
    first = norm = remainder = np.sqrt(dot(new, new, p))
    size, largest = 0, 0.0
    # `remainder` is the gradient's norm at the least penalty, which converges last.
    while remainder > _TOLERANCE * first and norm > _TOLERANCE * largest:
        if size == len(basis):
            break
        clear(basis[size], basis.shape[1])
        add(basis[size], 1 / norm, new, p)
        _multiply(problem, state, k, basis[size], new)
        diagonal = dot(basis[size], new, p)
        largest = diagonal if diagonal > largest else largest
        # The last two vectors hold all but rounding error, which a second round removes.
        for t in range(size - 1 if size else 0, size + 1):
            add(new, -dot(basis[t], new, p), basis[t], p)
        for t in range(size + 1):
            add(new, -dot(basis[t], new, p), basis[t], p)
        after = np.sqrt(dot(new, new, p))
        for i in range(np.uint64(len(penalties))):
            pivot = diagonal + penalties[i] * unit - (norm * ratios[size - 1, i] if size else 0.0)
            weights[size, i] = (-norm * weights[size - 1, i] if size else first) / pivot
            ratios[size, i] = after / pivot
        norm, remainder = after, after * abs(weights[size, -1])
        size += 1
    for t in range(size - 2, -1, -1):
        for i in range(np.uint64(len(penalties))):
            weights[t, i] -= ratios[t, i] * weights[t + 1, i]
    return size, remainder <= _TOLERANCE * first or norm <= _TOLERANCE * largest
