"""The errors of an adjusted estimate, with allowances for having fitted the adjustment.

The allowances vanish as the experiment grows. The coverage page of the manual has the
measurements that call for each.
"""

from __future__ import annotations

import numpy as np

from blockreg.adjust.adjustment import Adjustment
from blockreg.adjust.options import Options
from blockreg.arrays import Floats
from blockreg.design.variance import VarianceMap
from blockreg.errors import DataError

#: The share of the jackknife variance that is added. The held-out errors already hold some of it,
#: and the jackknife overstates the noise of post-Lasso, which jumps as covariates enter.
_JACKKNIFE_SHARE, _POST_LASSO_SHARE = 0.5, 0.25


def error_rows(
    outcome_rows: Floats,
    adjustment: Adjustment,
    variance_map: VarianceMap,
    treated: int,
    options: Options,
    even: float,
) -> tuple[Floats, float]:
    """Rows whose sum of squares is the variance, and a factor on the degrees of freedom.

    The rows are those of the variance map, and then any that the method adds. `even` is the
    clusters' evenness: least squares bends to large clusters, so uneven ones pay more for it.
    """
    rows = outcome_rows - adjustment.held_out_rows
    if options.learner is not None:
        return rows, 1.0
    n_fitted, nu = int(np.count_nonzero(adjustment.coef)), variance_map.residual_df(treated)
    if options.as_published:
        return rows * _published_factor(n_fitted, variance_map.blocks.n_units, options) ** 0.5, 1.0
    # With block effects, the arms' slopes follow the chance imbalance unless a tuned penalty holds
    # them back. They then move the estimate by more than the residuals show.
    gap = adjustment.gap
    moved = 0.0 if gap is None else float(variance_map.blocks.difference(gap, treated))
    if options.method == "ols":
        kept = (1 - n_fitted / nu) ** (1 / even)
        if gap is None:
            return rows, kept
        # The residuals exceed the pooled fit's by this much already.
        counted = float(np.sum(variance_map.rows(gap, treated) ** 2)) / kept**2
        return np.append(rows / kept, np.sign(moved) * max(moved**2 - counted, 0) ** 0.5), kept
    if not (options.tuned or options.pooled):
        return np.append(rows, moved), 1.0
    # Tuning chose the penalty that made the held-out errors small, and the pooled fit has few rows
    # to hold out. The penalty counts as one coefficient, and the estimate's spread over the folds'
    # fits shows what those errors miss.
    share = _POST_LASSO_SHARE if options.method == "post_lasso" else _JACKKNIFE_SHARE
    shifts = adjustment.fold_shifts
    assert shifts is not None
    jackknife = (shifts - shifts.mean()) * np.sqrt(share * (1 - 1 / len(shifts)))
    kept = max(nu - 1, 1) / nu if n_fitted else 1.0
    return np.append(rows, jackknife) / kept, kept


def _published_factor(n_fitted: int, n_units: int, options: Options) -> float:
    """The paper's n / (n - s), which it does not apply to ridge or the elastic net."""
    if options.method in ("ridge", "enet"):
        return 1.0
    if n_fitted >= n_units:
        raise DataError(
            f"The fit selects {n_fitted:,} covariates for {n_units:,} units, where the "
            "published variance is undefined. Use a larger penalty, or as_published=False."
        )
    return n_units / (n_units - n_fitted)
