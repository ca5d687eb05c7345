"""From a sample and options to estimated effects: the one path that every design takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockreg.adjust.adjustment import Adjustment
from blockreg.adjust.options import Options
from blockreg.adjust.plan import Plan, adjust, make_plan
from blockreg.arrays import Floats
from blockreg.data.experiment import Sample
from blockreg.design.blocks import Blocks
from blockreg.design.clusters import as_units, evenness
from blockreg.design.variance import VarianceMap
from blockreg.errors import DataError
from blockreg.inference.compliers import Intention
from blockreg.inference.effects import Effects
from blockreg.inference.small_sample import error_rows


@dataclass(frozen=True)
class Estimate:
    """Everything that one fit finds. Its units are the clusters, if there are any."""

    #: The effects by the method asked for; on compliers, with `received`.
    effects: Effects
    #: The same without covariates, ignoring any rerandomization.
    unadjusted: Effects
    #: The units' outcome and, with `received`, their take-up.
    outcomes: tuple[Floats, ...]
    #: By entry of `outcomes`, then by contrast; empty if nothing is adjusted.
    adjustments: tuple[tuple[Adjustment, ...], ...]
    plan: Plan
    #: With `received`: the two effects of assignment whose ratio is `effects`.
    intention: Intention | None = None

    @property
    def blocks(self) -> Blocks:
        """The design's blocks."""
        return self.unadjusted.variance_map.blocks

    @property
    def converged(self) -> bool:
        """Whether every penalised fit converged."""
        regressions = (r for row in self.adjustments for fitted in row for r in fitted.regressions)
        return all(r.fit is None or r.fit.converged for r in regressions)


def estimate(sample: Sample, options: Options) -> Estimate:
    """Estimate each treated arm's effect. Every block must hold every arm. This never warns."""
    units = as_units(sample)
    variance_map = VarianceMap(Blocks(units.block, units.arm))
    outcomes = (units.outcome,) if units.received is None else (units.outcome, units.received)
    even = evenness(sample.cluster)
    plain = [_effects(outcome, (), variance_map, options, even) for outcome in outcomes]
    if not plain[0].std_errors.all():
        raise DataError(
            "The outcome gives a standard error of zero: it is constant within each arm of every "
            "block, or the difference is the same in all fine blocks. No interval can be formed."
        )
    plan = make_plan(sample.cluster, variance_map, units.covariates.shape[1], options)
    plan, adjustments = adjust(outcomes, units.covariates, variance_map, plan)
    adjusted = [
        _effects(outcome, adjustment, plan.variance_map, plan.options, even)
        for outcome, adjustment in zip(outcomes, adjustments, strict=False)
    ] or plain
    if units.received is None:
        return Estimate(adjusted[0], plain[0], outcomes, adjustments, plan)
    intention, unadjusted = Intention(*adjusted), Intention(*plain).complier_effect()
    return Estimate(intention.complier_effect(), unadjusted, outcomes, adjustments, plan, intention)


def _effects(
    outcome: Floats,
    adjustments: tuple[Adjustment, ...],
    variance_map: VarianceMap,
    options: Options,
    even: float,
) -> Effects:
    """D(R) and A R for each contrast, with the method's small-sample factors."""
    blocks = variance_map.blocks
    outcome = blocks.centre(outcome)
    values, rows, least_kept = [], [], 1.0
    for treated in range(1, blocks.n_arms):
        residual, errors = outcome, variance_map.outcome_rows(outcome, treated)
        if adjustments:
            adjustment = adjustments[treated - 1]
            residual = outcome - adjustment.fitted
            errors, kept = error_rows(errors, adjustment, variance_map, treated, options, even)
            least_kept = min(least_kept, kept)
        values.append(blocks.difference(residual, treated))
        rows.append(errors)
    # A few large clusters carry most of the variance, so its estimate is noisier.
    df_factor = np.inf if options.as_published else even * least_kept
    return Effects(np.array(values), np.column_stack(rows), variance_map, df_factor)
