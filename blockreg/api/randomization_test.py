"""Test a constant effect by redrawing the assignment, and invert the test for an interval."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from blockreg.adjust.method import Method
from blockreg.arrays import Floats, Ints
from blockreg.checks import check_alpha, check_n_jobs, check_reps
from blockreg.design.design import Design, Sample
from blockreg.errors import DataError, warn
from blockreg.inference.redraws import Reanalysis, redraw, t_statistics
from blockreg.report.plots import plot_randomization
from blockreg.seeds import Rng, resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Statistics that agree to this relative or absolute precision are tied.
_TIE = 1e-8
#: A hypothesis this many standard errors from the estimate stands for an infinite one.
_FAR = 1e4

#: A hypothesised effect -> the statistic of the observed assignment, and then of each draw.
Statistics = Callable[[float], Floats]


def _tied_from(statistic: float) -> float:
    """The least size of a statistic that is as extreme as this one."""
    return min(abs(statistic) * (1 - _TIE), abs(statistic) - _TIE)


class RandomizationTest:
    """A two-sided randomization test of the same effect on every unit.

    Attributes
    ----------
    pvalue : float
        The share of assignments with a statistic at least as large in size as the observed one.
        Unless `exact`, it is (1 + their count) / (1 + `reps`).
    exact : bool
        Whether every assignment that the design allows was used, once.
    reps : int
        The number of assignments used.
    null : float
        The effect under the hypothesis.
    seed : int
        Passing this as `rng` repeats the draws.
    statistic : float
        The estimate over its standard error, on outcomes less the hypothesised effect. The
        standard error takes no credit for rerandomization; the draws do.
    distribution : ndarray
        The same for each assignment. It is infinite for one that cannot be analysed, which thus
        counts as extreme: the test stays valid, at some cost in power.
    """

    def __init__(
        self,
        analysis: Reanalysis,
        packed: Ints,
        *,
        exact: bool,
        null: float,
        seed: int,
        n_jobs: int | None,
    ) -> None:
        self._analysis, self._packed, self._n_jobs = analysis, packed, n_jobs
        self.exact, self.reps, self.null, self.seed = exact, len(packed) - 1, null, seed
        statistics = self._refitted(null)
        self.statistic, self.distribution = float(statistics[0]), statistics[1:]
        extreme = np.abs(self.distribution) >= _tied_from(self.statistic)
        self.pvalue = float(self._pvalues()[extreme.sum()])
        self._intervals: dict[float, tuple[float, float]] = {}

    def _pvalues(self) -> Floats:
        """The p-value for each count of extreme draws."""
        observed = int(not self.exact)
        return (np.arange(self.reps + 1) + observed) / (self.reps + observed)

    def _refitted(self, null: float) -> Floats:
        analysis = self._analysis
        statistics = analysis.each_draw(analysis.statistics, self._packed, self._n_jobs, null)
        if math.isinf(statistics[0]):
            raise DataError(
                f"With an effect of {null:g} taken off the outcome, the observed assignment has a "
                "standard error of zero or cannot be fitted, so there is no statistic to test."
            )
        return statistics

    def _extrapolated(self, centre: float, scale: float) -> Statistics:
        """The statistics of a linear method, from two fits of each draw near the estimate."""
        # Irrational steps avoid the hypotheses at which discrete outcomes have no variance.
        low, width = centre - scale / math.e, scale
        lines = self._analysis.each_draw(
            self._analysis.lines, self._packed, self._n_jobs, low, low + width
        )
        start, slope, floor, curvature, lowest = lines.T

        def statistics(null: float) -> Floats:
            s = (null - low) / width
            return t_statistics(start + slope * s, floor + curvature * (s - lowest) ** 2)

        return statistics

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The limits of the constant effects that the test does not reject.

        The search moves out from the estimate, with the same draws for every hypothesis. The
        unadjusted estimate, and pooled or as-published least squares, need two more fits of each
        draw. Other methods need about ten, and their limits are found to 1% of a standard error.

        Parameters
        ----------
        alpha : float
            An effect is rejected if its p-value is at most this.

        Returns
        -------
        (float, float)
            Both are infinite if the test cannot reject very large effects, as happens with too
            few assignments or with weak take-up.
        """
        alpha = check_alpha(alpha)
        if alpha not in self._intervals:
            self._intervals[alpha] = self._invert(alpha)
        return self._intervals[alpha]

    def _invert(self, alpha: float) -> tuple[float, float]:
        needed = int(np.searchsorted(self._pvalues(), alpha, side="right"))
        if not needed:
            return -math.inf, math.inf
        linear, (centre, scale) = self._analysis.method.linear, self._analysis.observed()
        statistics = self._extrapolated(centre, scale) if linear else self._refitted

        @functools.cache
        def excess(steps: float) -> float:
            """Positive where the effect this many standard errors from the estimate is rejected."""
            found = np.abs(statistics(centre + steps * scale))
            critical = np.partition(found[1:], -needed)[-needed]
            return -_FAR if math.isinf(critical) else min(_tied_from(found[0]) - critical, _FAR)

        if excess(_FAR) <= 0:
            return -math.inf, math.inf
        guess = min(max(np.partition(np.abs(self.distribution), -needed)[-needed], 0.1), 10)
        precision = 1e-10 if linear else 0.01
        below = _crossing(lambda steps: excess(-steps), guess, precision)
        above = _crossing(excess, guess, precision)
        return centre - below * scale, centre + above * scale

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the statistic's distribution and mark its observed value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        label = f"t statistic if the effect is {self.null:g}"
        return plot_randomization(self.distribution, self.statistic, self.pvalue, ax, label=label)

    def __repr__(self) -> str:
        used = f"exact, all {self.reps:,} assignments" if self.exact else f"{self.reps:,} draws"
        failed = int(np.isinf(self.distribution).sum())
        return (
            f"Randomization test of a constant effect of {self.null:g}\n"
            f"t = {self.statistic:.3f}, two-sided p = {self.pvalue:.4g} ({used})"
        ) + (f"\n{failed:,} could not be analysed and count as extreme." if failed else "")


