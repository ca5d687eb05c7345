"""The regression of A Y on A X, whose residual sum of squares is the variance."""

from __future__ import annotations

import numpy as np

from blockreg.adjust.folds import out_of_fold
from blockreg.adjust.method import Regression, Task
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
        group, ties = operator.constraints()
        if task.units.weights is not None:
            # Rows of little weight are nearly zero, and would get clean copies of held-out ones.
            ties = ties * _row_sizes(task)
        self._reflection = reflection = Reflection(group, ties, folds)
        x = reflection.apply(operator.covariate_rows(task.centred, treated))
        y = reflection.apply(task.outcome_rows.copy())
        if len(np.unique(folds[used & ~reflection.zeroed])) >= FEWEST_FOLDS:
            used &= ~reflection.zeroed
        if not used.all():
            x, y, folds = x[used], y[used], folds[used]
        self._task, self._used, self._scale = task, used, np.sqrt(len(task.outcome) * len(y))
        x *= self._scale
        self.x, self.y, self.folds = x, y * self._scale, folds

    def errors(self, regression: Regression) -> Floats:
        """A (Y - X gamma), in which each row takes the gamma that was fitted without its fold."""
        rows = np.zeros(len(self._used))
        rows[self._used] = out_of_fold(self.x, regression.fold_coefs, self.folds) / self._scale
        return self._task.outcome_rows - self._reflection.apply(rows)


def _row_sizes(task: Task) -> Floats:
    """The weight behind each of the operator's rows."""
    operator, sizes = task.units.operator, task.units.sizes
    by_block = np.bincount(operator.blocks.block, sizes) / operator.blocks.sizes
    return np.append(sizes[operator.coarse_units], by_block[operator.fine_blocks])
