"""Checks of the plain arguments that several calls share."""

from __future__ import annotations

import numbers


def check_count(value: object, name: str, least: int) -> int:
    """Return a whole number of at least `least`, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_n_jobs(n_jobs: object) -> None:
    """Refuse what joblib cannot take as a number of workers."""
    if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs != 0):
        raise ValueError(
            f"n_jobs must be a number of workers, -1 for all cores, or None, not {n_jobs!r}."
        )


def check_alpha(alpha: object) -> float:
    """Return a significance level as a float, or refuse it."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha!r}.")
    return float(alpha)
