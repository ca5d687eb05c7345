"""Test a constant effect by redrawing the assignment, and invert the test for an interval."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.design.assignment import check_reps
from blockreg.design.balance import Criterion
from blockreg.design.blocks import Blocks, in_complete_blocks, renumber
from blockreg.design.clusters import first_rows
from blockreg.design.draws import Sampler
from blockreg.errors import DataError, warn
from blockreg.experiment import Experiment, Sample
from blockreg.inference.effects import check_alpha
from blockreg.inference.estimate import estimate
from blockreg.inference.variance import VarianceMap
from blockreg.options import Options
from blockreg.seeds import Purpose, Rng, resolve_seed, stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Statistics that agree to this relative or absolute precision are tied.
_TIE = 1e-8
#: A hypothesis this many standard errors from the estimate stands for an infinite one.
_FAR = 1e4
#: The draws in one task when each is refitted, and the values in one when they go together.
_REFITS_PER_TASK, _VALUES_PER_TASK = 10, 2**19

#: A hypothesised effect -> the statistic of the observed assignment, and then of each draw.
Statistics = Callable[[float], Floats]


@dataclass(frozen=True)
class _Analysis:
    """The user's analysis of one contrast, as a function of the assignment and the hypothesis."""

    #: The rows that have an outcome, in their observed arms, without take-up.
    respondents: Sample
    #: What the effect multiplies: take-up, or else membership of the treated arm.
    dose: Floats
    options: Options
    contrast: int
    n_arms: int
    #: Each respondent's position among the redrawn units; -1 in an arm that is not redrawn.
    unit: Ints
    #: Whether every draw only permutes the outcomes of an unadjusted estimate.
    permutes: bool

    @property
    def linear(self) -> bool:
        """Whether the estimate and its rows A R are linear in the outcome."""
        unselective = self.options.method in ("unadjusted", "ols")
        return unselective or not self.respondents.covariates.shape[1]

    def arms(self, packed: Ints) -> Ints:
        """The respondents' arms under each assignment, which is packed a unit to a bit."""
        drawn = np.unpackbits(packed, axis=1)[:, self.unit].astype(np.intp) * self.contrast
        return np.where(self.unit < 0, self.respondents.arm, drawn)

    def refit(self, arm: Ints, outcome: Floats) -> tuple[float, Floats]:
        """The estimate and its rows, without the blocks that attrition leaves short of an arm."""
        sample, options = replace(self.respondents, arm=arm, outcome=outcome), self.options
        kept = in_complete_blocks(sample.block, arm, self.n_arms)
        if not kept.any():
            raise DataError("No block has a respondent in every arm.")
        if not kept.all():
            cluster = None if sample.cluster is None else renumber(sample.cluster[kept])
            block, options = renumber(sample.block[kept]), options.on_rows(kept)
            sample = Sample(outcome[kept], sample.covariates[kept], arm[kept], block, cluster)
        effects = estimate(sample, options).effects
        return effects.values[self.contrast - 1], effects.rows[:, self.contrast - 1]

    def outcome(self, null: float) -> Floats:
        """What each respondent would show without treatment, if the effect were `null`."""
        return self.respondents.outcome - null * self.dose

    def fit(self, packed: Ints, null: float) -> tuple[Floats, Floats]:
        """Each assignment's estimate and, in columns, its rows: zeros if it cannot be analysed."""
        arms, outcome = self.arms(packed), self.outcome(null)
        if self.permutes:
            return self._permute(arms, outcome)
        values, rows = np.zeros(len(arms)), np.zeros((len(outcome), len(arms)))
        for i, arm in enumerate(arms):
            try:
                values[i], found = self.refit(arm, outcome)
            except DataError:
                continue
            rows[: len(found), i] = found
        return values, rows

    def _permute(self, arms: Ints, outcome: Floats) -> tuple[Floats, Floats]:
        """Move the outcomes to units of the observed design, whose one map then serves all."""
        blocks = Blocks(self.respondents.block, self.respondents.arm)
        outcome = blocks.centre(outcome)
        order = np.argsort(blocks.block * self.n_arms + arms, axis=1, kind="stable")
        moved = np.empty((len(outcome), len(arms)))
        moved[np.argsort(blocks.cell, kind="stable")] = outcome[order.T]
        rows = VarianceMap(blocks).covariate_rows(moved, self.contrast)
        return np.asarray(blocks.difference(moved, self.contrast)), rows

    def statistics(self, packed: Ints, null: float) -> Floats:
        """Each assignment's estimate over its standard error."""
        values, rows = self.fit(packed, null)
        return _studentise(values, np.sum(rows**2, axis=0))

    def lines(self, packed: Ints, low: float, high: float) -> Floats:
        """For a linear method, each assignment's statistic under every hypothesis at once.

        At low + s (high - low) it is (a + b s) / sqrt(c + d (s - e)^2). A row holds a to e.
        """
        (start, rows), (end, end_rows) = self.fit(packed, low), self.fit(packed, high)
        usable = rows.any(axis=0) & end_rows.any(axis=0)
        rows, slopes = rows * usable, (end_rows - rows) * usable
        curvature = np.sum(slopes**2, axis=0)
        lowest = -np.sum(rows * slopes, axis=0) / np.where(curvature > 0, curvature, 1)
        floor = np.sum((rows + lowest * slopes) ** 2, axis=0)
        return np.column_stack([start, end - start, floor, curvature, lowest])


