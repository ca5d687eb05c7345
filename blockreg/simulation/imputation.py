"""Fill in the potential outcome that an experiment did not observe."""

from __future__ import annotations

from typing import Literal

import numpy as np

from blockreg.adjust.folds import spread_folds
from blockreg.adjust.options import FEWEST_FOLDS
from blockreg.arrays import Floats
from blockreg.design.blocks import Blocks
from blockreg.design.design import Sample
from blockreg.errors import DataError
from blockreg.seeds import Purpose, stream
from blockreg.solver import elastic_net

_N_FOLDS = 10


def with_constant_effect(sample: Sample, effect: float) -> tuple[Floats, Floats]:
    """Both outcomes, had the treatment added `effect` to everyone's."""
    arm = sample.design.arm
    return sample.outcome - effect * arm, sample.outcome + effect * (1 - arm)


def with_lasso(sample: Sample, penalty: Literal["1se", "min"], seed: int) -> tuple[Floats, Floats]:
    """Both outcomes: as observed, or as the arm's Lasso on block-centred covariates predicts."""
    design = sample.design
    folds = spread_folds(design.blocks, _N_FOLDS, stream(seed, Purpose.FOLDS))
    if not sample.covariates.shape[1] or folds.max() + 1 < FEWEST_FOLDS:
        raise DataError(
            f"Imputing by the Lasso needs covariates, and enough units or blocks for "
            f"{FEWEST_FOLDS} folds. Use impute='constant'."
        )
    folds = folds[design.unit]
    x = Blocks(design.block, design.arm).centre_covariates(sample.covariates)

    def filled(arm: int) -> Floats:
        seen = design.arm == arm
        y = sample.outcome[seen]
        codes = np.unique(folds[seen], return_inverse=True)[1]
        predicted = x @ elastic_net(x[seen], y, codes, penalty=penalty).coef
        return np.where(seen, sample.outcome, predicted + np.mean(y - predicted[seen]))

    return filled(0), filled(1)
