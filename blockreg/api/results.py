"""The result of a fit, with statsmodels' names."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blockreg.adjust.adjustment import Adjustment
from blockreg.adjust.options import Options
from blockreg.arrays import Floats
from blockreg.data.hypotheses import read_hypotheses
from blockreg.errors import some
from blockreg.inference import diagnostics, hypotheses
from blockreg.inference.analysis import Analysis
from blockreg.inference.rerandomization import Rerandomization
from blockreg.report.mixin import Reporting
from blockreg.seeds import Rng

if TYPE_CHECKING:
    from blockreg.api.model import BlockReg
    from blockreg.inference.randomization_test import RandomizationTest


class BlockRegResults(Reporting):
    """A fitted experiment, as `BlockReg.fit` returns it.

    There is one contrast for each treated arm against the control. Where there are several, the
    tables gain an outer index level for the contrast.

    Attributes
    ----------
    model : BlockReg
        The model that was fitted.

    Examples
    --------
    >>> import blockreg as br
    >>> maize = br.datasets.load_maize()
    >>> res = br.ate("height ~ 1", maize, treat="crossed", block="pair").fit()
    >>> res.tidy().round(3)
          term  estimate  std_err  statistic  p_value  conf_low  conf_high    df
    0  crossed     2.617    1.218      2.148     0.05     0.004      5.229  14.0
    """

    def __init__(self, model: BlockReg, analysis: Analysis, redraw_options: Options) -> None:
        self.model = model
        self._experiment, self._names = model._experiment, model._experiment.names
        self._analysis, self._redraw_options = analysis, redraw_options
        self._estimate, self._effects = analysis.estimate, analysis.effects
        self._options = analysis.estimate.plan.options

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=list(self._names.contrasts), copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimated average treatment effects; with ``received=``, the effect on compliers."""
        return self._series(self._effects.values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._effects.std_errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self._effects.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for an average effect of zero."""
        return self._series(self._effects.pvalues)

    @property
    def nobs(self) -> int:
        """The number of rows analysed."""
        return len(self._experiment.rows)

    @property
    def df_resid(self) -> float:
        """The t distribution's degrees of freedom, the least of any contrast; inf if normal."""
        return min(law.df for law in self._effects.laws)

    @property
    def use_t(self) -> bool:
        """Whether quantiles come from the t distribution; they do unless `as_published`."""
        return not self._options.as_published

    @property
    def method(self) -> str:
        """The method that was used, or the class name of a learner."""
        learner = self._options.learner
        return self._options.method if learner is None else type(learner).__name__

    @property
    def seed(self) -> int:
        """The integer that, given as ``rng=``, repeats this fit."""
        return self._options.seed

    @property
    def resid(self) -> pd.Series:
        """The outcome less the adjustment, the effect and the block's mean; by cluster, if any."""
        experiment, clusters = self._experiment, self._names.clusters
        index = experiment.index[experiment.rows] if clusters is None else clusters
        return pd.Series(diagnostics.residuals(self._estimate), index=index)

    @property
    def rerandomization(self) -> Rerandomization | None:
        """With ``balance=``: the `distance`, `threshold`, `r_squared` and `accepted`."""
        return self._analysis.rerandomization

    def _linear_fits(self) -> list[tuple[str, list[str], Adjustment]]:
        """Each linear adjustment with its name, and a label for each of its regressions."""
        names, fits = self._names, []
        for variable, adjustments in zip(
            (names.outcome, names.received), self._estimate.adjustments, strict=False
        ):
            for treated, adjustment in enumerate(adjustments, start=1):
                name = names.contrasts[treated - 1] if names.received is None else str(variable)
                labels = (
                    ["pooled"] if self._options.pooled else [names.arms[0], names.arms[treated]]
                )
                if adjustment.regressions:
                    fits.append((name, labels, adjustment))
        return fits

    @property
    def coef(self) -> pd.DataFrame:
        """The adjustment coefficients by arm and in total. They are not causal effects.

        With several arms or ``received=``, an outer column level names the contrast or the
        variable. There are no columns for a learner or the unadjusted estimate.
        """
        index = pd.Index(self._names.covariates, name="covariate")
        frames = [
            (
                name,
                pd.DataFrame(
                    np.column_stack([*(r.coef for r in adjustment.regressions), adjustment.coef]),
                    index=index,
                    columns=[*labels, "total"],
                ),
            )
            for name, labels, adjustment in self._linear_fits()
        ]
        return _join(frames, axis=1) if frames else pd.DataFrame(index=index)

    @property
    def selected(self) -> list[str]:
        """The covariate columns with a non-zero coefficient; none for a learner."""
        used = np.zeros(len(self._names.covariates), dtype=bool)
        for _, _, adjustment in self._linear_fits():
            used |= adjustment.coef != 0
        return [self._names.covariates[column] for column in np.flatnonzero(used)]

    @property
    def penalty(self) -> pd.Series:
        """The penalties used, by arm or ``"pooled"``; empty for a method without one."""
        if not self._options.penalized:
            return pd.Series(dtype=float)
        return _join(
            [
                (name, pd.Series([r.fit.penalty for r in fitted.regressions if r.fit], labels))
                for name, labels, fitted in self._linear_fits()
            ]
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits at level 1 - `alpha`, in columns 0 and 1."""
        return pd.DataFrame(self._effects.intervals(alpha), index=list(self._names.contrasts))

    def cov_params(self) -> pd.DataFrame:
        """The estimated covariance matrix of the contrasts."""
        names = list(self._names.contrasts)
        return pd.DataFrame(self._effects.covariance, index=names, columns=names, copy=True)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one by one, each on its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"arm[T.a] = arm[T.b]"``, a matrix of weights, or a pair of
            weights and constants.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._effects, *read_hypotheses(r_matrix, self._names.contrasts))

    def wald_test(self, r_matrix: Any = None) -> Any:
        """Test linear hypotheses together, by an F statistic.

        Parameters
        ----------
        r_matrix : str, array_like or tuple, optional
            As in `t_test`. The default is that no arm has an effect.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        names = self._names.contrasts
        stated = np.eye(len(names)) if r_matrix is None else r_matrix
        return hypotheses.wald_test(self._effects, *read_hypotheses(stated, names))

    def anderson_rubin(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """The confidence set for the complier effect that a weak first stage cannot spoil.

        Returns
        -------
        list of (low, high)
            One interval, which may be the whole line, or two unbounded ones.
        """
        if self._estimate.intention is None:
            raise ValueError("anderson_rubin() is for a model with received=; use conf_int().")
        return self._estimate.intention.anderson_rubin(alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per contrast, with its estimate, test, interval and degrees of freedom."""
        effects = self._effects
        low, high = effects.intervals(alpha).T
        return pd.DataFrame(
            {
                "term": self._names.contrasts,
                "estimate": effects.values,
                "std_err": effects.std_errors,
                "statistic": effects.statistics,
                "p_value": effects.pvalues,
                "conf_low": low,
                "conf_high": high,
                "df": [law.df for law in effects.laws],
            }
        )

    def _by_contrast(self, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        frames = [(name, table(arm)) for arm, name in enumerate(self._names.contrasts, start=1)]
        return _join(frames, level="contrast")

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate beside the unadjusted and the rerandomization-adjusted one.

        Returns
        -------
        DataFrame
            Rows ``"unadjusted"``, ``"rerandomized"`` (with ``balance=``) and ``"adjusted"``
            (unless nothing is). The two ratios are to the unadjusted row. If the assignment
            fails the balance criterion, the ``"rerandomized"`` row has no interval.
        """
        return self._by_contrast(lambda arm: diagnostics.comparison(self._analysis, arm, alpha))

    def balance_table(self) -> pd.DataFrame:
        """The covariates' means in each arm, weighted by block size, on the rows analysed.

        Returns
        -------
        DataFrame
            ``std_difference`` is the difference over the root of the arms' mean variance.
            ``std_err`` and ``p_value`` are those of blocked assignment without rerandomization.
        """
        blocks = self._estimate.blocks
        return self._by_contrast(
            lambda arm: diagnostics.balance_table(self._experiment, blocks, arm)
        )

    def block_effects(self) -> pd.DataFrame:
        """The effect of assignment on the outcome in each block.

        Returns
        -------
        DataFrame
            ``difference`` is the block's plain difference in means. ``estimate`` is its adjusted
            (and, for clusters, linearised) contribution: with ``weight`` these average to the
            overall effect. ``std_err`` is missing where an arm has a single unit.
        """
        return self._by_contrast(
            lambda arm: diagnostics.block_effects(self._experiment, self._estimate, arm)
        )

    def randomization_test(
        self,
        reps: int = 1000,
        *,
        null: float = 0,
        rng: Rng = 0,
        n_jobs: int | None = None,
        contrast: str | None = None,
    ) -> RandomizationTest:
        """Test a constant effect by redrawing the assignment and refitting each time.

        Parameters
        ----------
        reps : int
            The number of draws. A design with no more assignments than this is enumerated.
        null : float
            The effect on every unit, under the hypothesis.
        rng : int, numpy.random.Generator or None
            Seeds the draws.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.
        contrast : str, optional
            With several arms: the arm's label, or its name in `params`.

        Returns
        -------
        RandomizationTest
        """
        from blockreg.inference.randomization_test import randomization_test

        standing = self.rerandomization
        return randomization_test(
            self._experiment,
            self._redraw_options,
            self.model._criterion if standing is not None and standing.accepted else None,
            reps=reps,
            null=null,
            rng=rng,
            n_jobs=n_jobs,
            contrast=self._treated_arm(contrast),
        )

    def _treated_arm(self, contrast: Any) -> int:
        """The code of the arm that a user's `contrast` names."""
        names = self._names
        if contrast is None and len(names.contrasts) == 1:
            return 1
        for labels in (names.contrasts, names.arms[1:]):
            if contrast is not None and str(contrast) in labels:
                return labels.index(str(contrast)) + 1
        raise ValueError(f"contrast must be one of {some(names.contrasts, 10)}, not {contrast!r}.")


def _join(named: list[tuple[str, Any]], *, axis: int = 0, level: str | None = None) -> Any:
    """One table as it is, or several under an outer level of their names."""
    names, tables = zip(*named, strict=True)
    return (
        tables[0] if len(tables) == 1 else pd.concat(tables, axis=axis, keys=names, names=[level])
    )