def _studentise(values: Floats, variances: Floats) -> Floats:
    """Infinite without a variance, so that such a draw counts against rejecting."""
    infinite = np.full(len(values), np.inf)
    return np.divide(values, np.sqrt(variances), out=infinite, where=variances > 0)


def _tied_from(statistic: float) -> float:
    """The least size of a statistic that is as extreme as this one."""
    return min(abs(statistic) * (1 - _TIE), abs(statistic) - _TIE)


def _progress(items: Iterable[Any], total: int, description: str) -> Iterable[Any]:
    """Show a bar once a loop has run for two seconds, and clear it afterwards."""
    from tqdm import tqdm

    bar_format = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(items, description, total, leave=False, delay=2, bar_format=bar_format)


def _each_draw(
    analysis: _Analysis, packed: Ints, n_jobs: int | None, work: Callable[..., Floats], *args: float
) -> Floats:
    """Run `work` on all the assignments, in tasks that do not depend on `n_jobs`."""
    from joblib import Parallel, delayed

    step = max(1, _VALUES_PER_TASK // len(analysis.unit))
    if not analysis.permutes:
        step = min(step, max(_REFITS_PER_TASK, len(packed) // 200))
    tasks = [delayed(work)(packed[i : i + step], *args) for i in range(0, len(packed), step)]
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # Some back ends can only return all results together.
        parallel = Parallel(n_jobs)
    return np.concatenate(list(_progress(parallel(tasks), len(tasks), "Refitting")))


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
    statistic : float
        The estimate over its standard error, on outcomes less the hypothesised effect.
    distribution : ndarray
        The same for each assignment. It is infinite for one that cannot be analysed, which thus
        counts as extreme: the test stays valid, at some cost in power.
    """

    def __init__(
        self,
        analysis: _Analysis,
        packed: Ints,
        wald: tuple[float, float],
        *,
        exact: bool,
        null: float,
        n_jobs: int | None,
    ) -> None:
        self._analysis, self._packed, self._n_jobs = analysis, packed, n_jobs
        self.exact, self.reps, self.null = exact, len(packed) - 1, null
        statistics = self._refitted(null)
        self.statistic, self.distribution = float(statistics[0]), statistics[1:]
        extreme = np.abs(self.distribution) >= _tied_from(self.statistic)
        self.pvalue = float(self._pvalues()[extreme.sum()])
        self._intervals: dict[float, tuple[float, float]] = {}
        #: The estimate and its standard error, from which the search for limits starts.
        self._centre, self._scale = wald

    def _pvalues(self) -> Floats:
        """The p-value for each count of extreme draws."""
        observed = int(not self.exact)
        return (np.arange(self.reps + 1) + observed) / (self.reps + observed)

    def _refitted(self, null: float) -> Floats:
        analysis = self._analysis
        # A failure on the observed assignment is an error, whose message says why.
        analysis.refit(analysis.respondents.arm, analysis.outcome(null))
        return _each_draw(analysis, self._packed, self._n_jobs, analysis.statistics, null)

    def _extrapolated(self) -> Statistics:
        """The statistics of a linear method, from two fits of each draw."""
        # Irrational steps avoid the hypotheses at which discrete outcomes have no variance.
        low, width = self._centre - self._scale / math.e, self._scale
        lines = _each_draw(
            self._analysis, self._packed, self._n_jobs, self._analysis.lines, low, low + width
        )
        start, slope, floor, curvature, lowest = lines.T

        def statistics(null: float) -> Floats:
            s = (null - low) / width
            return _studentise(start + slope * s, floor + curvature * (s - lowest) ** 2)

        return statistics

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The limits of the constant effects that the test does not reject.

        The search moves out from the estimate, with the same draws for every hypothesis. The
        unadjusted and least-squares estimates need two more fits of each draw. Other methods need
        about ten, and their limits are found to 1% of a standard error.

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
        linear = self._analysis.linear
        statistics = self._extrapolated() if linear else self._refitted

        @functools.cache
        def excess(steps: float) -> float:
            """Positive where the effect this many standard errors from the estimate is rejected."""
            found = np.abs(statistics(self._centre + steps * self._scale))
            critical = np.partition(found[1:], -needed)[-needed]
            return -_FAR if math.isinf(critical) else min(_tied_from(found[0]) - critical, _FAR)

        if excess(_FAR) <= 0:
            return -math.inf, math.inf
        guess = min(max(np.partition(np.abs(self.distribution), -needed)[-needed], 0.1), 10)
        precision = 1e-10 if linear else 0.01
        below = _crossing(lambda steps: excess(-steps), guess, precision)
        above = _crossing(excess, guess, precision)
        return float(self._centre - below * self._scale), float(self._centre + above * self._scale)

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
        from blockreg.report.plots import plot_randomization

        label = f"t statistic if the effect is {self.null:g}"
        return plot_randomization(self.distribution, self.statistic, self.pvalue, ax, label=label)

    def __repr__(self) -> str:
        used = f"exact, all {self.reps:,} assignments" if self.exact else f"{self.reps:,} draws"
        failed = int(np.isinf(self.distribution).sum())
        return (
            f"Randomization test of a constant effect of {self.null:g}\n"
            f"t = {self.statistic:.3f}, two-sided p = {self.pvalue:.4g} ({used})"
        ) + f"\n{failed:,} could not be analysed and count as extreme." * (failed > 0)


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
    experiment: Experiment,
    options: Options,
    criterion: Criterion | None,
    *,
    reps: int,
    null: float,
    rng: Rng,
    n_jobs: int | None,
    contrast: int,
) -> RandomizationTest:
    """Redraw the units of the control and of arm `contrast`, and rerun the analysis on each draw.

    The draws keep the counts of all assigned units by block and arm, and meet `criterion`. Any
    fold labels in `options` are those of `experiment.assigned.respondents`.
    """
    reps, seed = check_reps(reps), resolve_seed(rng)
    if isinstance(null, bool) or not isinstance(null, numbers.Real) or not math.isfinite(null):
        raise ValueError(f"null must be a finite number, the effect on each unit, not {null!r}.")
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, -1 for all or None, not {n_jobs!r}.")

    assigned, sample = experiment.assigned, experiment.assigned.respondents
    unit = np.arange(len(assigned.arm)) if assigned.cluster is None else assigned.cluster
    first = first_rows(unit)
    redrawn = np.isin(assigned.arm[first], (0, contrast))
    observed = (assigned.arm[first[redrawn]] == contrast).astype(np.intp)
    sampler = Sampler(assigned.block[first[redrawn]], observed, criterion)
    listed = sampler.listed(reps)
    if listed is None:
        bits = stream(seed, Purpose.REDRAWS)
        turns = _progress(range(reps), reps, "Redrawing")
        draws = np.array([np.packbits(sampler.draw(bits)) for _ in turns])
    else:
        draws = np.packbits(listed, axis=1)

    n_arms = len(experiment.names.arms)
    in_sample = in_complete_blocks(sample.block, sample.arm, n_arms)
    fitted = estimate(experiment.sample, options.on_rows(in_sample))
    effect = float(fitted.effects.values[contrast - 1])
    std_err = float(
        fitted.effects.std_errors[contrast - 1] or fitted.unadjusted.std_errors[contrast - 1]
    )
    usable = in_complete_blocks(assigned.block, assigned.arm, n_arms)
    complete = np.array_equal(np.flatnonzero(usable), assigned.respondent_rows)
    unadjusted = options.method == "unadjusted" or not sample.covariates.shape[1]
    analysis = _Analysis(
        respondents=replace(sample, received=None),
        dose=(sample.arm == contrast).astype(float) if sample.received is None else sample.received,
        options=options,
        contrast=contrast,
        n_arms=n_arms,
        unit=np.where(redrawn, np.cumsum(redrawn) - 1, -1)[unit[assigned.respondent_rows]],
        permutes=unadjusted and complete and sample.cluster is None,
    )
    packed = np.vstack([np.packbits(observed), draws])
    test = RandomizationTest(
        analysis,
        packed,
        (effect, std_err),
        exact=listed is not None,
        null=float(null),
        n_jobs=n_jobs,
    )
    failed = int(np.isinf(test.distribution).sum())
    if failed > 0.01 * test.reps:
        warn(
            f"{failed:,} of the {test.reps:,} assignments cannot be analysed: they leave too few "
            "units, or a standard error of zero. They count as extreme, so the p-value is valid "
            f"but cannot fall below {failed / test.reps:.2g}."
        )
    return test
