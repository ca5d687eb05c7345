"""Figures of an estimate's distribution over assignments."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from blockreg.report.numbers import format_pvalue
from blockreg.report.plots.axes import get_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_randomization(
    distribution: ArrayLike,
    statistic: float,
    pvalue: float,
    ax: Axes | None = None,
    *,
    label: str = "Test statistic",
) -> Axes:
    """Draw a statistic's values over redrawn assignments, and mark the observed one."""
    ax = get_axes(ax)
    draws = np.asarray(distribution, dtype=float).ravel()
    finite = draws[np.isfinite(draws)]
    bins = int(np.clip(np.sqrt(len(finite)), 10, 60))
    infinite = len(draws) - len(finite)
    drawn = f"{len(draws):,} assignments" + f" ({infinite:,} off the scale)" * (infinite > 0)
    shares = np.full(len(finite), 1 / len(draws))
    ax.hist(finite, bins, weights=shares, color="0.75", edgecolor="white", lw=0.4, label=drawn)
    p = format_pvalue(pvalue)
    observed = f"Observed, p < {p[1:]}" if p.startswith("<") else f"Observed, p = {p}"
    ax.axvline(statistic, color="C3", label=literal(observed))
    ax.set(xlabel=literal(label), ylabel="Share of assignments")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
