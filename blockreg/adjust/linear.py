"""The linear adjustments: the paper's fit in each arm, and the pooled fit."""

from __future__ import annotations

import numpy as np

from blockreg.adjust.adjustment import Adjustment
from blockreg.adjust.regression import Regression, out_of_fold, regress
from blockreg.adjust.untie import Reflection
from blockreg.arrays import Bools, Floats, Ints
from blockreg.design.blocks import Blocks
from blockreg.errors import DataError
from blockreg.inference.variance import VarianceMap
from blockreg.linalg import independent_columns
from blockreg.options import FEWEST_FOLDS, Options


def linear_adjustment(
    outcome: Floats,
    centred: Floats,
    variance_map: VarianceMap,
    treated: int,
    folds: Ints | None,
    options: Options,
) -> Adjustment:
    """Adjust the contrast of arm `treated` with the control for block-centred covariates."""
    if options.pooled:
        return _pooled(outcome, centred, variance_map, treated, folds, options)
    blocks = variance_map.blocks
    regressions = tuple(
        _in_arm(outcome, centred, blocks, treated, arm, folds, options) for arm in (0, treated)
    )
    fitted = centred @ sum(regression.coef for regression in regressions)
    held_out: Floats = fitted
    fold_coefs = [r.fold_coefs for r in regressions if r.fold_coefs is not None]
    if folds is not None and fold_coefs:
        held_out = out_of_fold(centred, np.sum(fold_coefs, axis=0), folds)
    return Adjustment(fitted, variance_map.rows(held_out, treated), regressions)


def _in_arm(
    outcome: Floats,
    centred: Floats,
    blocks: Blocks,
    treated: int,
    arm: int,
    folds: Ints | None,
    options: Options,
) -> Regression:
    """One arm's weighted regression in the paper's algorithm."""
    rows = np.flatnonzero(blocks.arm == arm)
    block, counts = blocks.block[rows], blocks.counts[:, arm]
    share = counts / (blocks.counts[:, 0] + blocks.counts[:, treated])
    weights = blocks.sizes / (share * counts) * blocks.sizes / (blocks.sizes - 1)
    y = outcome[rows]
    if not options.as_published:
        # Unequal weights would turn the outcome's mean into noise. Taking off the first value
        # before the mean leaves exact zeros where the outcome is constant.
        y = y - y[0]
        y -= (blocks.shares / counts)[block] @ y
    x = centred[rows]
    x *= np.sqrt(weights / (1 - share))[block, None]
    y = y * np.sqrt(weights * (1 - share))[block]
    arm_folds = None if folds is None else folds[rows]
    return regress(x, y, arm_folds, options, options.penalties[min(arm, 1)], intercept=True)


def _pooled(
    outcome: Floats,
    centred: Floats,
    variance_map: VarianceMap,
    treated: int,
    folds: Ints | None,
    options: Options,
) -> Adjustment:
    """The regression of A Y on A X, whose residual sum of squares is the estimated variance."""
    x = variance_map.covariate_rows(centred, treated)
    y = variance_map.outcome_rows(outcome, treated)
    used, row_folds = variance_map.used(treated), None
    if folds is not None:
        row_folds = folds[variance_map.row_units()]
        reflection = Reflection(*variance_map.ties(), row_folds)
        x, y = reflection.apply(x), reflection.apply(y)
        if len(np.unique(row_folds[used & ~reflection.spent])) >= FEWEST_FOLDS:
            used &= ~reflection.spent
        row_folds = row_folds[used]
    if not used.all():
        x, y = x[used], y[used]
    # On this scale the solver's mean squared residual is n V.
    scale = np.sqrt(variance_map.blocks.n_units * len(y))
    x *= scale
    regression = regress(x, y * scale, row_folds, options, options.penalties[0], intercept=False)
    fitted = centred @ regression.coef
    if row_folds is None or regression.fold_coefs is None:
        return Adjustment(fitted, variance_map.rows(fitted, treated), (regression,))
    held_out = np.zeros(len(used))
    held_out[used] = out_of_fold(x, regression.fold_coefs, row_folds) / scale
    return Adjustment(fitted, reflection.apply(held_out), (regression,))


def least_squares_columns(centred: Floats, variance_map: VarianceMap, *, pooled: bool) -> Bools:
    """The covariates that earlier ones do not span; refuse more than the design can carry."""
    keep = independent_columns(centred)
    check_room(int(keep.sum()), variance_map, pooled=pooled, what="Least squares")
    return keep


def check_room(n_columns: int, variance_map: VarianceMap, *, pooled: bool, what: str) -> None:
    """Refuse a fit without a penalty that would leave no degrees of freedom."""
    blocks = variance_map.blocks
    most = min(variance_map.residual_df(arm) for arm in range(1, blocks.n_arms)) - 1
    if not pooled:
        most = min(most, int(blocks.counts.sum(axis=0).min()) - 2)
    if n_columns > max(most, 0):
        raise DataError(
            f"{what} would fit {n_columns:,} covariate columns without a penalty, but this design "
            f"has room for at most {max(most, 0):,}. Name fewer, or let the Lasso "
            "(method='lasso') choose among them."
        )
