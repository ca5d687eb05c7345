"""Linear hypotheses, written as statsmodels users write them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blockreg.arrays import Floats
from blockreg.errors import some


def read_hypotheses(stated: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """The weights (a row per hypothesis) and constants of text, a matrix, or a pair of them."""
    import patsy

    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(stated)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"Cannot read {stated!r} as hypotheses on {some(names, 10)}: {error}"
        ) from None
    weights, constants = constraint.coefs, constraint.constants.ravel()
    if not (np.isfinite(weights).all() and np.isfinite(constants).all() and weights.any(1).all()):
        raise ValueError("Each hypothesis needs finite numbers, and a weight that is not zero.")
    return weights, constants
