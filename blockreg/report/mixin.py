"""The methods that lead from a result to its summary, plots and tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from blockreg.report import facts
from blockreg.report.columns import Column
from blockreg.report.plots import balance, blocks, distributions, intervals, tuning
from blockreg.report.result_summary import summarise
from blockreg.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from blockreg.api.results import BlockRegResults


class Reporting:
    """The part of `BlockRegResults` that presents it."""

    @property
    def _result(self) -> BlockRegResults:
        return cast("BlockRegResults", self)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The design, the estimates, what adjustment gained, and what became of the data.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        Summary
            With ``as_text()``, ``as_html()`` and ``as_latex()``.
        """
        return summarise(self._result, alpha)

    def plot_compare(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Plot the intervals of `compare`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. It is returned.
        alpha : float
            The intervals have level 1 - alpha.
        """
        return intervals.plot_compare(self._result, ax, alpha)

    def plot_balance(
        self, ax: Axes | None = None, *, top: int = 20, labels: Mapping[str, Any] | None = None
    ) -> Axes:
        """Plot the covariates' standardised differences between each arm and the control.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. It is returned.
        top : int
            So many of the least balanced covariates get a row each; the others share one.
        labels : dict, optional
            What to print for a covariate's name.
        """
        return balance.plot_balance(self._result, ax, top, labels)

    def plot_block_effects(
        self, ax: Axes | None = None, *, alpha: float = 0.05, contrast: str | None = None
    ) -> Axes:
        """Plot the estimates of `block_effects` in order of size, with their average.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. It is returned.
        alpha : float
            The intervals have level 1 - alpha. A block's is a t interval on its smaller arm's
            size less one; a block with an arm of one unit has none.
        contrast : str, optional
            With several arms: the arm's label, or its name in `params`. By default the first.
        """
        return blocks.plot_block_effects(self._result, ax, alpha, contrast)

    def plot_cv(self, ax: Axes | None = None, *, contrast: str | None = None) -> Axes:
        """Plot each arm's cross-validation error against the penalty, and mark the one chosen.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. It is returned.
        contrast : str, optional
            With several arms: the arm's label, or its name in `params`. By default the first.
            With ``received=``, that column's name shows the fit for take-up.
        """
        return tuning.plot_cv(self._result, ax, contrast)

    def plot_path(
        self,
        ax: Axes | None = None,
        *,
        arm: Any = None,
        contrast: str | None = None,
        top: int = 8,
        labels: Mapping[str, Any] | None = None,
    ) -> Axes:
        """Plot one arm's coefficients against the penalty, and mark the one chosen.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. It is returned.
        arm : label, optional
            The arm whose regression is shown; by default the treated one. A pooled fit has none.
        contrast : str, optional
            As in `plot_cv`.
        top : int
            So many of the largest coefficients are named; the others are grey.
        labels : dict, optional
            What to print for a covariate's name.
        """
        return tuning.plot_path(self._result, ax, arm, contrast, top, labels)

    def plot_rerandomization(self, ax: Axes | None = None) -> Axes:
        """Plot the law of the unadjusted estimate's error with and without rerandomization.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. It is returned.
        """
        return distributions.plot_rerandomization(self._result, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _as_column(self, alpha: float) -> Column:
        return facts.as_column(self._result, alpha)
