"""One fit of the Lasso or the elastic net, taken from each penalty to the next.

On standardised columns Z and response y (see `problem`), it minimises

    |y - Z beta|^2 / 2 + l1 |beta|_1 + l2 |beta|^2 / 2.

Given the active columns and their signs, that is a linear system, whose factor is updated from
one penalty to the next. The cost does not grow with collinearity, as that of coordinate descent
does. A new l2 would change the whole factor, so one made for a nearby l2 preconditions conjugate
gradients.
"""

import math
from typing import NamedTuple

import numpy as np

from blockreg.solver.compiling import Cached, inner
from blockreg.solver.factor import append, remove, solve
from blockreg.solver.products import Columns, correlate, expand

_VIOLATION = 1e-10  # of the optimality conditions, relative to the response's norm
_ROUNDING = 1e-13
_SIGN = 1e-100  # the size of a coefficient of which only the sign is known
_DRIFT = 2.0  # how many times larger or smaller than the factor's shift l2 may be
_MAX_REPAIRS = 50  # of rounding error in the active columns' equations, at one penalty

#: The shift of a factor that must be rebuilt.
STALE = -1.0
#: Why `follow` returned: the penalties are done, it wants a new screen, or its factor is full.
DONE, SCREEN, FULL = range(3)


class State(NamedTuple):
    """Where one fit stands. M is the length of a row of `Problem.data`; W leaves room past P."""

    factor: np.ndarray  # of the active columns' cross-products, plus a shift times I
    indices: np.ndarray  # (3, W): the active columns in the factor's order, and scratch
    vectors: np.ndarray  # (9, W): coefficients, `Problem.square`, `pull`, and scratch
    images: np.ndarray  # (3, M): the residual, the residual that was screened, and scratch
    bounds: np.ndarray  # (P,): on the gradients' sizes at the residual that was screened


@inner
def _newton(factor: np.ndarray, n: int, excess: float, goal: float, vectors: np.ndarray) -> None:
    """Solve (M + excess I) move = pull, to an error of `goal` in the fitted values.

    Conjugate gradients need no product with M here, because they are preconditioned by it.
    `left` gets the equations' residual.
    """
    pull, move, left, solved, direction, image = 2, 3, 4, 5, 6, 7
    for t in range(n):
        vectors[left, t] = vectors[pull, t]
        vectors[move, t] = vectors[direction, t] = vectors[image, t] = 0.0
    for iteration in range(100):
        size = solve(factor, n, vectors[left], vectors[solved])
        if size <= (goal * goal if iteration else 0.0):
            return
        # Dividing the new part by `size` spares the usual rescaling of the old direction.
        curvature = 0.0
        for t in range(n):
            vectors[direction, t] += vectors[solved, t] / size
            vectors[image, t] += (vectors[left, t] + excess * vectors[solved, t]) / size
            curvature += vectors[direction, t] * vectors[image, t]
        for t in range(n):
            vectors[move, t] += vectors[direction, t] / curvature
            vectors[left, t] -= vectors[image, t] / curvature


@inner
def _advance(
    factor: np.ndarray, n: int, active: np.ndarray, excess: float | None, goal: float, vectors: np.ndarray
) -> int:
    """Minimise over n active columns, dropping each that would change sign; return how many stay.

    `pull` holds the objective's downward slopes along them, and is kept up to date.
    """
    beta, pull, move = vectors[0], vectors[2], vectors[3]
    while True:
        if excess is None:
            solve(factor, n, pull, move)
        else:
            _newton(factor, n, excess, goal, vectors)
        leaving, length = n, 1.0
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
            pull[t] += length * ((0.0 if excess is None else vectors[4, t]) - pull[t])
        if leaving == n:
            return n
        beta[active[leaving]] = 0.0
        remove(factor, n, leaving, move)
        n -= 1
        for t in range(leaving, n):
            active[t], pull[t] = active[t + 1], pull[t + 1]


@inner
def _regress(columns: Columns, state: State, j: int, n: int, shift: float) -> float:
    """Regress column j on the first n active ones: return the pivot, with slopes in `vectors[3]`.

    A column that depends on them gets a tiny pivot. If it enters, the next move runs along the
    null direction until a coefficient reaches zero, which exchanges the two columns.
    """
    factor, indices, vectors, images, _ = state
    terms, products, image, square = indices[1], vectors[4], images[2], vectors[1, j]
    terms[0], products[0] = j, 1.0
    expand(columns, terms, products, np.int64(1), image)
    correlate(columns, indices[0], n, image, products)
    pivot = square + shift - solve(factor, n, products, vectors[3])
    return pivot if pivot > _ROUNDING * square else _ROUNDING * square


