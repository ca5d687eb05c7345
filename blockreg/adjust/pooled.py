"""The pooled fit: the regression of A Y on A X, whose residual sum of squares is the variance."""

from __future__ import annotations

import numpy as np

from blockreg.adjust.options import FEWEST_FOLDS, Options
from blockreg.adjust.regression import Regression, out_of_fold, regress
from blockreg.adjust.untie import Reflection
from blockreg.arrays import Floats, Ints
from blockreg.design.variance import VarianceMap
from blockreg.linalg import least_squares, leverages

#: A row that keeps less of its own variance than this is fitted exactly.
_SATURATED = 1e-8


def pooled_fit(
    outcome: Floats,
    centred: Floats,
    variance_map: VarianceMap,
    treated: int,
    folds: Ints | None,
    options: Options,
) -> tuple[Regression, Floats]:
    """The regression, and each row of A Y as predicted without it. Only OLS has no folds."""
    x = variance_map.covariate_rows(centred, treated)
    y = variance_map.outcome_rows(outcome, treated)
    if folds is None:
        return _leave_one_out(x, y, variance_map, treated)
    row_folds = folds[variance_map.row_units()]
    reflection = Reflection(*variance_map.ties(), row_folds)
    x, y, used = reflection.apply(x), reflection.apply(y), variance_map.used(treated)
    if len(np.unique(row_folds[used & ~reflection.spent])) >= FEWEST_FOLDS:
        used &= ~reflection.spent
    if not used.all():
        x, y, row_folds = x[used], y[used], row_folds[used]
    # On this scale the solver's mean squared residual is n V.
    scale = np.sqrt(variance_map.blocks.n_units * len(y))
    x *= scale
    regression = regress(x, y * scale, row_folds, options, options.penalties[0], intercept=False)
    assert regression.fold_coefs is not None
    held_out = np.zeros(len(used))
    held_out[used] = out_of_fold(x, regression.fold_coefs, row_folds) / scale
    return regression, reflection.apply(held_out)


def pooled_slopes(
    outcome: Floats, centred: Floats, variance_map: VarianceMap, treated: int
) -> Floats:
    """The coefficients that minimise the estimated variance."""
    x = variance_map.covariate_rows(centred, treated)
    return least_squares(x, variance_map.outcome_rows(outcome, treated), intercept=False)[0]


def _leave_one_out(
    x: Floats, y: Floats, variance_map: VarianceMap, treated: int
) -> tuple[Regression, Floats]:
    """Least squares. With equal leverages, leaving a row out scales its error by nu / (nu - s)."""
    coef, keep = least_squares(x, y, intercept=False)
    group, weights = variance_map.ties()
    totals = np.bincount(group, weights**2)[group]
    free = 1 - np.divide(weights**2, totals, out=np.zeros(len(y)), where=totals > 0)
    left = 1 - leverages(x if keep.all() else x[:, keep]) / free
    errors = np.divide(y - x @ coef, left, out=np.zeros(len(y)), where=left > _SATURATED)
    # A row with a column to itself says nothing of its error, so the others stand in for it.
    saturated, nu = free[left <= _SATURATED].sum(), variance_map.residual_df(treated)
    return Regression(coef), y - errors * nu / max(nu - saturated, 1)
