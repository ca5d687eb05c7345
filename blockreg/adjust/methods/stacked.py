"""An average of four fits, weighted by how they do on rows that they did not see."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from blockreg.adjust.folds import choose_folds, jackknife_rows
from blockreg.adjust.method import Adjusted, Adjustment, Method, Regression, Task, check_room
from blockreg.adjust.options import FEWEST_FOLDS
from blockreg.adjust.pooled import PooledRows
from blockreg.adjust.reflection import Reflection
from blockreg.arrays import Bools, Floats, Ints
from blockreg.design.blocks import Blocks
from blockreg.design.design import Sample
from blockreg.design.units import Units
from blockreg.linalg import drop_round_off, least_squares
from blockreg.solver import Fit, Regressions

#: The pull to equal weights is worth this many rows of the variance operator.
_PULL = 16

#: A regression, and its slopes without each fold.
Candidate = tuple[Regression, Floats]


class Stacked(Method):
    """The pooled Lasso, and three fits of the regression with block dummies."""

    name, title = "stacked", "Stacked"
    refuses = ("pooled", "as_published", "penalty", "l1_ratio")

    def adjust(self, sample: Sample, units: Units) -> Adjusted:
        free = self.options.unpenalized
        folds = choose_folds(sample, self.options, pooled=True)
        centred = units.centred(sample.covariates)
        if free is not None:
            check_room(centred[:, free], units, pooled=True, what="unpenalized=")
        within, adjustments = _WithinBlocks(sample, folds, free), []
        for variable in sample.variables:
            outcome, candidates = units.outcome(variable), within.candidates(variable)
            arms = range(1, units.blocks.n_arms)
            tasks = (Task(units, outcome, centred, treated, folds) for treated in arms)
            adjustments.append([_stack(task, candidates, free) for task in tasks])
        return Adjusted(adjustments, units.operator, folds)


class _WithinBlocks:
    """The individuals' regression on covariates and arm dummies, all less their block means."""

    def __init__(self, sample: Sample, folds: Ints, free: Bools | None) -> None:
        design, self._width = sample.design, sample.covariates.shape[1]
        self._blocks = blocks = Blocks(design.block, design.arm)
        self._n_folds, folds = int(folds.max()) + 1, folds[design.unit]
        self._reflection = reflection = Reflection(design.block, np.ones(len(folds)), folds)
        enough = len(np.unique(folds[~reflection.zeroed])) >= FEWEST_FOLDS
        self._used = ~reflection.zeroed if enough and reflection.zeroed.any() else slice(None)
        dummies = design.arm[:, None] == np.arange(1, blocks.n_arms)
        x = blocks.centre_covariates(np.column_stack([sample.covariates, dummies]))
        self._x, self._folds = reflection.apply(x)[self._used], folds[self._used]
        self._free = np.arange(x.shape[1]) >= self._width
        if free is not None:
            self._free[: self._width] = free

    def candidates(self, variable: Floats) -> list[Candidate]:
        """The Lasso, least squares on a sparser Lasso's columns, and ridge."""
        y = self._reflection.apply(self._blocks.centre(variable))[self._used]
        # Ridge's penalty is on the scale of the response, which the effects must not change.
        dummies = self._x[:, self._width :]
        y = y - dummies @ least_squares(dummies, y, intercept=False)[0]
        drop_round_off(y[:, None], np.array([np.linalg.norm(variable)]))
        present, codes = np.unique(self._folds, return_inverse=True)
        problem = Regressions(self._x, y, codes, intercept=False, unpenalized=self._free)
        fits = {
            "Lasso": problem.elastic_net("min"),
            "post-Lasso": problem.refit(problem.elastic_net("1se")),
            "ridge": problem.elastic_net("min", 0.0),
        }
        return [
            _candidate(label, _first_columns(fit, self._width), present, self._n_folds)
            for label, fit in fits.items()
        ]


def _first_columns(fit: Fit, width: int) -> Fit:
    kept = fit.path_columns < width
    return replace(
        fit,
        coef=fit.coef[:width],
        fold_coefs=fit.fold_coefs[:, :width],
        path_columns=fit.path_columns[kept],
        path=fit.path[:, kept],
    )


def _candidate(label: str, fit: Fit, present: Ints, n_folds: int) -> Candidate:
    """Leaving out a fold that holds none of the rows leaves the fit as it is."""
    fold_coefs = np.tile(fit.coef, (n_folds, 1))
    fold_coefs[present] = fit.fold_coefs
    return Regression(label, fit.coef, fit), fold_coefs


def _stack(task: Task, others: list[Candidate], free: Bools | None) -> Adjustment:
    operator, treated, rows = task.units.operator, task.treated, PooledRows(task)
    present, codes = np.unique(rows.folds, return_inverse=True)
    pooled = Regressions(rows.x, rows.y, codes, intercept=False, unpenalized=free)
    first = _candidate("pooled Lasso", pooled.elastic_net("min"), present, len(others[0][1]))
    regressions, by_fold = zip(first, *others, strict=True)

    held_out = np.column_stack([rows.held_out(fold_coefs) for fold_coefs in by_fold])
    errors = operator.outcome_rows(task.outcome, treated)[:, None] - held_out
    nu = task.units.residual_df(treated)
    weights, spent = weigh(errors, _PULL / (nu * task.units.effective_share))
    weighted = [
        replace(regression, coef=weight * regression.coef, weight=float(weight))
        for regression, weight in zip(regressions, weights, strict=True)
    ]
    coef = np.sum([regression.coef for regression in weighted], axis=0)
    imbalance = operator.blocks.difference(task.centred, treated)
    shifts = np.tensordot(weights, by_fold, 1) @ imbalance
    df_share = max(nu - 1 - spent, 1) / nu if coef.any() else 1.0
    total = np.append(errors @ weights, jackknife_rows(shifts, 0.5))
    return Adjustment(task.centred @ coef, total / df_share, df_share, weighted)


def weigh(errors: Floats, pull: float) -> tuple[Floats, float]:
    """Weights for the candidates' errors, in columns, and the degrees of freedom that they spend.

    They are at least 0, sum to 1, and minimise |errors w|^2 + L |w - equal|^2, where L is `pull`
    times the first term at equal weights.
    """
    count = errors.shape[1]
    ridge = pull * np.sum(errors.mean(axis=1) ** 2)
    if ridge <= 1e-14 * pull * np.sum(errors**2):
        return np.full(count, 1 / count), 0.0
    # On the simplex the pull differs from L |w|^2 by a constant. The least value on a face is one
    # over the sum of this solution, and the best face is the best whose solution lies inside it.
    faces = np.array(list(itertools.product((1.0, 0.0), repeat=count)))[:, :, None]
    grams = faces * faces.swapaxes(1, 2) * (errors.T @ errors / ridge) + np.eye(count)
    solutions = np.linalg.solve(grams, faces)[:, :, 0]
    best = solutions[np.argmax(solutions.sum(axis=1) * (solutions.min(axis=1) >= 0))]
    active = errors[:, best > 0]
    squares = np.linalg.svd(active - active.mean(axis=1, keepdims=True), compute_uv=False) ** 2
    return best / best.sum(), float(np.sum(squares / (squares + ridge)))