@inner
def _admit(
    columns: Columns, state: State, n: int, n_candidates: int, l1: float, shift: float, margin: float
) -> int:
    """Let in the candidates that violate their condition, worst first; return how many are active.

    One that those before it would satisfy stays out, and so of identical columns the Lasso takes
    the first.
    """
    factor, indices, vectors, images, _ = state
    queue, slopes, gradient, count = indices[2], vectors[3], vectors[8], 0
    correlate(columns, queue, n_candidates, images[0], gradient)
    for c in range(n_candidates):
        if abs(gradient[c]) > l1 + margin:
            gradient[count], queue[count] = gradient[c], queue[c]
            count += 1
    for turn in range(count):
        worst = 0
        for c in range(count):
            if abs(gradient[c]) > abs(gradient[worst]) + margin / 2:
                worst = c
        j, sign = queue[worst], 1.0 if gradient[worst] > 0 else -1.0
        own, gradient[worst] = gradient[worst] - sign * l1, 0.0
        pivot, explained = _regress(columns, state, j, n, shift), 0.0
        for t in range(n):
            explained += slopes[t] * vectors[2, t]
        dependent = pivot < 1e-8 * vectors[1, j]
        if turn and (dependent or sign * (own - explained) <= margin):
            continue
        append(factor, n, slopes, pivot)
        vectors[0, j], vectors[2, n], indices[0, n] = sign * _SIGN, own, j
        n += 1
        if dependent or n == len(factor):
            break
    return n


@inner
def _screen(state: State, p: int, l1: float) -> int:
    """List the inactive columns whose gradient may exceed l1, and return their number.

    No column is longer than one, so no gradient has moved further than the residual has.
    """
    _, indices, vectors, images, bounds = state
    distance, count = 0.0, 0
    for i in range(images.shape[1]):
        distance += (images[0, i] - images[1, i]) * (images[0, i] - images[1, i])
    least = l1 - math.sqrt(distance)
    for j in range(p):
        if bounds[j] > least and vectors[0, j] == 0:
            indices[2, count] = j
            count += 1
    return count


@Cached
def follow(
    columns: Columns,
    state: State,
    path: np.ndarray,
    penalties: np.ndarray,
    ratio: float | None,
    place: tuple[int, int, int, float],
    settings: tuple[float, int, int],
) -> tuple[tuple[int, int, int, float], bool]:
    """Fill a row of `path` for each l1 in `penalties`, or pause on the way.

    `ratio` is l2 / l1. None, for the Lasso, spares compiling the conjugate gradients.
    `place` holds why the last call returned, the step, the number of active columns and the
    factor's shift. Returns the new place, and whether every step taken converged. `settings` are
    the tolerance, the most iterations at a step, and the most candidates without a new screen.
    """
    (status, step, n, shift), (tolerance, limit, most) = place, settings
    factor, indices, vectors, images, _ = state
    active, terms, residual = indices[0], indices[1], images[0]
    beta, pull, scratch, p = vectors[0], vectors[2], vectors[8], path.shape[1] - 2
    norm = math.sqrt(vectors[1, p])
    goal, screened = tolerance * norm, step if status == SCREEN else -1
    iterations, repairs, converged = 0 if status == DONE else 1, 0, True
    while n < len(factor):
        l1, l2, before, slack = penalties[step], 0.0 if ratio is None else ratio * penalties[step], n, _VIOLATION * norm
        for t in range(n):
            slack += _ROUNDING * abs(beta[active[t]])
        if 0 < iterations < limit:
            count = _screen(state, p, l1)
            if count > most and step != screened:
                return (SCREEN, step, n, shift), converged
            n = _admit(columns, state, n, count, l1, shift, slack + goal)
        if n == before:  # nothing entered, so the active columns' own conditions decide
            correlate(columns, active, n, residual, scratch)
            margin, solved = 2 * slack + 100 * goal * math.sqrt(1 + l2), iterations < limit
            for t in range(n):
                now = beta[active[t]]
                solved &= abs(scratch[t] - l2 * now - (l1 if now > 0 else -l1)) <= margin
            if iterations and (solved or iterations == limit or repairs == _MAX_REPAIRS):
                for t in range(n):
                    path[step, active[t]] = beta[active[t]]
                step, iterations, repairs, converged = step + 1, 0, 0, converged and solved
                if step == len(path):
                    return (DONE, 0, n, shift), converged
                l1, l2 = penalties[step], 0.0 if ratio is None else ratio * penalties[step]
            repairs += 1
            # After several repairs, suspect that the factor's updates have lost too many digits.
            rebuild = repairs % 8 == 0 or not l2 / _DRIFT <= shift <= l2 * _DRIFT
            shift = l2 / _DRIFT if rebuild else shift  # the penalties to come are smaller
            for t in range(n):
                if rebuild:
                    append(factor, t, vectors[3], _regress(columns, state, active[t], t, shift))
                now = beta[active[t]]
                pull[t] = scratch[t] - l2 * now - (l1 if now > 0 else -l1)
        n = _advance(factor, n, active, None if ratio is None else l2 - shift, goal, vectors)
        for t in range(n):
            terms[t], scratch[t] = active[t], -beta[active[t]]
        terms[n], scratch[n] = p, 1.0
        expand(columns, terms, scratch, n + 1, residual)
        iterations += 1
    return (FULL, step, n, shift), converged
