"""The path of the Lasso and the elastic net, with all folds advancing together."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.solver import active_set as kernel
from blockreg.solver.active_set import DONE, FULL, SCREEN, follow
from blockreg.solver.dual import solve_dual
from blockreg.solver.problem import Problem

# The error allowed in the fitted values, relative to the response's norm: along an elastic net's
# path, and for the Lasso and all coefficients at the chosen penalty.
_PATH_TOLERANCE, _FINAL_TOLERANCE = 1e-6, 1e-12
_MAX_ITERATIONS = 100_000  # of one fit at one penalty
_FIRST_ROOM = 64  # columns in a factor, which doubles when it is full
_LEAST_ROOM = 512  # an elastic net's factor may grow to this many columns, or twice the rows
_LONG_CALL = 2**19  # with more values in the active columns, a compiled call may take a second
# The path stops this many steps past the least error, once it has risen by this many of that
# error's standard errors.
_PATIENCE, _RISE = 15, 1.0


class SparsePath:
    """Every fit along the grid, or along its first part if `stop_early`."""

    def __init__(self, problem: Problem, grid: Floats, l1_ratio: float, stop_early: bool) -> None:
        self._problem, self._grid, self._l1_ratio = problem, grid, l1_ratio
        tolerance = _FINAL_TOLERANCE if l1_ratio == 1 else _PATH_TOLERANCE
        fits = _Fits(problem, np.zeros(problem.square.shape), l1_ratio, tolerance)
        # For each step, some columns and every fit's coefficients on them.
        self._steps: list[tuple[Ints, Floats]] = []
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

    def coefficients(self, step: int) -> Floats:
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

    def __init__(self, problem: Problem, beta: Floats, l1_ratio: float, tolerance: float) -> None:
        self._problem, self.converged = problem, True
        (n_fits, width), length = beta.shape, problem.data.shape[2]
        self._units = l1_ratio / problem.response_scale[:, None]
        self._ratio = (1 - l1_ratio) / l1_ratio if l1_ratio < 1 else None
        self._most_room = max(2 * problem.n_rows, _LEAST_ROOM) if l1_ratio < 1 else np.inf
        # Looking at this many columns costs about as much as a fit's share of a screen.
        most = width if problem.tall else width // 12 + 4000 // length
        self._settings = tolerance, _MAX_ITERATIONS, most

        size = width + len(problem.base) + 8
        self._indices = indices = np.zeros((n_fits, 3, size), np.int64)
        indices[:, kernel.BASE, : len(problem.base)] = problem.base
        self._vectors = np.zeros((n_fits, kernel.LOADINGS + len(problem.base), size))
        rows = self._vectors[:, :, :width].swapaxes(0, 1)
        rows[kernel.BETA], rows[kernel.SQUARE] = beta, problem.square
        rows[kernel.SCALE], rows[kernel.BOUND] = problem.inverse_norm, np.inf
        rows[kernel.LOADINGS :] = problem.loadings.transpose(2, 0, 1)
        self._bounds, self._images = (
            rows[kernel.BOUND],
            np.zeros((n_fits, kernel.GROUP + 1, length)),
        )
        self._images[:, 0] = problem.expand((np.arange(width) == width - 2) - beta)
        self._factors, self._places = [], []
        for k, active in enumerate(map(np.flatnonzero, beta)):
            indices[k, kernel.ACTIVE, : len(active)] = active
            room = max(min(_FIRST_ROOM, width), min(len(active), self._most_room)) // 4 * 4 + 4
            self._factors.append(np.zeros((room, room)))
            self._places.append((DONE, 0, len(active), -1.0))

    def advance(self, grid: Floats) -> tuple[Ints, Floats]:
        """Take every fit through L penalties; return some columns and (F, L, .) coefficients."""
        path = np.zeros((len(self._factors), len(grid), self._bounds.shape[1]))
        penalties, waiting = grid * self._units, list(range(len(path)))
        while waiting := [k for k in waiting if self._run(k, path[k], penalties[k]) == SCREEN]:
            self._images[:, -1] = self._images[:, 0]
            self._bounds[:] = self._problem.bound_gradients(self._images[:, 0])
        used = path.any(axis=(0, 1))
        used[-2] = used[self._problem.base] = True
        return np.flatnonzero(used), path[:, :, used]

    def _run(self, k: int, path: Floats, penalties: Floats) -> int:
        """Take fit k on until it is done or wants a screen."""
        problem, factor, tall = self._problem, self._factors[k], self._problem.tall
        data = problem.data[k if tall else 0]
        fold = (True, 0, 0) if tall else (False, *problem.bounds[k : k + 2].tolist())
        arrays = factor, self._indices[k], self._vectors[k], self._images[k], path, penalties
        call = partial(follow, data, fold, *arrays, self._ratio, self._places[k], self._settings)
        is_long = len(factor) * max(len(factor), data.shape[1]) > _LONG_CALL
        self._places[k], converged = _interruptibly(call) if is_long else call()
        self.converged &= converged
        status, step, n_active, _ = self._places[k]
        if status != FULL:
            return status
        if n_active < self._most_room:
            self._factors[k] = np.zeros((2 * len(factor), 2 * len(factor)))
            self._factors[k][: len(factor), : len(factor)] = factor
            return self._run(k, path, penalties)
        z, residual, goal = problem.standardised(k), self._images[k, 0], self._settings[0]
        for beta, l1 in zip(path[step:], penalties[step:], strict=True):
            beta[:-2], converged = solve_dual(z[:-2], z[-2], residual, l1, l1 * self._ratio, goal)
            self.converged &= converged
        self._places[k] = DONE, 0, n_active, -1.0
        return DONE


def _interruptibly(function: Callable[[], Any]) -> Any:
    """Call compiled code on another thread, so that this one can take a Ctrl-C."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not future.done():
        wait([future], 0.1)  # Windows does not interrupt a wait without an end
    return future.result()
