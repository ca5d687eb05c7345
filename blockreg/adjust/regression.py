"""One regression by any of the linear methods, with the coefficients fitted without each fold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockreg.adjust.options import Options, Penalty
from blockreg.arrays import Floats, Ints
from blockreg.linalg import least_squares
from blockreg.solver import Fit, elastic_net

#: The mixes that the elastic net chooses among when it is given none.
L1_RATIOS = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Regression:
    """Slopes and, for a penalised method, how they were found."""

    coef: Floats
    #: The slopes fitted without each fold, in rows; None where there are no folds.
    fold_coefs: Floats | None = None
    fit: Fit | None = None
    l1_ratio: float | None = None


def regress(
    x: Floats, y: Floats, folds: Ints | None, options: Options, penalty: Penalty, *, intercept: bool
) -> Regression:
    """Regress y on x. `folds` holds codes of the whole sample's folds, and may skip some."""
    if not options.penalized:
        return Regression(least_squares(x, y, intercept=intercept)[0])
    present, codes = (None, None) if folds is None else np.unique(folds, return_inverse=True)
    fits = {
        ratio: elastic_net(
            x,
            y,
            codes,
            penalty=penalty,
            l1_ratio=ratio,
            intercept=intercept,
            unpenalized=options.unpenalized,
        )
        for ratio in _l1_ratios(options)
    }
    l1_ratio = next(iter(fits))
    if len(fits) > 1 and codes is not None:
        l1_ratio = min(fits, key=lambda ratio: _cv_error(fits[ratio], x, y, codes, intercept))
    fit = fits[l1_ratio]
    refit = options.method == "post_lasso"
    coef = _refit(fit.coef, x, y, np.arange(len(y)), intercept) if refit else fit.coef
    if present is None or options.as_published:
        return Regression(coef, None, fit, l1_ratio)
    fold_coefs = np.tile(coef, (options.n_folds, 1))
    for code, (fold, slopes) in enumerate(zip(present, fit.fold_coefs, strict=True)):
        fold_coefs[fold] = (
            _refit(slopes, x, y, np.flatnonzero(codes != code), intercept) if refit else slopes
        )
    return Regression(coef, fold_coefs, fit, l1_ratio)


def out_of_fold(x: Floats, fold_coefs: Floats, folds: Ints) -> Floats:
    """Each row times the slopes that were fitted without its fold."""
    return (x @ fold_coefs.T)[np.arange(len(x)), folds]


def _l1_ratios(options: Options) -> tuple[float, ...]:
    if options.method == "enet":
        return L1_RATIOS if options.l1_ratio is None else (options.l1_ratio,)
    return (0.0,) if options.method == "ridge" else (1.0,)


def _cv_error(fit: Fit, x: Floats, y: Floats, folds: Ints, intercept: bool) -> float:
    """The least cross-validation error on the path, or the error at a fixed penalty."""
    if len(fit.cv_mean):
        return float(fit.cv_mean.min())
    residuals = y[:, None] - x @ fit.fold_coefs.T
    held_out = folds[:, None] == np.arange(len(fit.fold_coefs))
    if intercept:
        residuals -= residuals.mean(axis=0, where=~held_out)
    return float(np.mean(residuals[held_out] ** 2))


def _refit(slopes: Floats, x: Floats, y: Floats, rows: Ints, intercept: bool) -> Floats:
    """Least squares on the columns that `slopes` selects."""
    columns, coef = np.flatnonzero(slopes), np.zeros(len(slopes))
    if len(columns):
        coef[columns] = least_squares(x[np.ix_(rows, columns)], y[rows], intercept=intercept)[0]
    return coef
