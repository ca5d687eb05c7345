"""Redraw an experiment's assignment, and rerun its analysis on each draw."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockreg.adjust.options import Options
from blockreg.arrays import Floats, Ints
from blockreg.data.experiment import Assigned, Experiment, Sample
from blockreg.design.balance import Criterion
from blockreg.design.blocks import Blocks, first_rows, in_complete_blocks, renumber
from blockreg.design.draws import Sampler
from blockreg.design.variance import VarianceMap
from blockreg.errors import DataError
from blockreg.inference.estimate import Estimate, estimate
from blockreg.seeds import Purpose, stream

#: The draws in one task when each is refitted, and the values in one when they go together.
_REFITS_PER_TASK, _VALUES_PER_TASK = 10, 2**19
#: A loop shows its progress once it has run for this long.
_QUIET_SECONDS = 2


def _redrawn_units(assigned: Assigned, contrast: int) -> tuple[Ints, Ints]:
    """The first row of each unit of the two arms, and each row's place among those units or -1."""
    unit = np.arange(len(assigned.arm)) if assigned.cluster is None else assigned.cluster
    first = first_rows(unit)
    redrawn = np.isin(assigned.arm[first], (0, contrast))
    return first[redrawn], np.where(redrawn, np.cumsum(redrawn) - 1, -1)[unit]


def redraw(
    assigned: Assigned, criterion: Criterion | None, contrast: int, reps: int, seed: int
) -> tuple[Ints, bool]:
    """The observed assignment and then the draws, a row each and packed a unit to a bit.

    The draws exchange units of the control and of arm `contrast`, keep the counts of all assigned
    units by block and arm, and meet `criterion`. Also returns whether they are all that there are.
    """
    first = _redrawn_units(assigned, contrast)[0]
    observed = (assigned.arm[first] == contrast).astype(np.intp)
    sampler = Sampler(assigned.block[first], observed, criterion)
    listed = sampler.listed(reps)
    if listed is None:
        bits = stream(seed, Purpose.REDRAWS)
        turns = _progress(range(reps), reps, "Redrawing")
        draws = np.array([np.packbits(sampler.draw(bits)) for _ in turns])
    else:
        draws = np.packbits(listed, axis=1)
    return np.vstack([np.packbits(observed), draws]), listed is not None


@dataclass(frozen=True)
class Reanalysis:
    """The user's analysis of one contrast, as a function of the assignment and the hypothesis."""

    #: The rows that have an outcome, in their observed arms.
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

    @classmethod
    def of(cls, experiment: Experiment, options: Options, contrast: int) -> Reanalysis:
        """Any fold labels in `options` are those of `experiment.assigned.respondents`."""
        assigned, n_arms = experiment.assigned, len(experiment.names.arms)
        sample = assigned.respondents
        usable = in_complete_blocks(assigned.block, assigned.arm, n_arms)
        complete = np.array_equal(np.flatnonzero(usable), assigned.respondent_rows)
        unadjusted = options.method == "unadjusted" or not sample.covariates.shape[1]
        in_arm = (sample.arm == contrast).astype(float)
        return cls(
            respondents=sample,
            dose=in_arm if sample.received is None else sample.received,
            options=options,
            contrast=contrast,
            n_arms=n_arms,
            unit=_redrawn_units(assigned, contrast)[1][assigned.respondent_rows],
            permutes=unadjusted and complete and sample.cluster is None,
        )

    @property
    def linear(self) -> bool:
        """Whether the estimate and its rows are linear in the outcome.

        By default, least squares by arm adds a row that is not.
        """
        options = self.options
        if options.method == "ols" and (options.pooled or options.as_published):
            return True
        return options.method == "unadjusted" or not self.respondents.covariates.shape[1]

    def arms(self, packed: Ints) -> Ints:
        """The respondents' arms under each assignment, which is packed a unit to a bit."""
        drawn = np.unpackbits(packed.view(np.uint8), axis=1)[:, self.unit].astype(np.intp)
        return np.where(self.unit < 0, self.respondents.arm, drawn * self.contrast)

    def _estimate(self, sample: Sample) -> Estimate:
        """Fit the respondents, without the blocks that attrition leaves short of an arm."""
        kept = in_complete_blocks(sample.block, sample.arm, self.n_arms)
        if kept.all():
            return estimate(sample, self.options)
        if not kept.any():
            raise DataError("No block has a respondent in every arm.")
        usable = Sample(
            outcome=sample.outcome[kept],
            covariates=sample.covariates[kept],
            arm=sample.arm[kept],
            block=renumber(sample.block[kept]),
            cluster=None if sample.cluster is None else renumber(sample.cluster[kept]),
            received=None if sample.received is None else sample.received[kept],
        )
        return estimate(usable, self.options.on_rows(kept))

    def observed(self) -> tuple[float, float]:
        """The user's estimate, and a standard error that is not zero."""
        found, j = self._estimate(self.respondents), self.contrast - 1
        std_err = found.effects.std_errors[j] or found.unadjusted.std_errors[j]
        return float(found.effects.values[j]), float(std_err)

    def refit(self, arm: Ints, outcome: Floats) -> tuple[float, Floats]:
        """The estimated effect of one assignment on an outcome, and its rows."""
        sample = replace(self.respondents, arm=arm, outcome=outcome, received=None)
        effects = self._estimate(sample).effects
        return effects.values[self.contrast - 1], effects.rows[:, self.contrast - 1]

    def outcome(self, null: float) -> Floats:
        """What each respondent would show without treatment, if the effect were `null`."""
        if null and self.options.learner is not None:
            from sklearn.base import is_classifier

            if is_classifier(self.options.learner):
                raise ValueError(
                    "With a classifier, the randomization test takes only null=0 and gives no "
                    "interval: any other constant effect would make the outcome non-binary. Fit "
                    "a regressor, or use the result's conf_int()."
                )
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
            if len(found) > len(rows):  # A method may add rows to those of the units.
                rows = np.pad(rows, ((0, len(found) - len(rows)), (0, 0)))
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
        return t_statistics(values, np.sum(rows**2, axis=0))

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


def t_statistics(values: Floats, variances: Floats) -> Floats:
    """Infinite without a variance, so that such a draw counts against rejecting."""
    infinite = np.full(len(values), np.inf)
    return np.divide(values, np.sqrt(variances), out=infinite, where=variances > 0)


def _progress(items: Iterable[Any], total: int, description: str) -> Iterable[Any]:
    """Show a bar for a long loop, and clear it afterwards."""
    from tqdm import tqdm

    bar_format = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(items, description, total, leave=False, delay=_QUIET_SECONDS, bar_format=bar_format)


def each_draw(
    analysis: Reanalysis,
    packed: Ints,
    n_jobs: int | None,
    work: Callable[..., Floats],
    *args: float,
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
