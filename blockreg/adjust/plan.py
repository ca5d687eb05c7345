"""Settle how a sample will be adjusted, and adjust its outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from blockreg.adjust.adjustment import Adjustment
from blockreg.adjust.cross_fit import cross_fit, sub_blocks
from blockreg.adjust.folds import split_folds, spread_folds
from blockreg.adjust.linear import check_room, least_squares_columns, linear_adjustment
from blockreg.adjust.options import FEWEST_FOLDS, Options
from blockreg.arrays import Floats, Ints
from blockreg.design.blocks import first_rows
from blockreg.design.variance import VarianceMap
from blockreg.errors import DataError
from blockreg.linalg import independent_columns
from blockreg.seeds import Purpose, stream

#: The mean correlation across folds beyond which the user's labels earn a warning.
_LEAK = 0.2


@dataclass(frozen=True)
class Plan:
    """The adjustment that a sample allows."""

    #: The method is "unadjusted" if there are no covariates or too few folds, and `n_folds` is
    #: the number in use.
    options: Options
    #: Of the blocks that the adjusted estimate runs over: a learner's are cut by the folds.
    variance_map: VarianceMap
    folds: Ints | None = None
    too_few_folds: bool = False
    #: The positions of the covariates that least squares left out.
    collinear: tuple[int, ...] = ()

    @property
    def leaky_folds(self) -> bool:
        """Whether held-out errors by arm come from folds that split many tiny fine blocks.

        Two units of a block have centred covariates that correlate at -1 / (n_m - 1).
        """
        options, blocks, folds = self.options, self.variance_map.blocks, self.folds
        if folds is None or options.fold_labels is None or options.pooled or options.as_published:
            return False
        split = np.bincount(blocks.block, folds != folds[blocks.first_units][blocks.block]) > 0
        return bool(blocks.shares @ ((split & blocks.fine) / (blocks.sizes - 1)) > _LEAK)


def make_plan(
    cluster: Ints | None, variance_map: VarianceMap, n_covariates: int, options: Options
) -> Plan:
    """Choose the folds, or fall back on the unadjusted estimate."""
    unadjusted = Options("unadjusted", as_published=options.as_published, seed=options.seed)
    if options.method == "unadjusted" or not n_covariates:
        return Plan(unadjusted, variance_map)
    if options.method == "ols" or (options.as_published and not options.tuned):
        return Plan(options, variance_map)
    blocks, learner = variance_map.blocks, options.learner is not None
    if options.fold_labels is None:
        deal = split_folds if learner else spread_folds
        folds = deal(blocks, options.n_folds, stream(options.seed, Purpose.FOLDS))
        if folds.max() + 1 < min(FEWEST_FOLDS, options.n_folds):
            return Plan(unadjusted, variance_map, too_few_folds=True)
    else:
        folds = _given_folds(options.fold_labels, cluster, variance_map, options)
    if learner:
        variance_map = VarianceMap(sub_blocks(blocks, folds))
    return Plan(replace(options, n_folds=int(folds.max()) + 1), variance_map, folds)


def _given_folds(
    labels: Ints, cluster: Ints | None, variance_map: VarianceMap, options: Options
) -> Ints:
    """The user's folds as codes for the units."""
    if cluster is not None:
        by_cluster = labels[first_rows(cluster)]
        if (by_cluster[cluster] != labels).any():
            raise DataError("The labels in folds= split a cluster. Give each cluster one fold.")
        labels = by_cluster
    folds = np.unique(labels, return_inverse=True)[1]
    blocks, fewest = variance_map.blocks, FEWEST_FOLDS if options.learner is None else 2
    groups = [folds[blocks.arm == arm] for arm in range(blocks.n_arms)]
    if options.pooled:
        groups.append(folds[variance_map.row_units()])
    if min(len(np.unique(group)) for group in groups) < fewest:
        raise DataError(
            f"The labels in folds= must spread each arm, and the blocks, over at least {fewest} "
            "folds. Use more labels, or give folds= a number."
        )
    return folds


def adjust(
    outcomes: tuple[Floats, ...], covariates: Floats, design: VarianceMap, plan: Plan
) -> tuple[Plan, tuple[tuple[Adjustment, ...], ...]]:
    """Adjust each outcome for each contrast; the plan comes back with what was left out."""
    options, blocks = plan.options, design.blocks
    if options.method == "unadjusted":
        return plan, ()
    if options.learner is not None and plan.folds is not None:
        return plan, tuple(
            cross_fit(outcome, covariates, blocks, plan.variance_map, plan.folds, options)
            for outcome in outcomes
        )
    centred = blocks.centre_covariates(covariates)
    if options.method == "ols":
        redundant = ~least_squares_columns(centred, design, pooled=options.pooled)
        centred[:, redundant] = 0
        plan = replace(plan, collinear=tuple(np.flatnonzero(redundant).tolist()))
    elif 0 in options.penalties or options.unpenalized is not None:
        free = centred if 0 in options.penalties else centred[:, options.unpenalized]
        what = "penalty=0" if 0 in options.penalties else "unpenalized="
        check_room(int(independent_columns(free).sum()), design, pooled=options.pooled, what=what)
    return plan, tuple(
        tuple(
            linear_adjustment(outcome, centred, design, treated, plan.folds, options)
            for treated in range(1, blocks.n_arms)
        )
        for outcome in outcomes
    )
