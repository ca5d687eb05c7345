"""One fit of the Lasso or the elastic net at one penalty, from a warm start.

On standardised columns Z and response y (see `problem`), it minimises

    |y - Z beta|^2 / 2 + l1 |beta|_1 + l2 |beta|^2 / 2.

Given the active columns and their signs, that is a linear system, whose factor is updated from
one penalty to the next. The cost does not grow with collinearity, as that of coordinate descent
does. A new l2 would change the whole factor, so one made for a nearby l2 preconditions conjugate
gradients. Coordinate descent is left for an elastic net with far more active columns than rows.
"""

import numpy as np

from blockreg.solver.factor import append, remove, solve
from blockreg.solver.lanes import add, clear, dot, inlined, inner, keep_small
from blockreg.solver.problem import Problem
from blockreg.solver.state import OUTGROWN, STALE, State, correlate, expand

_VIOLATION = 1e-10  # of the optimality conditions, relative to the response's norm
_ROUNDING = 1e-13
_SIGN = 1e-100  # the size of a coefficient of which only the sign is known
_DRIFT = 2.0  # how many times larger or smaller than the factor's shift l2 may be


@inlined
def slack(problem: Problem, state: State, k: int) -> float:
    """How far a gradient may be off without counting as a violation."""
    keep_small()
    size = 0.0
    for t in range(state.n_active[k]):
        size += abs(state.beta[k, state.active[k, t]])
    return _VIOLATION * np.sqrt(problem.square[k, -2]) + _ROUNDING * size


@inlined
def update_residual(problem: Problem, state: State, k: int) -> int:
    """Compute fit k's residual afresh, by `expand`."""
    keep_small()
    terms, weights, n = state.indices[0], state.vectors[0], state.n_active[k]
    for t in range(n):
        terms[t] = state.active[k, t]
        weights[t] = -state.beta[k, terms[t]]
    terms[n], weights[n] = state.beta.shape[1] - 2, 1.0
    return expand(problem, state, k, n + 1, state.residual[k])


@inlined
def _newton(factor: np.ndarray, n: int, excess: float, goal: float, vectors: np.ndarray) -> None:
    """Solve (M + excess I) move = pull, to an error of `goal` in the fitted values.

    Conjugate gradients need no product with M here, because they are preconditioned by it.
    `left` gets the equations' residual.
    """
    keep_small()
    pull, move, left = vectors[1], vectors[2], vectors[3]
    solved, direction, image = vectors[4], vectors[5], vectors[6]
    clear(left, n)
    if excess == 0:
        solve(factor, n, pull, move)
        return
    clear(move, n)
    clear(direction, n)
    clear(image, n)
    for t in range(n):
        left[t] = pull[t]
    for iteration in range(100):
        size = solve(factor, n, left, solved)
        if size <= (goal * goal if iteration else 0.0):
            return
        # Dividing the new part by `size` spares the usual rescaling of the old direction.
        add(direction, 1 / size, solved, n)
        add(image, 1 / size, left, n)
        add(image, excess / size, solved, n)
        length = 1 / dot(direction, image, n)
        add(move, length, direction, n)
        add(left, -length, image, n)


@inner
def _advance(
    factor: np.ndarray,
    n: int,
    beta: np.ndarray,
    active: np.ndarray,
    excess: float,
    goal: float,
    vectors: np.ndarray,
) -> int:
    """Minimise over n active columns, dropping each that would change sign; return how many stay.

    `pull` holds the objective's downward slopes along them, and is kept up to date. The scratch
    rows of `vectors` are named where they are used; only `pull` lasts between functions.
    """
    keep_small()
    pull, move, left = vectors[1], vectors[2], vectors[3]
    while True:
        _newton(factor, n, excess, goal, vectors)
        leaving, length = -1, 1.0
        for t in range(n):
            now = beta[active[t]]
            toward_zero = -move[t] if now > 0 else move[t]
            if abs(now) - toward_zero < _ROUNDING:
                reach = abs(now) / toward_zero if toward_zero > abs(now) else 1.0
                if reach <= length * (1 + 1e-9):  # of a tie, the later column leaves
                    leaving, length = t, reach
        for t in range(n):
            now = beta[active[t]]
            moved = now + length * move[t]
            beta[active[t]] = moved if moved * now > 0 else (_SIGN if now > 0 else -_SIGN)
            pull[t] += length * (left[t] - pull[t])
        if leaving < 0:
            return n
        beta[active[leaving]] = 0.0
        remove(factor, n, leaving, move)
        n -= 1
        for t in range(leaving, n):
            active[t], pull[t] = active[t + 1], pull[t + 1]


@inlined
def _regress(problem: Problem, state: State, k: int, j: int, n: int) -> float:
    """Regress column j on the first n active ones: return the pivot, with slopes in `vectors[2]`.

    A column that depends on them gets a tiny pivot. If it enters, the next move runs along the
    null direction until a coefficient reaches zero, which exchanges the two columns.
    """
    keep_small()
    state.indices[0, 0], state.vectors[0, 0] = j, 1.0
    expand(problem, state, k, np.int64(1), state.image)
    correlate(problem, k, state.active[k], n, state.image, state.vectors[3])
    explained = solve(state.factor[k], n, state.vectors[3], state.vectors[2])
    pivot = problem.square[k, j] + state.shift[k] - explained
    least = _ROUNDING * problem.square[k, j]
    return pivot if pivot > least else least


