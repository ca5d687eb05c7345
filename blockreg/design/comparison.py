"""How the arms compare in their covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from blockreg.arrays import Floats, Ints
from blockreg.design.blocks import Blocks, group_sums
from blockreg.design.units import Units
from blockreg.linalg import column_lengths, quotient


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
    def deviations(self) -> Floats:
        """Standard deviations, with the divisor n - 1."""
        return np.sqrt(self.variances * self.counts / np.maximum(self.counts - 1, 1))

    @property
    def pvalues(self) -> Floats:
        """Two-sided, for blocked assignment without rerandomization."""
        return 2 * special.ndtr(-np.abs(quotient(self.differences, self.std_errors)))


def _about_means(values: Floats, units: Units) -> tuple[Floats, Floats, Floats, Floats]:
    """What is observed, its means, the rows less those (or zero), and the units' centred values."""
    weights = np.ones(len(values)) if units.weights is None else units.weights
    observed = ~np.isnan(values) & (weights > 0)[:, None]
    seen = np.where(observed.any(axis=0), weights @ observed, np.nan)
    # Taking off an observed value first leaves exact zeros in a column that is constant.
    first = values[observed.argmax(axis=0), np.arange(values.shape[1])]
    origin = first + weights @ np.where(observed, values - first, 0) / seen
    x = np.where(observed, values - origin, 0)
    return observed.astype(float), origin, x, units.centred(x + origin) * len(x) / seen


def _spread(blocks: Blocks) -> Floats:
    """What each unit's square adds to the variance of each arm's mean."""
    return ((blocks.shares**2 / (blocks.sizes - 1))[:, None] / blocks.counts)[blocks.block]


def joint_test(values: Floats, units: Units) -> tuple[float, int, float]:
    """Hansen and Bowers' (2008) test of all differences: its statistic, rank and p-value."""
    blocks, centred = units.blocks, _about_means(values, units)[-1]
    centred = centred[:, centred.any(axis=0)]
    centred /= column_lengths(centred)
    parts = [(centred.T * spread) @ centred for spread in _spread(blocks).T]
    arms = range(1, blocks.n_arms)
    covariance = np.block([[parts[0] + (a == b) * parts[a] for a in arms] for b in arms])
    differences = np.concatenate([blocks.difference(centred, arm) for arm in arms])
    variances, axes = np.linalg.eigh(covariance)
    positive = variances > 1e-10 * variances.max(initial=0)
    statistic = float(np.sum((differences @ axes[:, positive]) ** 2 / variances[positive]))
    # With a column for every free unit, all assignments have the same statistic.
    informative = 0 < positive.sum() < len(arms) * (blocks.n_units - blocks.n_blocks)
    pvalue = float(special.chdtrc(positive.sum(), statistic)) if informative else np.nan
    return statistic, int(positive.sum()), pvalue


def compare_arms(values: Floats, units: Units) -> Balance:
    """Describe each column of a matrix, in which NaN marks what was not observed."""
    arm, blocks, weights = units.design.arm, units.blocks, units.row_weights
    observed, origin, x, centred = _about_means(values, units)
    seen = group_sums(observed, arm, blocks.n_arms, weights)
    seen[seen == 0] = np.nan
    means = group_sums(x, arm, blocks.n_arms, weights) / seen
    squares = np.where(observed, x - means[arm], 0) ** 2

    # Covariates are known in every arm, so the design gives a difference's variance exactly.
    spread = _spread(blocks) + _spread(blocks)[:, :1]
    differences = means - means[0]
    differences[:, ~centred.any(axis=0)] = 0  # What is left of these is round-off.
    return Balance(
        counts=group_sums(observed, arm, blocks.n_arms).astype(np.int64),
        means=origin + means,
        variances=group_sums(squares, arm, blocks.n_arms, weights) / seen,
        differences=differences,
        std_errors=np.sqrt(spread.T @ centred**2),
    )
