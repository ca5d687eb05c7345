"""The compiled path of the Lasso and the elastic net.

On standardised columns Z and response y (see `problem`), each fit minimises

    |y - Z beta|^2 / 2 + l1 |beta|_1 + l2 |beta|^2 / 2.

The Lasso is solved exactly by an active-set method, whose Cholesky factor is updated from one
penalty to the next. Its cost does not grow with collinearity, as that of coordinate descent does.
A ridge term changes the whole factor at each penalty but also conditions the problem, so the
elastic net tries coordinate descent first and turns to the exact method where that is slow.

All kernels share this file because numba's cache notices changes only in a function's own file.
They use plain loops and leave allocation to the caller, which keeps compilation short.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, uint64

from blockreg.solver.problem import Problem

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_inner = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)

_VIOLATION = 1e-10  # of the optimality conditions, relative to the response's norm
_ROUNDING = 1e-13


class State(NamedTuple):
    """Where each fit stands, and scratch space. M is N, or P for a tall problem."""

    beta: np.ndarray  # (F, P)
    gradient: np.ndarray  # (F, P): the unscaled columns' products with the residual
    residual: np.ndarray  # (F, M): zero on the rows left out. Tall: the same array as `gradient`
    active: np.ndarray  # (F, P): the columns in use, in the factor's order
    n_active: np.ndarray  # (F,)
    factor: np.ndarray  # (F or 1, .): the rows of the lower Cholesky factor, end to end
    candidates: np.ndarray  # (P,): the columns that pass the screen
    terms: np.ndarray  # (2 P,): the latest linear combination of columns ...
    weights: np.ndarray  # (2 P,): ... and its weights
    vectors: np.ndarray  # (4, P)
    image: np.ndarray  # (M,)
    images: np.ndarray  # (P or 0, M): the candidates' standardised columns, for coordinate descent
    errors: np.ndarray  # (N,): out-of-fold residuals
    losses: np.ndarray  # (G,): each group's sum of their squares
    pending: np.ndarray  # (F,)


def start(problem: Problem, lasso: bool) -> State:
    """The state in which nothing is selected."""
    n_fits, width = problem.inverse_norm.shape
    length = problem.data.shape[2]
    # A Lasso never needs more columns than rows. Pages of the factor that go unused cost nothing.
    room = min(width, length + 2 if lasso else max(2 * length, 1000))
    gradient = np.zeros((n_fits, width))
    np.divide(problem.correlation, problem.inverse_norm, gradient, where=problem.inverse_norm > 0)
    return State(
        np.zeros((n_fits, width)),
        gradient,
        gradient if problem.tall else np.empty((n_fits, length)),
        np.empty((n_fits, width), np.int64),
        np.zeros(n_fits, np.int64),
        np.empty((n_fits if lasso else 1, room * (room + 1) // 2)),
        np.empty(width, np.int64),
        np.empty(2 * width, np.int64),
        np.empty(2 * width),
        np.empty((4, width)),
        np.empty(length),
        np.empty((0 if lasso else width, length)),
        np.empty(length),
        np.zeros(len(problem.groups) - 1),
        np.empty(n_fits, np.bool_),
    )


# Unsigned indices spare numba its test for negative ones, which would stop vectorisation.
@_inner
def _dot(a: np.ndarray, b: np.ndarray, n: int) -> float:
    total = 0.0
    for i in range(uint64(n)):
        total += a[i] * b[i]
    return total


@_inner
def _add(out: np.ndarray, weight: float, a: np.ndarray, n: int) -> None:
    for i in range(uint64(n)):
        out[i] += weight * a[i]


@_inner
def _combine(problem: Problem, state: State, k: int, j: int, out: np.ndarray) -> int:
    """Put fit k's standardised column j in `out`; for the response, its residual.

    For a tall problem `out` gets that vector's products with the columns. Returns the number of
    terms in the combination.
    """
    terms, weights = state.terms, state.weights
    is_response = j == state.beta.shape[1] - 2
    terms[0], weights[0] = j, problem.inverse_norm[k, j]
    count = 1 + state.n_active[k] * is_response
    for t in range(1, count):
        i = state.active[k, t - 1]
        terms[t], weights[t] = i, -state.beta[k, i] * problem.inverse_norm[k, i]
    for b in range(len(problem.base)):
        total = 0.0
        for t in range(count):
            total -= weights[t] * problem.loadings[k, terms[t], b]
        terms[count + b], weights[count + b] = problem.base[b], total
    count += len(problem.base)

    data, n = problem.data[k * problem.tall], len(out)
    for i in range(uint64(n)):
        out[i] = 0.0
    for t in range(0, count - 3, 4):
        a, b, c, d = data[terms[t]], data[terms[t + 1]], data[terms[t + 2]], data[terms[t + 3]]
        wa, wb, wc, wd = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
        for i in range(uint64(n)):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    for t in range(count - count % 4, count):
        _add(out, weights[t], data[terms[t]], n)
    if not problem.tall:
        for i in range(problem.bounds[k], problem.bounds[k + 1]):
            state.errors[i], out[i] = out[i], 0.0
    return count


@_inner
def _forward(factor: np.ndarray, v: np.ndarray, n: int) -> None:
    """Solve L x = v in place."""
    for i in range(n):
        row = factor[i * (i + 1) // 2 :]
        v[i] = (v[i] - _dot(row, v, i)) / row[i]


@_inner
def _remove(factor: np.ndarray, position: int, n: int, cos: np.ndarray, sin: np.ndarray) -> None:
    """Delete a row and column from L L' by Givens rotations."""
    for i in range(position, n - 1):
        new, old = factor[i * (i + 1) // 2 :], factor[(i + 1) * (i + 2) // 2 :]
        for c in range(uint64(position)):
            new[c] = old[c]
        carry = old[position]
        for c in range(position, i):
            new[c] = cos[c] * carry + sin[c] * old[c + 1]
            carry = cos[c] * old[c + 1] - sin[c] * carry
        norm = np.sqrt(carry * carry + old[i + 1] * old[i + 1])
        cos[i], sin[i] = carry / norm, old[i + 1] / norm
        new[i] = norm


@_inner
def _extend(
    problem: Problem, state: State, k: int, factor: np.ndarray, position: int, l2: float
) -> None:
    """Add the factor's row for the active column at `position`.

    A column that depends on the others gets a tiny pivot. The next step then runs along the null
    direction until a coefficient reaches zero, which exchanges the two columns.
    """
    j, image = state.active[k, position], state.image
    row = factor[position * (position + 1) // 2 :]
    _combine(problem, state, k, j, image)
    for t in range(position):
        i = state.active[k, t]
        product = image[i] if problem.tall else _dot(problem.data[0, i], image, len(image))
        row[t] = product * problem.inverse_norm[k, i]
    _forward(factor, row, position)
    pivot = problem.square[k, j] + l2 - _dot(row, row, position)
    least = _ROUNDING * problem.square[k, j]
    row[position] = np.sqrt(pivot if pivot > least else least)


@_inner
def _step(problem: Problem, state: State, k: int, factor: np.ndarray, l1: float) -> None:
    """Minimise over the active columns, dropping each whose coefficient would change sign."""
    beta, active, target = state.beta[k], state.active[k], state.vectors[0]
    while True:
        n = state.n_active[k]
        for t in range(n):
            j = active[t]
            target[t] = problem.correlation[k, j] - (l1 if beta[j] > 0 else -l1)
        _forward(factor, target, n)
        for t in range(n - 1, -1, -1):
            row = factor[t * (t + 1) // 2 :]
            target[t] /= row[t]
            _add(target, -target[t], row, t)
        leaving, length = -1, 2.0
        for t in range(n):
            now = beta[active[t]]
            ahead = target[t] if now > 0 else -target[t]
            if ahead < _ROUNDING:
                reach = abs(now) / (abs(now) - ahead) if ahead < 0 else 1.0
                if reach < length * (1 + 1e-9):
                    leaving, length = t, reach
        if leaving < 0:
            for t in range(n):
                beta[active[t]] = target[t]
            return
        for t in range(n):
            now = beta[active[t]]
            moved = now + length * (target[t] - now)
            beta[active[t]] = moved if moved * now > 0 else (1e-100 if now > 0 else -1e-100)
        beta[active[leaving]] = 0.0
        _remove(factor, leaving, n, state.vectors[1], state.vectors[2])
        for t in range(leaving, n - 1):
            active[t] = active[t + 1]
        state.n_active[k] = n - 1


@_inner
def _slack(problem: Problem, state: State, k: int) -> float:
    """How far past l1 a gradient may lie without counting as a violation."""
    size = 0.0
    for t in range(state.n_active[k]):
        size += abs(state.beta[k, state.active[k, t]])
    return _VIOLATION * np.sqrt(abs(problem.square[k, -2])) + _ROUNDING * size


@_inner
def _solve_exactly(
    problem: Problem, state: State, k: int, n_candidates: int, l1: float, l2: float, limit: int
) -> bool:
    """Let in the worst violator among the candidates until none is left. Ties go to the first."""
    beta, residual = state.beta[k], state.residual[k]
    lasso = len(state.images) == 0
    factor = state.factor[k * lasso]
    factored = state.n_active[k] * lasso
    for _ in range(limit):
        n = state.n_active[k]
        if n * (n + 1) // 2 > len(factor):
            return False
        for position in range(factored, n):
            _extend(problem, state, k, factor, position, l2)
        _step(problem, state, k, factor, l1)
        factored = state.n_active[k]
        _combine(problem, state, k, len(beta) - 2, residual)
        slack = _slack(problem, state, k)
        entering, worst = -1, l1
        for c in range(n_candidates):
            j = state.candidates[c]
            if beta[j] == 0:
                g = (
                    residual[j]
                    if problem.tall
                    else _dot(problem.data[0, j], residual, len(residual))
                )
                g *= problem.inverse_norm[k, j]
                if abs(g) > abs(worst) + slack:
                    entering, worst = j, g
        if entering < 0:
            return True
        if (factored + 1) * (factored + 2) // 2 > len(factor):
            return False
        beta[entering] = 1e-100 if worst > 0 else -1e-100  # only its sign matters
        state.active[k, factored] = entering
        state.n_active[k] += 1
    return False


@_inner
def _descend(
    problem: Problem,
    state: State,
    k: int,
    n_candidates: int,
    l1: float,
    l2: float,
    tolerance: float,
    limit: int,
) -> bool:
    """Coordinate descent over the candidates, until no gradient is off by `tolerance`."""
    beta, residual, images = state.beta[k], state.residual[k], state.images
    n = len(residual)
    for c in range(n_candidates):
        _combine(problem, state, k, state.candidates[c], images[c])
    _combine(problem, state, k, len(beta) - 2, residual)
    slack = _slack(problem, state, k)
    tolerance *= np.sqrt(abs(problem.square[k, -2]))
    everything, converged = True, False
    for _ in range(limit):
        largest = 0.0
        for c in range(n_candidates):
            j = state.candidates[c]
            if beta[j] == 0 and not everything:
                continue
            if problem.tall:
                g = residual[j] * problem.inverse_norm[k, j]
            else:
                g = _dot(images[c], residual, n)
            g += problem.square[k, j] * beta[j]
            curvature = problem.square[k, j] + l2
            new = (g - l1 if g > 0 else g + l1) / curvature if abs(g) > l1 + slack / 2 else 0.0
            if new != beta[j]:
                _add(residual, beta[j] - new, images[c], n)
                change = abs(new - beta[j]) * curvature
                largest = change if change > largest else largest
                beta[j] = new
        converged = everything and largest < tolerance
        if converged:
            break
        everything = largest < tolerance
    count = 0
    for c in range(n_candidates):
        if beta[state.candidates[c]] != 0:
            state.active[k, count] = state.candidates[c]
            count += 1
    state.n_active[k] = count
    return converged


@_inner
def _solve(
    problem: Problem,
    state: State,
    k: int,
    l1: float,
    l2: float,
    screen: float,
    tolerance: float,
    limit: int,
) -> bool:
    """Solve fit k on the columns whose gradient reaches `screen`, and record its losses."""
    beta, p = state.beta[k], state.beta.shape[1] - 2
    count = 0
    for j in range(p):
        if abs(state.gradient[k, j]) * problem.inverse_norm[k, j] > screen or beta[j] != 0:
            state.candidates[count] = j
            count += 1
    solved = False
    if len(state.images):
        fits = count * (count + 1) // 2 <= state.factor.shape[1]
        sweeps = 20 + count if fits and limit > 20 + count else limit
        solved = _descend(problem, state, k, count, l1, l2, tolerance, sweeps)
    if not solved:
        solved = _solve_exactly(problem, state, k, count, l1, l2, limit)
    n_terms = 0
    if problem.tall or len(state.images) or not solved:
        n_terms = _combine(problem, state, k, p, state.residual[k])

    unit = 1 / problem.inverse_norm[k, p]
    if not problem.tall:
        for i in range(problem.bounds[k], problem.bounds[k + 1]):
            state.errors[i] *= unit
    elif k < len(state.losses):
        loss = 0.0
        for s in range(n_terms):
            row, total = problem.fold_moments[k, state.terms[s]], 0.0
            for t in range(n_terms):
                total += row[uint64(state.terms[t])] * state.weights[t]
            loss += total * state.weights[s]
        state.losses[k] = abs(loss) * unit * unit
    return solved


@_inner
def _violated(problem: Problem, state: State, k: int, l1: float) -> bool:
    """Whether any column outside fit k should be in it."""
    bound = l1 + 2 * _slack(problem, state, k)
    gradient, inverse_norm, beta = state.gradient[k], problem.inverse_norm[k], state.beta[k]
    count = 0
    for j in range(uint64(len(beta) - 2)):
        count += (abs(gradient[j]) * inverse_norm[j] > bound) & (beta[j] == 0)
    return count > 0


@_inner
def _score(problem: Problem, state: State) -> tuple[float, float]:
    """The cross-validation error and its standard error."""
    groups, losses = problem.groups, state.losses
    mean = variance = 0.0
    for g in range(len(losses)):
        if not problem.tall:
            errors = state.errors[groups[g] :]
            losses[g] = _dot(errors, errors, groups[g + 1] - groups[g])
        mean += losses[g] / groups[-1]
    for g in range(len(losses)):
        size = groups[g + 1] - groups[g]
        deviation = losses[g] / size - mean
        variance += size * deviation * deviation / groups[-1]
    return mean, np.sqrt(variance / (len(losses) - 1))


@njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)
def follow_path(
    problem: Problem,
    state: State,
    penalties: np.ndarray,
    l1_ratio: float,
    tolerance: float,
    limit: int,
    patience: int,
    rise: float,
    path: np.ndarray,
    scores: np.ndarray,
) -> tuple[int, bool]:
    """Take all fits through the penalties together; return how many, and whether all converged.

    Fills `path` with the last fit's coefficients and `scores` with the cross-validation error and
    its standard error. Stops once the least error is `patience` steps behind and `rise` of its
    standard errors below. `limit` bounds the iterations of one fit at one penalty.
    """
    n_fits, width = state.beta.shape
    converged, best = True, 0
    for step in range(len(penalties)):
        penalty = penalties[step]
        # The sequential strong rule of Tibshirani et al. (2012).
        screen = 2 * penalty - penalties[step - 1] if step else penalty
        screen = screen if screen > 0 else 0.0
        for k in range(n_fits):
            state.pending[k] = True
        for attempt in range(limit + 1):
            working = False
            for k in range(n_fits):
                unit = 1 / problem.response_scale[k]
                l1, l2 = penalty * l1_ratio * unit, penalty * (1 - l1_ratio) * unit
                if state.pending[k] and attempt:
                    state.pending[k] = _violated(problem, state, k, l1)
                if state.pending[k]:
                    working = True
                    bar = screen * l1_ratio * unit
                    solved = _solve(problem, state, k, l1, l2, bar, tolerance, limit)
                    if not solved or attempt == limit:
                        converged = state.pending[k] = False
            if not working:
                break
            if not problem.tall:
                np.dot(state.residual, problem.data[0].T, state.gradient)
        for j in range(width):
            path[step, j] = state.beta[-1, j]
        scores[0, step], scores[1, step] = _score(problem, state)
        if scores[0, step] < scores[0, best]:
            best = step
        if step - best >= patience and scores[0, step] > scores[0, best] + rise * scores[1, best]:
            return step + 1, converged
    return len(penalties), converged