@inlined
def _admit(
    problem: Problem, state: State, k: int, n_candidates: int, l1: float, margin: float
) -> bool:
    """Let in the candidates that violate their condition, worst first; return whether any did.

    One that those before it would satisfy stays out, and so of identical columns the Lasso takes
    the first. With the factor full none enters, and the path's check sends the fit back.
    """
    keep_small()
    beta, candidates = state.beta[k], state.indices[1]
    pull, slopes, gradient = state.vectors[1], state.vectors[2], state.vectors[7]
    correlate(problem, k, candidates, n_candidates, state.residual[k], gradient)
    queue, count = state.vectors[8], 0
    for c in range(n_candidates):
        if abs(gradient[c]) > l1 + margin and beta[candidates[c]] == 0:
            gradient[count], queue[count] = gradient[c], candidates[c]
            count += 1
    for turn in range(count):
        worst = 0
        for c in range(count):
            if abs(gradient[c]) > abs(gradient[worst]) + margin / 2:
                worst = c
        j, n = int(queue[worst]), state.n_active[k]
        sign = 1.0 if gradient[worst] > 0 else -1.0
        own, gradient[worst] = gradient[worst] - sign * l1, 0.0
        if n == state.room:
            state.shift[k] = OUTGROWN if turn == 0 else state.shift[k]
            break
        pivot = _regress(problem, state, k, j, n)
        dependent = pivot < 1e-8 * problem.square[k, j]
        if turn and (dependent or sign * (own - dot(slopes, pull, n)) <= margin):
            continue
        append(state.factor[k], n, slopes, pivot)
        beta[j], pull[n], state.active[k, n] = sign * _SIGN, own, j
        state.n_active[k] += 1
        if dependent:
            break
    return count > 0 and state.shift[k] != OUTGROWN


@inlined
def _descend(
    problem: Problem,
    state: State,
    k: int,
    count: int,
    l1: float,
    l2: float,
    goal: float,
    limit: int,
) -> bool:
    """Coordinate descent over `count` candidates, until no gradient is off by `goal`."""
    keep_small()
    beta, residual, candidates = state.beta[k], state.residual[k], state.indices[1]
    converged = False
    for _ in range(limit):
        moved = 0.0
        for c in range(count):
            j = candidates[c]
            g = residual[j] if problem.tall else dot(problem.data[0, j], residual, len(residual))
            g = g * problem.inverse_norm[k, j] + problem.square[k, j] * beta[j]
            curvature = problem.square[k, j] + l2
            new = (g - l1 if g > 0 else g + l1) / curvature if abs(g) > l1 + _ROUNDING else 0.0
            if new != beta[j]:
                state.indices[0, 0], state.vectors[0, 0] = j, 1.0
                expand(problem, state, k, np.int64(1), state.image)
                add(residual, beta[j] - new, state.image, len(residual))
                moved += abs(new - beta[j])
                beta[j] = new
        converged = moved <= goal  # which bounds what later updates did to each gradient
        if converged:
            break
    n = 0
    for c in range(count):
        if beta[candidates[c]] != 0:
            state.active[k, n] = candidates[c]
            n += 1
    state.n_active[k] = n
    return converged


@inlined
def minimise(
    problem: Problem,
    state: State,
    k: int,
    l1: float,
    l2: float,
    screen: float,
    tolerance: float,
    limit: int,
) -> tuple[bool, int]:
    """Solve fit k on the active columns and those whose gradient exceeds `screen`.

    Needs a current residual and gradient. Returns whether `limit` iterations were enough, and
    the number of terms that `update_residual` left.
    """
    keep_small()
    beta, active, factor = state.beta[k], state.active[k], state.factor[k]
    gradient, inverse_norm, candidates = (
        state.gradient[k],
        problem.inverse_norm[k],
        state.indices[1],
    )
    goal = tolerance * np.sqrt(problem.square[k, -2])
    count = np.int64(0)  # numba would compile each callee again for a literal
    for j in range(np.uint64(len(beta) - 2)):
        candidates[np.uint64(count)] = j
        count += (abs(gradient[j]) * inverse_norm[j] > screen) & (beta[j] == 0)

    outgrown = state.shift[k] == OUTGROWN
    if not outgrown and (
        state.shift[k] == STALE or not l2 / _DRIFT <= state.shift[k] <= l2 * _DRIFT
    ):
        state.shift[k] = l2 / _DRIFT  # the penalties to come are smaller
        for t in range(state.n_active[k]):
            append(factor, t, state.vectors[2], _regress(problem, state, k, active[t], t))
    for t in range(state.n_active[k]):
        j = candidates[count + t] = active[t]
        state.vectors[1, t] = (
            gradient[j] * inverse_norm[j] - l2 * beta[j] - (l1 if beta[j] > 0 else -l1)
        )
    solved, n_terms = False, 0
    for iteration in range(limit):
        n = state.n_active[k]
        if outgrown:
            solved = _descend(problem, state, k, count + n, l1, l2, 100 * goal, limit)
        else:
            excess = l2 - state.shift[k]
            state.n_active[k] = _advance(factor, n, beta, active, excess, goal, state.vectors)
        n_terms = update_residual(problem, state, k)
        if outgrown or iteration == limit - 1:
            break
        solved = not _admit(problem, state, k, count, l1, slack(problem, state, k) + goal)
        if solved:
            break
    return solved, n_terms
