"""Adjustment by any scikit-learn estimator, cross-fitted so that the design keeps it unbiased.

This is the conditional cross-fitting of Lu, Shi, Liu and Ding (2025). The part of a block that
lies in one fold counts as a block, and its predictions use nothing from that fold's outcomes or
assignment.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from blockreg.adjust.adjustment import Adjustment
from blockreg.adjust.options import Options
from blockreg.arrays import Floats, Ints
from blockreg.design.blocks import Blocks, first_rows, in_complete_blocks, renumber
from blockreg.design.variance import VarianceMap
from blockreg.errors import DataError
from blockreg.seeds import Purpose, stream


def sub_blocks(blocks: Blocks, folds: Ints) -> Blocks:
    """The blocks that the folds cut out of the design's."""
    parts = renumber(blocks.block * (int(folds.max()) + 1) + folds)
    if not in_complete_blocks(parts, blocks.arm, blocks.n_arms).all():
        raise DataError(
            "With a scikit-learn estimator, the part of a block in each fold must hold every arm, "
            "and some labels in folds= break this. Give folds= a number instead."
        )
    return Blocks(parts, blocks.arm)


def cross_fit(
    outcome: Floats,
    covariates: Floats,
    blocks: Blocks,
    variance_map: VarianceMap,
    folds: Ints,
    options: Options,
) -> tuple[Adjustment, ...]:
    """For each contrast, predict (1 - e) f_1(x) + e f_0(x) from the other folds.

    `blocks` are the design's, and `variance_map` is that of their parts.
    """
    from sklearn.base import is_classifier

    classify = is_classifier(options.learner)
    if classify:
        _check_classifier(options.learner, outcome)
    learner = _seeded(options.learner, options.seed)
    predicted = np.zeros((blocks.n_arms, blocks.n_units))
    for fold in np.unique(folds):
        held, rest = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        target, arms = outcome[rest], blocks.arm[rest]
        if not classify:
            target = _without_levels(target, Blocks(renumber(blocks.block[rest]), arms))
        for arm in range(blocks.n_arms):
            x, y = covariates[rest[arms == arm]], target[arms == arm]
            if np.ptp(y) > 0:
                predicted[arm, held] = _predict(learner, classify, x, y, covariates[held])
    adjustments, parts = [], variance_map.blocks
    for treated in range(1, blocks.n_arms):
        share = parts.propensities(treated)[parts.block]
        fitted = parts.centre((1 - share) * predicted[treated] + share * predicted[0])
        adjustments.append(Adjustment(fitted, variance_map.rows(fitted, treated)))
    return tuple(adjustments)


def _check_classifier(learner: Any, outcome: Floats) -> None:
    if not hasattr(learner, "predict_proba"):
        raise ValueError(
            f"{type(learner).__name__} gives no probabilities (predict_proba). Use a classifier "
            "that does, or a regressor."
        )
    if not np.isin(outcome, (0, 1)).all():
        raise DataError(
            f"{type(learner).__name__} is a classifier, so the outcome (and any received=) must "
            "be 0 or 1 for each unit, without cluster=. Use a regressor instead."
        )


def _seeded(learner: Any, seed: int) -> Any:
    """A copy in which every random state that the user left open follows from the seed."""
    from sklearn.base import clone

    state = int(stream(seed, Purpose.LEARNER).random_raw()) >> 33
    unset = {
        name: state
        for name, value in learner.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    }
    return clone(learner).set_params(**unset)


def _predict(learner: Any, classify: bool, x: Floats, y: Floats, new: Floats) -> Floats:
    from sklearn.base import clone

    if classify:
        predicted = clone(learner).fit(x, y.astype(int)).predict_proba(new)[:, 1]
    else:
        predicted = np.ravel(clone(learner).fit(x, y).predict(new))
    if not np.isfinite(predicted).all():
        raise DataError(
            f"{type(learner).__name__} predicted values that are not finite. Scale the covariates "
            "in a pipeline, or use another estimator."
        )
    return predicted


def _without_levels(outcome: Floats, blocks: Blocks) -> Floats:
    """The outcome less its arm's mean and its block's predicted level.

    Both cancel from the estimate, so a learner should not spend itself on them. The level is the
    mean of the block's other units, shrunk by the intraclass correlation: taking off the whole
    block's mean would halve the signal in a pair.
    """
    firsts = first_rows(blocks.arm)
    values = outcome - outcome[firsts][blocks.arm]
    values -= blocks.arm_means(values)[blocks.arm]
    if not values.any():
        return values
    others = blocks.sizes[blocks.block] - 1
    sum_of_others = np.bincount(blocks.block, values)[blocks.block] - values
    correlation = blocks.intraclass_correlation(values)
    return values - correlation / (1 + (others - 1) * correlation) * sum_of_others
