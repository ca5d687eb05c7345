"""How the arms compare in their covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from blockreg.arrays import Floats, Ints
from blockreg.design.blocks import group_sums
from blockreg.design.units import Units
from blockreg.linalg import quotient


@dataclass(frozen=True)
class Balance:
    """Columns' observed values by arm (in rows), with the blocks weighted by their size."""

    counts: Ints
    means: Floats
    variances: Floats
    #: Each arm's means less the control's, and their standard errors over all assignments.
    differences: Floats
    std_errors: Floats

    @property
    def standardised(self) -> Floats:
        """The differences over the root of the two arms' mean variance."""
        return quotient(self.differences, np.sqrt((self.variances + self.variances[0]) / 2))

    @property
    def pvalues(self) -> Floats:
        """Two-sided, for blocked assignment without rerandomization."""
        return 2 * special.ndtr(-np.abs(quotient(self.differences, self.std_errors)))


def compare_arms(values: Floats, units: Units) -> Balance:
    """Describe each column of a matrix, in which NaN marks what was not observed."""
    arm, blocks, weights = units.design.arm, units.blocks, units.row_weights
    observed, origin = ~np.isnan(values), np.nanmean(values, axis=0)
    x = np.where(observed, values - origin, 0)
    seen = group_sums(observed, arm, blocks.n_arms, weights)
    seen[seen == 0] = np.nan
    means = group_sums(x, arm, blocks.n_arms, weights) / seen
    squares = np.where(observed, x - means[arm], 0) ** 2

    # Covariates are known in every arm, so the design gives a difference's variance exactly.
    centred = units.centred(x + origin) / observed.mean(axis=0)
    spread = (blocks.shares**2 / (blocks.sizes - 1))[:, None] * (
        1 / blocks.counts + 1 / blocks.counts[:, :1]
    )
    differences = means - means[0]
    differences[:, ~centred.any(axis=0)] = 0  # What is left of these is round-off.
    return Balance(
        counts=group_sums(observed, arm, blocks.n_arms).astype(np.int64),
        means=origin + means,
        variances=group_sums(squares, arm, blocks.n_arms, weights) / seen,
        differences=differences,
        std_errors=np.sqrt(spread[blocks.block].T @ centred**2),
    )
