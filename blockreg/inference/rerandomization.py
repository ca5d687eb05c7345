"""What rerandomization does to the unadjusted estimate of a two-arm experiment."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.data.experiment import Experiment
from blockreg.design.balance import Criterion
from blockreg.design.blocks import Blocks, arm_counts, first_rows
from blockreg.design.clusters import cluster_covariates
from blockreg.inference.effects import Effects
from blockreg.inference.estimate import Estimate
from blockreg.inference.laws import Rerandomized
from blockreg.linalg import independent_columns, least_squares, triangular_factor


@dataclass(frozen=True)
class Rerandomization:
    """How the observed assignment stands against the balance criterion.

    Attributes
    ----------
    distance : float
        The Mahalanobis distance between the arms, on all assigned rows.
    threshold : float
        The largest distance that the design accepts.
    r_squared : float
        The share of the unadjusted variance that the balance covariates explain. Where rows were
        dropped, it counts only what balance among all assigned rows still controls.
    accepted : bool
        Whether the distance is within the threshold. If not, the experiment was not
        rerandomized in this way, and the comparison shows only what it would have gained.
    rank : int
        The number of linearly independent balance covariates.
    p_accept : float
        The acceptance probability that set the threshold.
    """

    distance: float
    threshold: float
    r_squared: float
    accepted: bool
    rank: int
    p_accept: float


def rerandomized(found: Estimate, experiment: Experiment, criterion: Criterion) -> Effects:
    """The unadjusted estimate under its rerandomized law."""
    unadjusted, blocks = found.unadjusted, found.blocks
    balance, cluster = experiment.balance, experiment.sample.cluster
    assert balance is not None
    centred = blocks.centre_covariates(
        balance if cluster is None else cluster_covariates(balance, cluster)
    )
    r_squared, coef = _adjusted_r_squared(unadjusted, centred)
    if found.plan.options.as_published:
        variance = unadjusted.covariance[0, 0]
        r_squared = _published_r_squared(blocks, found.outcomes[0], centred, variance)
    if r_squared and len(experiment.rows) < len(experiment.assigned.rows):
        r_squared *= _still_balanced(centred @ coef, experiment, criterion)
    law = Rerandomized(unadjusted.laws[0].df, r_squared, criterion.rank, criterion.threshold)
    return replace(unadjusted, rerandomized=law)


def _adjusted_r_squared(unadjusted: Effects, centred: Floats) -> tuple[float, Floats]:
    """The adjusted R^2 of A Y on A X without an intercept, and that regression's slopes."""
    variance_map, y = unadjusted.variance_map, unadjusted.rows[:, 0]
    x = variance_map.covariate_rows(centred, 1)
    coef, used = least_squares(x, y, intercept=False)
    free, rank = variance_map.residual_df(1), int(used.sum())
    if rank >= free:
        return 0.0, coef
    residuals = y - x @ coef
    return max(0.0, float(1 - (residuals @ residuals) / (y @ y) * free / (free - rank))), coef


def _still_balanced(predicted: Floats, experiment: Experiment, criterion: Criterion) -> float:
    """The share of the variance of D(predicted), on the rows analysed, that the criterion governs.

    The design balanced all assigned units, and so the respondents only in part. To first order D
    is a sum over the treated, whose covariance with the criterion's sum is known exactly.
    """
    assigned, cluster = experiment.assigned, experiment.sample.cluster
    units: Ints = np.searchsorted(assigned.rows, experiment.rows)
    block, arm = assigned.block, assigned.arm
    if cluster is not None and assigned.cluster is not None:
        units, first = assigned.cluster[units[first_rows(cluster)]], first_rows(assigned.cluster)
        block, arm = block[first], arm[first]
    counts = arm_counts(block, arm, 2)[block[units]]
    sizes = counts.sum(axis=1)
    weighted = predicted * sizes / (sizes - 1)
    covariance = weighted @ criterion.loadings[units]
    variance = weighted @ (predicted * sizes**2 / counts.prod(axis=1))
    return min(1.0, float(covariance @ covariance / variance))


def _published_r_squared(
    blocks: Blocks, outcome: Floats, centred: Floats, variance: float
) -> float:
    """The estimator in section A.3 of the paper's supplement, clipped to [0, 1]."""
    counts, sizes = blocks.counts.ravel()[blocks.cell], blocks.sizes[blocks.block]
    shares, propensity = blocks.shares[blocks.block], counts / sizes
    # An arm's covariance of x and y is its sample covariance, or for a lone unit the
    # unbiased product of the block-centred x with the raw outcome.
    deviations = outcome - blocks.cell_means(outcome)[blocks.cell]
    terms = np.where(
        counts > 1, deviations / np.maximum(counts - 1, 1), outcome * sizes / (sizes - 1)
    )
    scaled = centred * np.sqrt(shares / ((sizes - 1) * propensity * (1 - propensity)))[:, None]
    keep = independent_columns(scaled)
    covariances = (shares * terms / propensity) @ centred[:, keep]
    whitened = np.linalg.solve(triangular_factor(scaled[:, keep]).T, covariances)
    return min(1.0, float(whitened @ whitened / (blocks.n_units * variance)))
