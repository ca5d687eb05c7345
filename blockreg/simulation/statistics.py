"""What the replications of one method add up to."""

from __future__ import annotations

import math

import numpy as np

from blockreg.arrays import Floats
from blockreg.simulation.streams import Use, bits_for, uniform

STATISTICS = ("bias", "sd", "rmse", "coverage", "length", "power")

_RESAMPLES = 500


def _statistics(estimate: Floats, low: Floats, high: Floats, effect: float) -> Floats:
    error, covered = estimate - effect, (low <= effect) & (effect <= high)
    accuracy = error.mean(), error.std(ddof=1), np.sqrt(np.mean(error**2))
    return np.array([*accuracy, covered.mean(), np.mean(high - low), rejection_rate(low, high)])


def summarise(
    estimate: Floats, low: Floats, high: Floats, effect: float, seed: int
) -> tuple[Floats, Floats]:
    """`STATISTICS`, and their Monte Carlo errors from resampling the replications."""
    bits, n = bits_for(seed, Use.BOOTSTRAP), len(estimate)
    resamples = ((n * uniform(bits, n)).astype(np.intp) for _ in range(_RESAMPLES))
    again = [_statistics(estimate[rows], low[rows], high[rows], effect) for rows in resamples]
    return _statistics(estimate, low, high, effect), np.std(again, axis=0, ddof=1)


def rejection_rate(low: Floats, high: Floats) -> float:
    """The share of intervals that exclude zero."""
    return float(np.mean((low > 0) | (high < 0)))


def detectable_effect(low: Floats, power: float) -> float:
    """The least effect that lifts a share `power` of these lower limits (at no effect) to 0."""
    return float(np.sort(-low)[max(math.ceil(power * len(low) - 1e-9), 1) - 1])
