"""Units with both of their potential outcomes, and the design that assigns them."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from blockreg import data as inputs
from blockreg.api.model import BlockReg, experiment_of
from blockreg.api.results import BlockRegResults
from blockreg.arrays import Floats, Ints
from blockreg.data.assemble import as_columns
from blockreg.data.frames import Table, as_series, shared_index
from blockreg.design.blocks import arm_counts, first_rows
from blockreg.design.counts import arms_with_counts, draw_counts, expected_counts
from blockreg.errors import DataError, some
from blockreg.seeds import Rng, permutation, resolve_seed
from blockreg.simulation import imputation, paper
from blockreg.simulation.streams import Use, bits_for


class Population:
    """A fixed set of units whose outcomes are known both with and without the treatment.

    `simulate` assigns them again and again, always treating the same number in each block.

    Parameters
    ----------
    y0, y1 : array_like
        Each unit's outcome under control and under treatment. None may be missing.
    exog : array_like, optional
        Baseline covariates in columns, read as `BlockReg` reads them. Unnamed columns are
        called ``x1``, ``x2`` and so on.
    block : array_like, optional
        Each unit's block. Without it the design is complete randomization.
    cluster : array_like, optional
        The groups that are assigned as wholes. The effect stays an average over rows.
    prob : float, optional
        The share of each block to treat; one half by default. Fractions of a unit are rounded
        once, up in some blocks and down in others, and every block keeps both arms.
    treat : array_like, optional
        In place of `prob`: any 0/1 assignment, such as one from `randomize`. Only the number
        that it treats in each block matters.

    Examples
    --------
    >>> import numpy as np
    >>> import blockreg as br
    >>> before = np.arange(40.0)
    >>> y0 = before + 3 * np.cos(before)
    >>> br.Population(y0, y0 + 2, before, block=before // 4)
    <Population: 40 units, 20 treated; blocks: 10, covariates: 1, average effect: 2>
    """

    _smoothed = False

    def __init__(
        self,
        y0: Any,
        y1: Any,
        exog: Any = None,
        *,
        block: Any = None,
        cluster: Any = None,
        prob: float | None = None,
        treat: Any = None,
    ) -> None:
        if prob is not None and treat is not None:
            raise ValueError("prob= and treat= both say how many are treated. Give one of them.")
        index = as_series(y0, shared_index([y0, y1, exog, block, cluster, treat]), "y0").index
        frame = inputs.as_frame(as_columns(exog, index, "exog", "x"))
        self._y0, self._y1 = _read_outcome(y0, index, "y0"), _read_outcome(y1, index, "y1")
        self._blocks = inputs.read_groups(block, frame, "block")
        _check_complete(self._blocks.codes >= 0, index, "block")
        self._cluster, roles = None, [(block, self._blocks.columns)]
        if cluster is not None:
            clusters = inputs.read_groups(cluster, frame, "cluster")
            _check_complete(clusters.codes >= 0, index, "cluster")
            inputs.check_nested(clusters, self._blocks.codes, "block")
            self._cluster = clusters.codes
            roles.append((cluster, clusters.columns))
        if treat is None:
            self._arm = self._some_assignment(0.5 if prob is None else prob)
        else:
            treatment = inputs.read_treatment(treat, frame)
            _check_complete(treatment.codes >= 0, index, "treat")
            if len(treatment.arms) > 2:
                raise DataError(f"treat= must have two arms, not {some(treatment.arms)}.")
            self._arm = treatment.codes
            roles.append((treat, treatment.columns))
        lacking = arm_counts(self._blocks.codes, self._arm, 2).min(axis=1) == 0
        self._refuse_blocks(lacking, "treat= leaves some blocks with a single arm")
        # A column of exog that an argument names is that variable, and no covariate.
        named = {name for spec, columns in roles if np.size(spec) < len(index) for name in columns}
        self._exog = frame.loc[:, [str(name) not in named for name in frame.columns]].copy()
        model_for(self)  # Refuses, or warns of, what every fit would.

    def _some_assignment(self, prob: object) -> Ints:
        if not isinstance(prob, numbers.Real) or not 0 < float(prob) < 1:
            raise ValueError(
                f"prob must be one number between 0 and 1, not {prob!r}. For shares that differ "
                "by block, give treat= an assignment that has them."
            )
        block = self._blocks.codes[self._units]
        sizes = np.bincount(block)
        self._refuse_blocks(sizes < 2, "Some blocks have only one unit to assign")
        shares = np.tile([1 - float(prob), float(prob)], (len(sizes), 1))
        bits = bits_for(0, Use.COUNTS)
        counts = draw_counts(sizes, expected_counts(sizes, shares)[0], bits)
        # In a random order, so that a sorted covariate cannot pass for the treatment.
        order, arm = permutation(bits, len(block)), np.empty_like(block)
        arm[order] = arms_with_counts(block[order], counts)
        return arm if self._cluster is None else arm[self._cluster]

    def _refuse_blocks(self, guilty: np.ndarray, problem: str) -> None:
        if guilty.any():
            labels = some(map(inputs.label_text, self._blocks.labels[guilty]))
            raise DataError(
                f"{problem}: {labels}. Every block needs both arms, so merge these with others "
                "or leave their rows out."
            )

    @property
    def _units(self) -> Ints:
        """One row of each randomized unit."""
        return np.arange(len(self._y0)) if self._cluster is None else first_rows(self._cluster)

    @classmethod
    def from_result(
        cls,
        result: BlockRegResults,
        *,
        impute: Literal["lasso", "constant"] = "lasso",
        penalty: Literal["1se", "min"] = "1se",
        rng: Rng = 0,
    ) -> Population:
        """The units of a real experiment, with each one's unobserved outcome filled in.

        The population has the rows that were analysed, with their blocks, clusters, treated
        counts and covariate columns (``result.model.exog_names``).

        Parameters
        ----------
        result : BlockRegResults
            A fit with two arms and without ``received=``.
        impute : {"lasso", "constant"}
            ``"lasso"`` is the paper's semi-synthetic study: each arm's Lasso on the
            block-centred covariates predicts that outcome for the other arm. Predictions have no
            noise, so estimates vary less than they really would. For power, use ``"constant"``,
            which gives every unit the estimated effect.
        penalty : {"1se", "min"}
            The cross-validation rule of those Lassos.
        rng : int, numpy.random.Generator or None
            Seeds their folds.

        Examples
        --------
        >>> import blockreg as br
        >>> maize = br.datasets.load_maize()
        >>> res = br.ate("height ~ 1", maize, treat="crossed", block="pair").fit()
        >>> br.Population.from_result(res, impute="constant")
        <Population: 30 units, 15 treated; blocks: 15, covariates: 0, average effect: 2.617>
        """
        if not isinstance(result, BlockRegResults):
            raise TypeError(f"result must come from a model's fit(), not {type(result).__name__}.")
        if impute not in ("lasso", "constant"):
            raise ValueError(f"impute must be 'lasso' or 'constant', not {impute!r}.")
        if penalty not in ("1se", "min"):
            raise ValueError(f"penalty must be '1se' or 'min', not {penalty!r}.")
        experiment, seed = experiment_of(result.model), resolve_seed(rng)
        sample, names = experiment.sample, experiment.names
        if len(names.arms) > 2 or sample.received is not None:
            raise DataError(
                "A population has two arms and full compliance. Fit the control and one other "
                "arm, without received=."
            )
        if impute == "constant":
            y0, y1 = imputation.with_constant_effect(sample, float(result.params.iloc[0]))
        else:
            y0, y1 = imputation.with_lasso(sample, penalty, seed)
        index = experiment.index[experiment.rows]
        exog = pd.DataFrame(sample.covariates, index=index, columns=list(names.covariates))
        design = sample.design
        population = cls(y0, y1, exog, block=design.block, cluster=design.cluster, treat=design.arm)
        population._smoothed = impute == "lasso"
        return population

    @classmethod
    def from_paper(
        cls,
        scenario: paper.Scenario,
        *,
        setting: paper.Setting = "sparse",
        n: int = 300,
        n_covariates: int = 400,
        n_relevant: int | None = None,
        rng: Rng = 0,
    ) -> Population:
        """Generate one of the populations of Zhu, Liu and Yang (2024).

        Parameters
        ----------
        scenario : str
            ``"no_block"``, or a layout and its propensities, as in ``"small_unequal"``. The
            layouts are ``large`` (two blocks), ``small`` (blocks of ten), ``hybrid`` (a third
            of the units in blocks of ten, the rest in two) and ``triplet``. ``equal`` treats
            half of each block (two of a triplet), and ``unequal`` from 0.3 of the first to 0.7
            of the last.
        setting : {"sparse", "constant", "block_specific", "dense", "correlated"}
            ``"sparse"`` is the paper's Table 1: each arm has its own ten slopes. With
            ``"block_specific"`` each block has its own too. In the others the treatment changes
            nobody's outcome: ``"constant"`` has ten slopes, ``"dense"`` 40 small ones, and
            ``"correlated"`` 200 small ones on covariates that come in highly correlated threes.
        n : int
            The number of units. Where the layout does not divide it, some blocks are larger.
        n_covariates : int
            The number of covariates, named ``x1``, ``x2`` and so on.
        n_relevant : int, optional
            How many of them, from the first, have a slope; by default the setting's number.
        rng : int, numpy.random.Generator or None
            Seeds the population. The paper's own draws cannot be had from any seed.

        Examples
        --------
        >>> import blockreg as br
        >>> br.Population.from_paper("triplet_equal", setting="constant", n=60)
        <Population: 60 units, 40 treated; blocks: 20, covariates: 400, average effect: 0>
        """
        units = paper.generate(scenario, setting, n, n_covariates, n_relevant, resolve_seed(rng))
        return cls(units.y0, units.y1, units.covariates, block=units.block, treat=units.arm)

    @property
    def effect(self) -> float:
        """The average treatment effect, which every method tries to estimate."""
        return float(np.mean(self._y1 - self._y0))

    @property
    def exog(self) -> pd.DataFrame:
        """A copy of the covariates."""
        return self._exog.copy()

    @property
    def units(self) -> pd.DataFrame:
        """Each row's ``y0``, ``y1``, ``block``, any ``cluster``, and one possible ``treat``.

        Blocks and clusters are numbered from 0 in order of first appearance.
        """
        columns = {"y0": self._y0, "y1": self._y1, "block": self._blocks.codes}
        if self._cluster is not None:
            columns["cluster"] = self._cluster
        return pd.DataFrame(columns | {"treat": self._arm}, index=self._exog.index, copy=True)

    def __repr__(self) -> str:
        arm, kind = self._arm[self._units], "units" if self._cluster is None else "clusters"
        return (
            f"<Population: {len(arm):,} {kind}, {arm.sum():,} treated; "
            f"blocks: {len(self._blocks.labels):,}, covariates: {self._exog.shape[1]:,}, "
            f"average effect: {self.effect:.4g}>"
        )


def model_for(
    population: Population,
    covariates: Sequence[str] | None = None,
    balance: Any = None,
    p_accept: float | None = None,
) -> BlockReg:
    """The model of one assignment, with all covariates or those named."""
    exog = population._exog
    if covariates is not None:
        table = Table(exog)
        names = dict.fromkeys(table.require(str(name), "covariates") for name in covariates)
        exog = exog.iloc[:, [table.names.index(name) for name in names]]
    return BlockReg(
        np.where(population._arm == 1, population._y1, population._y0),
        exog,
        treat=population._arm,
        block=population._blocks.codes,
        cluster=population._cluster,
        balance=balance,
        p_accept=p_accept,
    )


def is_smoothed(population: Population) -> bool:
    """Whether the unobserved outcomes are a regression's predictions, which have no noise."""
    return population._smoothed


def _read_outcome(values: Any, index: pd.Index, name: str) -> Floats:
    series = as_series(values, index, name).rename(name)
    outcome = inputs.read_numbers(series, pd.DataFrame(index=index), name).values
    _check_complete(~np.isnan(outcome), index, name)
    return outcome


def _check_complete(present: np.ndarray, index: pd.Index, name: str) -> None:
    if not present.all():
        raise DataError(
            f"{name} is missing in {(~present).sum():,} of {len(present):,} rows (index "
            f"{some(index[~present])}). A population needs it for every row: leave those out."
        )
