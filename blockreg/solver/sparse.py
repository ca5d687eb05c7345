"""The path of the Lasso and the elastic net, with all folds advancing together."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from blockreg.solver.active_set import DONE, FULL, SCREEN, STALE, State, follow
from blockreg.solver.dual import solve_dual
from blockreg.solver.problem import Problem
from blockreg.solver.products import Columns

# The error allowed in the fitted values, relative to the response's norm: along an elastic net's
# path, and for the Lasso and all coefficients at the chosen penalty.
_PATH_TOLERANCE, _FINAL_TOLERANCE = 1e-6, 1e-12
_MAX_ITERATIONS = 100_000  # of one fit at one penalty
_FIRST_ROOM = 64  # columns in a factor, which doubles when it is full
_LEAST_ROOM = 512  # an elastic net's factor may grow to this many columns, or twice the rows
_LONG_ROOM = 512  # with a larger factor, one compiled call may take seconds
# The path stops this many steps past the least error, once it has risen by this many of that
# error's standard errors.
_PATIENCE, _RISE = 15, 1.0


class SparsePath:
    """Every fit along the grid, or along its first part if `stop_early`."""

    def __init__(
        self, problem: Problem, grid: np.ndarray, l1_ratio: float, stop_early: bool
    ) -> None:
        self._problem, self._grid, self._l1_ratio = problem, grid, l1_ratio
        tolerance = _FINAL_TOLERANCE if l1_ratio == 1 else _PATH_TOLERANCE
        fits = _Fits(problem, np.zeros(problem.square.shape), l1_ratio, tolerance)
        # For each step, some columns and every fit's coefficients on them.
        self._steps: list[tuple[np.ndarray, np.ndarray]] = []
        self.scores, best, stop = np.zeros((2, len(grid))), 0, None
        mean, se = self.scores
        stride = max(2, 20_000 // problem.square.shape[1] ** 2)
        while (first := len(self._steps)) < len(grid) and stop is None:
            # Go straight to the first step at which the path could stop.
            earliest = best + _PATIENCE + 1
            last = min(max(earliest, first + stride + (first - earliest) // 2), len(grid))
            columns, coefs = fits.advance(grid[first:last])
            self._steps += [(columns, step) for step in coefs.swapaxes(0, 1)]
            if problem.n_folds:
                self.scores[:, first:last] = problem.score(columns, coefs)
            for step in range(first, last):
                best = step if mean[step] < mean[best] else best
                risen = mean[step] > mean[best] + _RISE * se[best]
                if stop_early and step - best >= _PATIENCE and risen:
                    stop = step + 1
                    break
        self.scores, self.converged = self.scores[:, :stop], fits.converged
        self.path = np.zeros((self.scores.shape[1], problem.square.shape[1]))
        for row, (columns, coefs) in zip(self.path, self._steps, strict=False):
            row[columns] = coefs[-1]

    def coefficients(self, step: int) -> np.ndarray:
        """(F, P): every fit's standardised coefficients at one of the penalties visited."""
        beta, (columns, coefs) = np.zeros(self._problem.square.shape), self._steps[step]
        beta[:, columns] = coefs
        if self._l1_ratio < 1:
            fits = _Fits(self._problem, beta, self._l1_ratio, _FINAL_TOLERANCE)
            columns, coefs = fits.advance(self._grid[step : step + 1])
            beta[:] = 0.0
            beta[:, columns] = coefs[:, 0]
            self.path[step] = beta[-1]
            self.converged &= fits.converged
        return beta


