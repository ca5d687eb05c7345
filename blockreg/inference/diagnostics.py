"""Tables that describe a fit: the comparison, balance, effects by block, and residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from blockreg.arrays import Floats
from blockreg.data.experiment import Experiment, Sample
from blockreg.design.blocks import Blocks, arm_counts, group_sums
from blockreg.design.clusters import cluster_covariates
from blockreg.inference.analysis import Analysis
from blockreg.inference.effects import studentise
from blockreg.inference.estimate import Estimate


def comparison(analysis: Analysis, treated: int, alpha: float) -> pd.DataFrame:
    """One contrast, unadjusted, under rerandomization and adjusted."""
    j, standing = treated - 1, analysis.rerandomization
    values, errors, low, high = np.transpose(
        [(e.values[j], e.std_errors[j], *e.intervals(alpha)[j]) for e in analysis.compared.values()]
    )
    index = pd.Index(list(analysis.compared))
    if standing is not None and not standing.accepted:
        low[index == "rerandomized"] = high[index == "rerandomized"] = np.nan
    table = {
        "estimate": values,
        "std_err": errors,
        "variance": errors**2,
        "conf_low": low,
        "conf_high": high,
        "variance_ratio": studentise(errors, errors[0]) ** 2,
        "length_ratio": studentise(high - low, high[0] - low[0]),
    }
    return pd.DataFrame(table, index=index)


def _row_weights(sample: Sample, blocks: Blocks) -> Floats:
    """Each row's weight in its arm's stratified mean; `blocks` are the randomized units'."""
    weights = blocks.shares[blocks.block] * blocks.cell_weights
    if sample.cluster is not None:
        weights = weights[sample.cluster]
    return weights / np.bincount(sample.arm, weights)[sample.arm]


def balance_table(experiment: Experiment, blocks: Blocks, treated: int) -> pd.DataFrame:
    """The covariates' stratified means in one arm and in the control."""
    sample = experiment.sample
    weights = _row_weights(sample, blocks)
    origin = sample.covariates.mean(axis=0)
    x = sample.covariates - origin
    means = group_sums(x, sample.arm, blocks.n_arms, weights)
    variances = group_sums((x - means[sample.arm]) ** 2, sample.arm, blocks.n_arms, weights)
    difference = means[treated] - means[0]

    # Covariates are known in both arms, so the design gives the difference's variance exactly.
    centred = blocks.centre(x if sample.cluster is None else cluster_covariates(x, sample.cluster))
    spread = blocks.shares**2 * (1 / blocks.counts[:, [0, treated]]).sum(axis=1)
    std_err = np.sqrt((spread / (blocks.sizes - 1))[blocks.block] @ centred**2)
    statistic = np.divide(difference, std_err, out=np.zeros(len(origin)), where=std_err > 0)
    table = {
        "control_mean": origin + means[0],
        "treated_mean": origin + means[treated],
        "difference": difference,
        "std_difference": studentise(difference, np.sqrt(variances[[0, treated]].mean(axis=0))),
        "std_err": std_err,
        "p_value": 2 * special.ndtr(-np.abs(statistic)),
    }
    return pd.DataFrame(table, index=pd.Index(experiment.names.covariates, name="covariate"))


def control_mean(experiment: Experiment, blocks: Blocks) -> float:
    """The outcome's stratified mean in the control arm, over individuals."""
    sample = experiment.sample
    return float((_row_weights(sample, blocks) * (sample.arm == 0)) @ sample.outcome)


def block_effects(experiment: Experiment, found: Estimate, treated: int) -> pd.DataFrame:
    """Each block's part in the effect of assignment on the outcome."""
    blocks, parts, sample = found.blocks, found.plan.variance_map.blocks, experiment.sample
    residual = found.outcomes[0]
    if found.adjustments:
        residual = residual - found.adjustments[0][treated - 1].fitted
    # A learner's estimate runs over parts of blocks; for other methods the parts are the blocks.
    parent = blocks.block[parts.first_units]
    effects = np.bincount(parent, parts.shares * parts.block_differences(residual, treated))
    assigned = found.effects if found.intention is None else found.intention.outcome
    units = assigned.variance_map.coarse_units
    rows = assigned.rows[: len(units), treated - 1]
    variances = np.bincount(blocks.block[units], rows**2, blocks.n_blocks).astype(float)
    variances[parent[parts.fine]] = np.nan
    names = experiment.names.blocks.names
    names = [experiment.names.block or "block"] if names == [None] else names
    counts = arm_counts(sample.block, sample.arm, blocks.n_arms)
    table = {
        "n_control": counts[:, 0],
        "n_treated": counts[:, treated],
        "weight": blocks.shares,
        "difference": Blocks(sample.block, sample.arm).block_differences(sample.outcome, treated),
        "estimate": effects / blocks.shares,
        "std_err": np.sqrt(variances) / blocks.shares,
    }
    return pd.DataFrame(table, index=experiment.names.blocks.set_names(names))


def residuals(found: Estimate) -> Floats:
    """Each unit's outcome less the adjustment, the effect and its block's mean."""
    arm, adjusted = found.blocks.arm, list(found.outcomes)
    for position, adjustments in enumerate(found.adjustments):
        fitted = np.array([adjustment.fitted for adjustment in adjustments])
        # The controls enter every contrast, so theirs is the mean of the adjustments.
        by_arm = np.vstack([fitted.mean(axis=0), fitted])
        adjusted[position] = adjusted[position] - by_arm[arm, np.arange(len(arm))]
    values = found.effects.values
    effect = np.append(0, values)[arm] if found.intention is None else values[0] * adjusted[1]
    return found.blocks.centre(adjusted[0] - effect)


def block_share(found: Estimate) -> float:
    """The share of the outcome's variance within arms that blocks explain (an adjusted R^2)."""
    blocks, outcome = found.blocks, found.outcomes[0]
    return blocks.intraclass_correlation(outcome - blocks.arm_means(outcome)[blocks.arm])
