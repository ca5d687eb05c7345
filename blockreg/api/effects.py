"""The effects on many outcomes, in the whole sample or by subgroup."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from blockreg.api.results import BlockRegResults
from blockreg.arrays import Floats
from blockreg.checks import check_n_jobs, check_reps
from blockreg.data.experiment import Names
from blockreg.design.design import Design
from blockreg.errors import naming, some, warn
from blockreg.inference import corrections, subgroups
from blockreg.inference.contrasts import Contrasts
from blockreg.report.cells import Style
from blockreg.report.columns import Column, check_labels
from blockreg.report.markup import Latex, Text
from blockreg.report.output import Table
from blockreg.report.plots.intervals import plot_effects
from blockreg.report.trial_tables import effects_sheet
from blockreg.seeds import Rng, resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CORRECTED = Latex("Corrected $p$", "Corrected p")
#: Each correction's heading, and what the notes call it.
_CORRECTIONS = {
    "holm": (_CORRECTED, "Corrected p-values are Holm's, and control the family-wise error rate"),
    "sharpened_q": (
        Latex("Sharpened $q$", "Sharpened q"),
        "Sharpened q-values control the false discovery rate",
    ),
    "romano_wolf": (
        _CORRECTED,
        "Corrected p-values are Romano and Wolf's, and control the family-wise error rate",
    ),
}


@dataclass(frozen=True)
class Fitted:
    """What is kept of one outcome's fit in one subgroup. It holds no covariates."""

    outcome: str
    group: Any
    contrasts: Contrasts
    column: Column
    #: Among the subgroup's controls, and among all.
    control_sd: float
    overall_sd: float
    #: For redraws: the t statistics of assignment, and `corrections.scores`.
    statistics: Floats
    scores: Floats