def _crossing(excess: Callable[[float], float], guess: float, precision: float) -> float:
    """Where `excess` turns positive on [0, infinity), searching from a guess.

    Its slope is near 1, so its value at the guess says how far to step to bracket the root.
    """
    from scipy.optimize import brentq

    near, rejected = guess, excess(guess) > 0
    step = min(max(1.3 * abs(excess(guess)), 0.05), 2) * (-1 if rejected else 1)
    while (excess(far := max(near + step, 0)) > 0) == rejected:
        if far == 0 or far > _FAR:
            return math.inf if far else 0.0
        near, step = far, 2 * step
    return float(brentq(excess, near, far, xtol=precision, maxiter=500))


def randomization_test(
    respondents: Sample,
    assigned: Design,
    method: Method,
    *,
    reps: int,
    null: float,
    rng: Rng,
    n_jobs: int | None,
    contrast: int,
) -> RandomizationTest:
    """Redraw the units of the control and of arm `contrast`, and analyse each draw."""
    reps, seed = check_reps(reps), resolve_seed(rng)
    if isinstance(null, bool) or not isinstance(null, numbers.Real) or not math.isfinite(null):
        raise ValueError(f"null must be a finite number, the effect on each unit, not {null!r}.")
    check_n_jobs(n_jobs)

    packed, exact = redraw(assigned, contrast, reps, seed)
    test = RandomizationTest(
        Reanalysis.of(respondents, assigned, method, contrast),
        packed,
        exact=exact,
        null=float(null),
        seed=seed,
        n_jobs=n_jobs,
    )
    failed = int(np.isinf(test.distribution).sum())
    if failed > 0.01 * test.reps:
        warn(
            f"{failed:,} of the {test.reps:,} assignments cannot be analysed: they leave too few "
            "units in a block or a fold, or a standard error of zero. They count as extreme, so "
            f"the p-value is valid but cannot fall below {failed / test.reps:.2g}."
        )
    return test
