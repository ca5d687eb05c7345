"""What every method of adjustment hands to inference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockreg.adjust.regression import Regression
from blockreg.arrays import Floats


@dataclass(frozen=True)
class Adjustment:
    """The part of one outcome that the covariates predict, for one contrast."""

    #: Taken from each unit's outcome for the estimate.
    fitted: Floats
    #: Taken from the outcome's rows of the variance map: each row predicted without its fold,
    #: where there are folds.
    held_out_rows: Floats
    #: The control's and the treated arm's regression, or the pooled one; none for a learner.
    regressions: tuple[Regression, ...] = ()
    #: What the coefficients fitted without each fold would take from the estimate.
    fold_shifts: Floats | None = None
    #: For a fit by arm: `fitted` less a prediction that the chance imbalance cannot bend. That is
    #: the held-out one or, for least squares, the pooled fit's.
    gap: Floats | None = None

    @property
    def coef(self) -> Floats:
        """The adjustment coefficients: gamma."""
        return np.sum([regression.coef for regression in self.regressions], axis=0)
