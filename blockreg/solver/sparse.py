"""The path of the Lasso and the elastic net, with all folds advancing together."""

from typing import NamedTuple

import numpy as np

from blockreg.solver.active_set import minimise, slack, update_residual
from blockreg.solver.compiling import cached
from blockreg.solver.lanes import combine, dot_four, inlined, inner, keep_small
from blockreg.solver.problem import Problem
from blockreg.solver.state import OUTGROWN, STALE, State, start

# The error allowed in the fitted values, relative to the response's norm: along an elastic net's
# path, and for the Lasso and all coefficients at the chosen penalty.
_PATH_TOLERANCE, _FINAL_TOLERANCE = 1e-6, 1e-12
_MAX_ITERATIONS = 100_000  # of one fit on one set of candidates
_MAX_SCREENS = 50  # the sets of candidates tried at one penalty
_LEAST_ROOM = 512  # an elastic net's factor holds this many columns, or twice the rows
# The path stops this many steps past the least error, once it has risen by this many of that
# error's standard errors.
_PATIENCE, _RISE = 15, 1.0


class _Record(NamedTuple):
    """What is kept of each of L penalties."""

    path: np.ndarray  # (L, P): the last fit's coefficients
    scores: np.ndarray  # (2, L): the cross-validation error and its standard error
    counts: np.ndarray  # (L, F): every fit's number of active columns, up to `State.room`
    columns: np.ndarray  # (L F room,): those columns, end to end ...
    values: np.ndarray  # ... and their coefficients


class SparsePath:
    """Every fit along the grid, or along its first part if `stop_early`."""

    def __init__(
        self, problem: Problem, grid: np.ndarray, l1_ratio: float, stop_early: bool
    ) -> None:
        self._problem, self._grid, self._l1_ratio = problem, grid, float(l1_ratio)
        n, width = problem.n_rows, problem.inverse_norm.shape[1]
        # A Lasso never needs more columns than rows.
        room = n + 2 if l1_ratio == 1 else max(2 * n, _LEAST_ROOM)
        self._state = start(problem, min(width, room))
        self.converged = True
        tolerance = _FINAL_TOLERANCE if l1_ratio == 1 else _PATH_TOLERANCE
        visited, self._record = self._follow(grid, tolerance, stop_early)
        self.path, self.scores = self._record.path[:visited], self._record.scores[:, :visited]

    def coefficients(self, step: int) -> np.ndarray:
        """(F, P): every fit's standardised coefficients at one of the penalties visited."""
        state, record = self._state, self._record
        counts, first = record.counts[step], record.counts[:step].sum()
        entries = slice(first, first + counts.sum())
        state.beta[:] = 0.0
        fits = np.arange(len(counts)).repeat(counts)
        state.beta[fits, record.columns[entries]] = record.values[entries]
        if self._l1_ratio < 1 or state.shift.min() == OUTGROWN:
            state.active[np.arange(state.active.shape[1]) < counts[:, None]] = record.columns[
                entries
            ]
            state.n_active[:], state.shift[:] = counts, STALE
            self._follow(self._grid[step : step + 1], _FINAL_TOLERANCE, False)
            self.path[step] = state.beta[-1]
        return state.beta

    def _follow(self, grid: np.ndarray, tolerance: float, stop_early: bool) -> tuple[int, _Record]:
        n_fits, width = self._state.beta.shape
        size = len(grid) * n_fits * self._state.room
        record = _Record(
            np.empty((len(grid), width)),
            np.empty((2, len(grid))),
            np.empty((len(grid), n_fits), np.int64),
            np.empty(size, np.int32),
            np.empty(size),
        )
        patience = _PATIENCE if stop_early else len(grid)
        settings = self._l1_ratio, tolerance, _MAX_ITERATIONS, patience, _RISE
        visited, converged = _follow_path(self._problem, self._state, record, grid, *settings)
        self.converged &= converged
        return visited, record


@inner
def _update_gradients(
    columns: np.ndarray, residual: np.ndarray, pending: np.ndarray, gradient: np.ndarray
) -> None:
    """The pending fits' gradients, in one pass over the columns."""
    width, n = columns.shape
    for j in range(0, width - 2, 4):
        rows = j * n, (j + 1) * n, (j + 2) * n, (j + 3 if j + 3 < width else j) * n
        for k in range(len(pending)):
            if pending[k]:
                out = gradient[k]
                out[j], out[j + 1], out[j + 2], out[j + 3] = dot_four(columns, rows, residual[k], n)


