"""One summary index of several outcomes."""

from __future__ import annotations

import numpy as np

from blockreg.arrays import Floats
from blockreg.errors import DataError


def standardised(values: Floats, controls: Floats) -> Floats:
    """Less the controls' mean, over their standard deviation. `controls` is 0 in other rows."""
    known = ~np.isnan(values) & (controls > 0)
    own, weights = values[known], controls[known]
    if len(own) < 2 or np.ptp(own) <= 1e-12 * max(np.abs(own).max(), 1e-300):
        raise DataError("It does not vary among the controls, so it cannot be standardised.")
    mean = np.average(own, weights=weights)
    variance = np.average((own - mean) ** 2, weights=weights) * len(own) / (len(own) - 1)
    return np.asarray((values - mean) / np.sqrt(variance))


def summary_index(scores: Floats, controls: Floats, method: str) -> Floats:
    """Each row's mean of its observed standardised scores; NaN if it has none.

    Anderson's (2008) mean is by generalised least squares, with the controls' correlations.
    """
    observed, filled = ~np.isnan(scores), np.nan_to_num(scores)
    correlations = np.eye(scores.shape[1])
    if method == "anderson":
        # Counting a gap as the mean keeps the matrix positive semi-definite.
        products = (filled.T * controls) @ filled
        correlations = products / np.sqrt(np.outer(np.diag(products), np.diag(products)))
        if np.linalg.eigvalsh(correlations)[0] < 1e-10:
            raise DataError(
                "One outcome is a combination of the others among the controls, so Anderson's "
                "weights are undefined. Leave it out, or use method='klk'."
            )
    patterns, pattern = np.unique(observed, axis=0, return_inverse=True)
    weights = np.zeros(patterns.shape)
    for own, known in zip(weights, patterns, strict=True):
        own[known] = np.linalg.solve(correlations[np.ix_(known, known)], np.ones(known.sum()))
        own /= own.sum() if known.any() else np.nan
    return np.asarray(np.sum(filled * weights[pattern.ravel()], axis=1))