class Effects:
    """What `Trial.effects` returns.

    ``effects[outcome]`` fits that outcome again, and gives its full `BlockRegResults` on the whole
    sample. With ``by=``, ``effects[outcome, group]`` gives a subgroup's.
    """

    def __init__(
        self,
        fits: Sequence[Fitted],
        families: dict[str, Any],
        by: str | None,
        names: Names,
        assigned: Design,
        refit: Callable[[str, int | None], BlockRegResults],
    ) -> None:
        self._fits, self._families, self._by = fits, families, by
        self._names, self._assigned, self._refit = names, assigned, refit
        self._correction: tuple[str, Floats] | None = None

    def __iter__(self) -> Iterator[str]:
        return iter(self._families)

    def __getitem__(self, key: Any) -> BlockRegResults:
        outcome, *group = key if isinstance(key, tuple) else (key,)
        if (outcome := str(outcome)) not in self._families:
            raise KeyError(f"{outcome!r} is not among the outcomes: {some(self._families, 10)}.")
        groups = [fit.group for fit in self._fits if fit.outcome == outcome and self._by]
        if group and (len(group) > 1 or group[0] not in groups):
            raise KeyError(f"{some(group)} is not among the subgroups: {some(groups) or 'none'}.")
        return self._refit(outcome, groups.index(group[0]) if group else None)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each outcome, subgroup and contrast, with intervals of level 1 - alpha.

        ``group`` holds the values of ``by=``, and otherwise None. After `corrected` there is a
        column ``p_corrected``.
        """
        rows = []
        for fit in self._fits:
            found, statistics = fit.contrasts, fit.column.statistics
            limits, pvalues = found.intervals(alpha), found.pvalues
            rows += [
                {
                    "outcome": fit.outcome,
                    "contrast": contrast,
                    "group": fit.group,
                    "estimate": found.values[j],
                    "std_err": found.std_errors[j],
                    "conf_low": limits[j, 0],
                    "conf_high": limits[j, 1],
                    "p_value": pvalues[j],
                    "control_mean": statistics["control_mean"],
                    "control_sd": fit.control_sd,
                    "nobs": statistics["nobs"],
                }
                for j, contrast in enumerate(self._names.contrasts)
            ]
        frame = pd.DataFrame(rows)
        return frame if self._correction is None else frame.assign(p_corrected=self._correction[1])

    def equality(self) -> pd.DataFrame:
        """Test that all subgroups have the same effect, for each outcome and contrast.

        Returns
        -------
        DataFrame
            An F ``statistic`` on ``df`` and ``df_denom`` degrees of freedom, and its ``p_value``,
            uncorrected. With two groups, also the second's effect less the first's, as
            ``difference``, and its ``std_err``.
        """
        if self._by is None:
            raise ValueError("equality() compares subgroups: give by= to Trial.effects().")
        rows = []
        for outcome in self._families:
            groups = [fit.contrasts for fit in self._fits if fit.outcome == outcome]
            for j, contrast in enumerate(self._names.contrasts):
                with naming(f"the outcome {outcome!r}"):
                    test = subgroups.equality(groups, j)
                rows.append({"outcome": outcome, "contrast": contrast, **test})
        return pd.DataFrame(rows)

    def corrected(
        self,
        method: Literal["holm", "sharpened_q", "romano_wolf"],
        *,
        reps: int = 1000,
        rng: Rng = 0,
        n_jobs: int | None = None,
    ) -> Effects:
        """A copy with p-values that allow for all outcomes, arms and subgroups of their family.

        Parameters
        ----------
        method : {"holm", "sharpened_q", "romano_wolf"}
            Holm's and Romano and Wolf's control the chance of any false rejection; the second
            gains power from correlated outcomes. Sharpened q-values control the false discovery
            rate, and can be smaller than p-values.
        reps, rng, n_jobs
            For ``"romano_wolf"``, as in `BlockRegResults.randomization_test`. All outcomes get the
            same assignments, and keep the adjustment that was fitted to the real one.
        """
        if method not in _CORRECTIONS:
            raise ValueError(f"method must be one of {some(_CORRECTIONS)}, not {method!r}.")
        if method != "romano_wolf" and (reps, rng, n_jobs) != (1000, 0, None):
            raise ValueError(f"{method!r} redraws nothing: reps, rng and n_jobs do not apply.")
        frame = self.tidy()
        pvalues, found = frame["p_value"].to_numpy(), np.empty(len(frame))
        if method == "romano_wolf":
            observed, drawn = self._redraw(check_reps(reps), resolve_seed(rng), n_jobs)
        for family in dict.fromkeys(self._families.values()):
            own = np.array([self._families[name] == family for name in frame["outcome"]])
            if method == "romano_wolf":
                stepped = corrections.romano_wolf(observed[own], drawn[:, own])
                found[own] = np.maximum(stepped, pvalues[own])
            else:
                correct = corrections.holm if method == "holm" else corrections.sharpened_q
                found[own] = correct(pvalues[own])
        other = copy.copy(self)
        other._correction = method, found
        return other

    def _redraw(self, reps: int, seed: int, n_jobs: int | None) -> tuple[Floats, Floats]:
        check_n_jobs(n_jobs)
        scores = [fit.scores for fit in self._fits]
        drawn, exact = corrections.redrawn_statistics(self._assigned, scores, reps, seed, n_jobs)
        drawn = drawn.reshape(len(drawn), -1)
        if (share := np.isinf(drawn).any(axis=1).mean()) > 0.01:
            warn(
                f"{share:.0%} of the assignments give some outcome a standard error of zero. They "
                "count as extreme, so the p-values are valid but large."
            )
        # The residuals flatter the assignment that they were fitted to; the reported t does not.
        reported = np.abs(np.concatenate([fit.statistics for fit in self._fits]))
        return np.minimum(drawn[0], reported), drawn[int(exact) :]

    def _notes(self, style: Style) -> list[Text]:
        columns = [fit.column for fit in self._fits]
        methods: dict[str, dict[str, None]] = {}
        remarks: dict[str, dict[str, None]] = {}
        for column in columns:
            methods.setdefault(column.method, {})[column.outcome] = None
            for remark in column.remarks:
                remarks.setdefault(remark, {})[column.outcome] = None

        def scoped(claims: dict[str, dict[str, None]]) -> list[str]:
            return [
                claim if len(own) == len(self._families) else f"{claim} ({', '.join(own)})"
                for claim, own in claims.items()
            ]

        notes: list[Text] = [f"Design: {'; '.join(dict.fromkeys(c.design for c in columns))}."]
        notes.append(f"Method: {'; '.join(scoped(methods))}.")
        notes += [f"{remark[0].upper()}{remark[1:]}." for remark in scoped(remarks)]
        notes += [
            "Standard deviations stand under the control means.",
            *style.legend("design-based"),
        ]
        if self._correction is not None:
            several = len(set(self._families.values())) > 1
            scope = "within each family of outcomes" if several else "over the table's effects"
            notes.append(f"{_CORRECTIONS[self._correction[0]][1]} {scope}.")
            notes += ["Stars are for uncorrected tests."] if style.stars else []
        return notes

    def table(
        self,
        *,
        outcomes: Literal["rows", "columns"] | None = None,
        labels: Mapping[Any, str | Latex] | None = None,
        show: str | Sequence[str] | None = "se",
        alpha: float = 0.05,
        stars: bool | Sequence[float] = False,
        digits: int | None = None,
        caption: str | Latex | None = None,
        label: str | None = None,
        notes: str | Latex | Sequence[str | Latex] | None = None,
    ) -> Table:
        """The table for a paper, with a panel for each family.

        Parameters
        ----------
        outcomes : {"rows", "columns"}, optional
            Where the outcomes stand. By default in rows; with ``by=`` in columns, over a panel for
            each subgroup.
        labels : dict, optional
            What to print for an outcome, an arm, a heading, or a subgroup such as ``"male = 1"``.
        show, alpha, stars, digits, caption, label, notes
            As in `blockreg.table`.
        """
        style, labels = Style(show, stars, alpha, digits), check_labels(labels)
        equality = None if self._by is None else self.equality()
        heading = None if self._correction is None else _CORRECTIONS[self._correction[0]][0]
        counts = [fit.column.statistics.get("clusters") for fit in self._fits]
        frame = self.tidy(alpha).assign(
            clusters=np.repeat(np.array(counts), len(self._names.contrasts))
        )
        sheet = effects_sheet(
            frame, equality, self._families, self._names, self._by, heading, labels
        )
        own = self._notes(style)
        layout = outcomes or ("rows" if self._by is None else "columns")
        return sheet.table(layout, labels, style, own, notes, caption=caption, label=label)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        standardize: bool = False,
        labels: Mapping[Any, str | Latex] | None = None,
        alpha: float = 0.05,
    ) -> Axes:
        """Plot each effect with its uncorrected interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. It is returned.
        standardize : bool
            Divide by each outcome's standard deviation among all controls.
        labels, alpha
            As in `table`.
        """
        frame = self.tidy(alpha)
        if standardize:
            spreads = {fit.outcome: fit.overall_sd for fit in self._fits}
            if flat := [name for name, spread in spreads.items() if not spread]:
                raise ValueError(f"standardize=True needs controls that vary, unlike {some(flat)}.")
            for column in ("estimate", "conf_low", "conf_high"):
                frame[column] /= frame["outcome"].map(spreads)
        labels = check_labels(labels)
        return plot_effects(frame, self._names, self._by, ax, labels, alpha, standardize)

    def __repr__(self) -> str:
        return self.table().as_text()

    def _repr_html_(self) -> str:
        return self.table().as_html()