@inlined
def _violated(
    problem: Problem, state: State, k: int, l1: float, l2: float, tolerance: float
) -> bool:
    """Whether any column breaks fit k's optimality conditions."""
    keep_small()
    gradient, inverse_norm, beta = state.gradient[k], problem.inverse_norm[k], state.beta[k]
    goal = tolerance * np.sqrt(problem.square[k, -2])
    margin = 2 * slack(problem, state, k) + 100 * goal * np.sqrt(1 + l2)
    bound = l1 + (margin if state.shift[k] == OUTGROWN else 2 * (slack(problem, state, k) + goal))
    count = 0
    for j in range(np.uint64(len(beta) - 2)):
        count += (abs(gradient[j]) * inverse_norm[j] > bound) & (beta[j] == 0)
    for t in range(state.n_active[k]):
        i = state.active[k, t]
        pull = gradient[i] * inverse_norm[i] - l2 * beta[i] - (l1 if beta[i] > 0 else -l1)
        count += not abs(pull) <= margin
    return count > 0


@inlined
def _hold_out(problem: Problem, state: State, k: int, n_terms: int) -> None:
    """Record fit k's errors on its fold, in the response's units, just after `update_residual`."""
    keep_small()
    unit = 1 / problem.inverse_norm[k, -2]
    if not problem.tall:
        for i in range(problem.bounds[k], problem.bounds[k + 1]):
            state.errors[i] *= unit
    elif k < len(problem.fold_moments):
        terms, weights, loss = state.indices[0], state.vectors[0], 0.0
        combine(problem.fold_moments[k], terms, n_terms, weights, state.image)
        for t in range(n_terms):
            loss += weights[t] * state.image[terms[t]]
        state.losses[k] = abs(loss) * unit * unit


@inlined
def _score(problem: Problem, state: State) -> tuple[float, float]:
    """The cross-validation error and its standard error."""
    keep_small()
    groups, losses = problem.groups, state.losses
    mean = variance = 0.0
    for g in range(len(losses)):
        if not problem.tall:
            losses[g] = 0.0
            for i in range(groups[g], groups[g + 1]):
                losses[g] += state.errors[i] * state.errors[i]
        mean += losses[g] / groups[-1]
    for g in range(len(losses)):
        size = groups[g + 1] - groups[g]
        deviation = losses[g] / size - mean
        variance += size * deviation * deviation / groups[-1]
    return mean, np.sqrt(variance / (len(losses) - 1))


@cached
def _follow_path(
    problem: Problem,
    state: State,
    record: _Record,
    penalties: np.ndarray,
    l1_ratio: float,
    tolerance: float,
    limit: int,
    patience: int,
    rise: float,
) -> tuple[int, bool]:
    """Take all fits through the penalties; return how many, and whether all converged.

    Stops once the least error is `patience` steps behind and `rise` of its standard errors below.
    """
    keep_small()
    n_fits, width = state.beta.shape
    pending, scores = state.pending, record.scores
    for k in range(n_fits):
        update_residual(problem, state, k)
        pending[k] = True
    if not problem.tall:
        _update_gradients(problem.data[0], state.residual, pending, state.gradient)

    converged, best, stored = True, 0, 0
    for step in range(len(penalties)):
        penalty = penalties[step]
        # The sequential strong rule of Tibshirani et al. (2012).
        screen = 2 * penalty - penalties[step - 1] if step else penalty
        screen = screen if screen > 0 else 0.0
        for attempt in range(_MAX_SCREENS + 1):
            working = False
            for k in range(n_fits):
                unit = 1 / problem.response_scale[k]
                l1, l2 = penalty * l1_ratio * unit, penalty * (1 - l1_ratio) * unit
                pending[k] = attempt == 0 or (
                    pending[k] and _violated(problem, state, k, l1, l2, tolerance)
                )
                if pending[k] and attempt == _MAX_SCREENS:
                    converged = False
                elif pending[k]:
                    working = True
                    if attempt % 8 == 7 and state.shift[k] != OUTGROWN:
                        state.shift[k] = STALE  # its updates may have lost too many digits
                    bar = screen * l1_ratio * unit
                    solved, n_terms = minimise(problem, state, k, l1, l2, bar, tolerance, limit)
                    _hold_out(problem, state, k, n_terms)
                    converged &= solved
            if not working:
                break
            if not problem.tall:
                _update_gradients(problem.data[0], state.residual, pending, state.gradient)

        for j in range(width):
            record.path[step, j] = state.beta[-1, j]
        for k in range(n_fits):
            count = state.n_active[k] if state.n_active[k] < state.room else state.room
            record.counts[step, k] = count
            for t in range(count):
                j = state.active[k, t]
                record.columns[stored + t], record.values[stored + t] = j, state.beta[k, j]
            stored += count
        scores[0, step], scores[1, step] = _score(problem, state)
        if scores[0, step] < scores[0, best]:
            best = step
        if step - best >= patience and scores[0, step] > scores[0, best] + rise * scores[1, best]:
            return step + 1, converged
    return len(penalties), converged