class _Fits:
    """Every fit's active set, and the screen that spares them a look at most columns.

    A screen bounds all gradients at the fits' current residuals, with one product in single
    precision. A fit asks for a new one when it has moved so far that many columns are in doubt.
    """

    def __init__(
        self, problem: Problem, beta: np.ndarray, l1_ratio: float, tolerance: float
    ) -> None:
        self._problem, self.converged = problem, True
        (n_fits, width), length = beta.shape, problem.data.shape[2]
        self._units = l1_ratio / problem.response_scale[:, None]
        self._ratio = (1 - l1_ratio) / l1_ratio if l1_ratio < 1 else None
        self._most_room = max(2 * problem.n_rows, _LEAST_ROOM) if l1_ratio < 1 else np.inf
        # Looking at this many columns costs about as much as a fit's share of a screen.
        most = width if problem.tall else width // 12 + 4000 // length
        self._settings = tolerance, _MAX_ITERATIONS, most

        size = width + len(problem.base) + 8
        indices, vectors = np.zeros((n_fits, 3, size), np.int64), np.zeros((n_fits, 9, size))
        vectors[:, 0, :width], vectors[:, 1, :width] = beta, problem.square
        self._images = np.zeros((n_fits, 3, length))
        self._images[:, 0] = problem.expand((np.arange(width) == width - 2) - beta)
        self._bounds = np.full((n_fits, width), np.inf, np.float32)
        self._columns, self._states, self._places = [], [], []
        for k, active in enumerate(map(np.flatnonzero, beta)):
            indices[k, 0, : len(active)] = active
            room = max(min(_FIRST_ROOM, width), min(len(active), self._most_room)) // 4 * 4 + 4
            arrays = indices[k], vectors[k], self._images[k], self._bounds[k]
            self._states.append(State(np.zeros((room, room)), *arrays))
            self._places.append((DONE, 0, len(active), STALE))
            first, last = problem.bounds[k : k + 2].tolist()
            data, scaling = problem.data[k * problem.tall], problem.inverse_norm[k]
            self._columns.append(
                Columns(problem.tall, first, last, data, problem.base, problem.loadings[k], scaling)
            )

    def advance(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take every fit through L penalties; return some columns and (F, L, .) coefficients."""
        path = np.zeros((len(self._states), len(grid), self._bounds.shape[1]))
        penalties, waiting = grid * self._units, list(range(len(path)))
        while waiting := [k for k in waiting if self._run(k, path[k], penalties[k]) == SCREEN]:
            self._images[:, 1] = self._images[:, 0]
            self._problem.bound_gradients(self._images[:, 1], self._bounds)
        used = path.any(axis=(0, 1))
        used[-2] = used[self._problem.base] = True
        return np.flatnonzero(used), path[:, :, used]

    def _run(self, k: int, path: np.ndarray, penalties: np.ndarray) -> int:
        """Take fit k on until it is done or wants a screen."""
        while True:
            state = self._states[k]
            arguments = (*self._columns[k],), (*state,), path, penalties, self._ratio, self._places[k], self._settings
            room = len(state.factor)
            self._places[k], converged = (
                follow(*arguments) if room <= _LONG_ROOM else _interruptibly(follow, *arguments)
            )
            self.converged &= converged
            status, step, n_active, shift = self._places[k]
            if status != FULL:
                return status
            if n_active >= self._most_room:
                self._run_dual(k, path[step:], penalties[step:])
                self._places[k] = DONE, 0, n_active, shift
                return DONE
            factor = np.zeros((2 * room, 2 * room))
            factor[:room, :room] = state.factor
            self._states[k] = state._replace(factor=factor)

    def _run_dual(self, k: int, path: np.ndarray, penalties: np.ndarray) -> None:
        """Finish the penalties of a fit that has outgrown its factor."""
        z, goal = self._problem.standardised(k), self._settings[0]
        for beta, l1 in zip(path, penalties, strict=True):
            l2 = l1 * self._ratio
            beta[:-2], converged = solve_dual(z[:-2], z[-2], self._images[k, 0], l1, l2, goal)
            self.converged &= converged


def _interruptibly(function: Callable[..., Any], *args: Any) -> Any:
    """Call compiled code on another thread, so that this one can take a Ctrl-C."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not future.done():
        wait([future], 0.1)  # Windows does not interrupt a wait without an end
    return future.result()
