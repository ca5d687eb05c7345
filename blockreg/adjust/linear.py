"""The linear adjustments: the paper's fit in each arm, and the pooled fit."""

from __future__ import annotations

import numpy as np

from blockreg.adjust.adjustment import Adjustment
from blockreg.adjust.options import Options
from blockreg.adjust.pooled import pooled_fit, pooled_slopes
from blockreg.adjust.regression import Regression, out_of_fold, regress
from blockreg.arrays import Bools, Floats, Ints
from blockreg.design.blocks import Blocks
from blockreg.design.variance import VarianceMap
from blockreg.errors import DataError
from blockreg.linalg import independent_columns


def linear_adjustment(
    outcome: Floats,
    centred: Floats,
    variance_map: VarianceMap,
    treated: int,
    folds: Ints | None,
    options: Options,
) -> Adjustment:
    """Adjust the contrast of arm `treated` with the control for block-centred covariates."""
    blocks = variance_map.blocks
    if options.pooled:
        pooled, held_out_rows = pooled_fit(outcome, centred, variance_map, treated, folds, options)
        shifts = None
        if pooled.fold_coefs is not None:
            shifts = pooled.fold_coefs @ blocks.difference(centred, treated)
        return Adjustment(centred @ pooled.coef, held_out_rows, (pooled,), shifts)

    arms = tuple(
        _in_arm(outcome, centred, blocks, treated, arm, folds, options) for arm in (0, treated)
    )
    coef = arms[0].coef + arms[1].coef
    fitted = centred @ coef
    if options.as_published:
        return Adjustment(fitted, variance_map.rows(fitted, treated), arms)
    if folds is None:  # Least squares.
        gap = centred @ (coef - pooled_slopes(outcome, centred, variance_map, treated))
        return Adjustment(fitted, variance_map.rows(fitted, treated), arms, gap=gap)
    fold_coefs = np.sum([arm.fold_coefs for arm in arms if arm.fold_coefs is not None], axis=0)
    held_out = out_of_fold(centred, fold_coefs, folds)
    shifts = fold_coefs @ blocks.difference(centred, treated)
    return Adjustment(fitted, variance_map.rows(held_out, treated), arms, shifts, fitted - held_out)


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
            f"{what} would fit {n_columns:,} linearly independent columns without a penalty, but "
            f"this design has room for at most {max(most, 0):,}. Name fewer, or let the Lasso "
            "(method='lasso') choose among them."
        )
