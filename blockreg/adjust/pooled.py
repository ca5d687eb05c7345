"""The regression of A Y on A X, whose residual sum of squares is the variance."""

from __future__ import annotations

import numpy as np

from blockreg.adjust.folds import out_of_fold
from blockreg.adjust.method import Task
from blockreg.adjust.options import FEWEST_FOLDS
from blockreg.adjust.reflection import Reflection
from blockreg.arrays import Floats


class PooledRows:
    """A contrast's rows of the variance operator, made ready for cross-validation.

    Attributes
    ----------
    x, y
        A X and A Y, reflected, on the scale where the mean squared residual is n V.
    folds
        Each of those rows' fold.
    """

    def __init__(self, task: Task) -> None:
        operator, treated = task.units.operator, task.treated
        assert task.folds is not None
        folds, used = task.folds[operator.row_units()], operator.used(treated)
        self._reflection = reflection = Reflection(*operator.constraints(), folds)
        x = reflection.apply(operator.covariate_rows(task.centred, treated))
        y = reflection.apply(operator.outcome_rows(task.outcome, treated))
        if len(np.unique(folds[used & ~reflection.zeroed])) >= FEWEST_FOLDS:
            used &= ~reflection.zeroed
        if not used.all():
            x, y, folds = x[used], y[used], folds[used]
        self._used, self._scale = used, np.sqrt(len(task.outcome) * len(y))
        x *= self._scale
        self.x, self.y, self.folds = x, y * self._scale, folds

    def held_out(self, fold_coefs: Floats) -> Floats:
        """A X gamma, in which each row takes the gamma that was fitted without its fold."""
        rows = np.zeros(len(self._used))
        rows[self._used] = out_of_fold(self.x, fold_coefs, self.folds) / self._scale
        return self._reflection.apply(rows)
