"""Adjustment by any scikit-learn estimator, cross-fitted so that the design keeps it unbiased.

This is the conditional cross-fitting of Lu, Shi, Liu and Ding (2025). The part of a block that
lies in one fold counts as a block, and its predictions use nothing from that fold's outcomes or
assignment.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from blockreg.adjust.folds import choose_folds, split_folds
from blockreg.adjust.method import Adjusted, Adjustment, Method
from blockreg.adjust.options import Options
from blockreg.arrays import Floats, Ints
from blockreg.design.blocks import Blocks, first_rows, in_complete_blocks, renumber
from blockreg.design.design import Sample
from blockreg.design.units import Units
from blockreg.design.variance import VarianceOperator
from blockreg.errors import DataError
from blockreg.seeds import Purpose, stream


class Learner(Method):
    """Each fold is adjusted by (1 - e) f_1(x) + e f_0(x), as learnt from the other folds."""

    fewest_folds = 2
    refuses = ("pooled", "as_published", "unpenalized", "penalty", "l1_ratio")

    def __init__(self, options: Options, estimator: Any) -> None:
        from sklearn.base import clone, is_classifier

        self.name = type(estimator).__name__
        # A RandomForestRegressor is a "Random forest".
        stem = re.sub(r"(?<=.)(Regressor|Classifier)$", "", self.name)
        self.title = re.sub(r"(?<=.)[A-Z](?=[a-z])", lambda m: f" {m[0].lower()}", stem)
        self.binary_only = is_classifier(estimator)
        self._estimator = _seeded(clone(estimator), options.seed)
        super().__init__(options)

    def __str__(self) -> str:
        return "a scikit-learn estimator"

    def adjust(self, sample: Sample, units: Units) -> Adjusted:
        folds = choose_folds(sample, self.options, deal=split_folds, fewest=self.fewest_folds)
        operator = VarianceOperator(_sub_blocks(units.blocks, folds))
        covariates, parts, adjustments = units.covariates(sample.covariates), operator.blocks, []
        for outcome in map(units.outcome, sample.variables):
            predicted, by_contrast = self._cross_fit(outcome, covariates, units.blocks, folds), []
            for treated in range(1, parts.n_arms):
                share = parts.propensities(treated)[parts.block]
                fitted = parts.centre((1 - share) * predicted[treated] + share * predicted[0])
                errors = operator.outcome_rows(outcome, treated) - operator.rows(fitted, treated)
                by_contrast.append(Adjustment(fitted, errors))
            adjustments.append(by_contrast)
        return Adjusted(adjustments, operator, folds)

    def _cross_fit(self, outcome: Floats, x: Floats, blocks: Blocks, folds: Ints) -> Floats:
        """Each unit's outcome in each arm (in rows), predicted from the other folds."""
        if self.binary_only:
            _check_classifier(self._estimator, outcome)
        predicted = np.zeros((blocks.n_arms, blocks.n_units))
        for fold in np.unique(folds):
            held, rest = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
            target, arms = outcome[rest], blocks.arm[rest]
            if not self.binary_only:
                target = _without_levels(target, Blocks(renumber(blocks.block[rest]), arms))
            for arm in range(blocks.n_arms):
                seen, y = x[rest[arms == arm]], target[arms == arm]
                if np.ptp(y) > 0:
                    predicted[arm, held] = _predict(
                        self._estimator, self.binary_only, seen, y, x[held]
                    )
        return predicted


def _sub_blocks(blocks: Blocks, folds: Ints) -> Blocks:
    """The blocks that the folds cut out of the design's."""
    parts = renumber(blocks.block * (int(folds.max()) + 1) + folds)
    if not in_complete_blocks(parts, blocks.arm, blocks.n_arms).all():
        raise DataError(
            "With a scikit-learn estimator, the part of a block in each fold must hold every arm, "
            "and some labels in folds= break this. Give folds= a number instead."
        )
    return Blocks(parts, blocks.arm)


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
