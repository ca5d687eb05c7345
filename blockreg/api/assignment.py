"""Assign units to arms at random, and keep the record that an audit needs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from blockreg.arrays import Ints
from blockreg.checks import check_limit, check_reps
from blockreg.data import as_frame, capture, label_text
from blockreg.data.allocation import Allocation, read_allocation
from blockreg.data.experiment import as_observed
from blockreg.design.blocks import arm_counts
from blockreg.design.comparison import compare_arms
from blockreg.design.counts import draw_counts
from blockreg.design.design import Design
from blockreg.design.draws import Sampler
from blockreg.design.units import Units
from blockreg.errors import some, warn
from blockreg.limits import MOST_VALUES
from blockreg.report.summary import Summary
from blockreg.seeds import Purpose, Rng, resolve_seed, stream

#: With fewer acceptable assignments than this, a rerandomized design gets a warning.
_FEW_ACCEPTABLE = 1000
#: The summary lists up to this many blocks; beyond it, it lists kinds of block.
_MOST_LISTED = 20


class _Default(float):
    """A default value, which can be told from the same number given by the user."""


_HALF, _P_ACCEPT = _Default(0.5), _Default(0.001)


def randomize(
    data: Any,
    *,
    block: Any = None,
    cluster: Any = None,
    prob: Any = _HALF,
    n_treated: int | Mapping[Any, int] | pd.Series | None = None,
    balance: str | list[str] | None = None,
    p_accept: float = _P_ACCEPT,
    rng: Rng = None,
) -> Assignment:
    """Assign units to arms by complete or blocked randomization, or by rerandomization.

    Parameters
    ----------
    data : DataFrame
        One row for each unit. It is not changed.
    block : str, list of str or array, optional
        Randomize within these blocks.
    cluster : str, list of str or array, optional
        Assign these groups of rows whole. `prob` and `n_treated` then count clusters.
    prob : float, str, array or dict
        The probability of treatment; a column of them, constant within blocks; or shares by arm
        name, such as ``{"control": 0.5, "cash": 0.25, "voucher": 0.25}``. Where a share does not
        divide a block, the count is rounded at random so that each unit keeps its probability.
        Every block gets a unit in each arm, with a warning if that changes a probability.
    n_treated : int, dict or Series, optional
        In place of `prob`: the number treated in each block, or those numbers by block label.
    balance : str or list of str, optional
        Rerandomize two arms until these covariates (a formula's right side, or columns) are
        balanced in Mahalanobis distance. Every acceptable assignment is equally likely.
    p_accept : float
        With `balance`: the share of assignments to accept, by the chi-square approximation.
    rng : int, numpy.random.Generator or None
        The seed. By default a new one is drawn, and recorded. The same rows in the same order,
        with the same arguments and seed, give the same assignment on every platform and in every
        later release.

    Returns
    -------
    Assignment

    Raises
    ------
    DataError
        If a block has fewer units than arms, or no acceptable assignment is found.

    Examples
    --------
    >>> import pandas as pd
    >>> import blockreg as br
    >>> data = pd.DataFrame({"site": list("aaaabbbb")})
    >>> data["z"] = br.randomize(data, block="site", rng=1).treat
    >>> data.groupby("site")["z"].sum().tolist()
    [2, 2]
    """
    frame, seed = as_frame(data), resolve_seed(rng)
    allocation = read_allocation(
        frame,
        block=block,
        cluster=cluster,
        prob=prob,
        n_treated=n_treated,
        balance=balance,
        p_accept=p_accept,
        env=capture(),
    )
    cautions = allocation.cautions
    if balance is None and p_accept is not _P_ACCEPT:
        unused = "p_accept= is for rerandomization: name the covariates in balance= too."
        if p_accept != _P_ACCEPT:
            raise ValueError(unused)
        cautions += (f"The assignment was not rerandomized. {unused}",)
    if n_treated is not None and prob is not _HALF and np.diff(allocation.expected).any():
        cautions += ("prob=0.5 conflicts with n_treated=, which was used. Give only one of them.",)
    sampler, arm, tries = next(_assignments(allocation, stream(seed, Purpose.ASSIGNMENT)))
    cautions += tuple(_balance_cautions(allocation, sampler))
    for caution in cautions:
        warn(caution)
    return Assignment(
        allocation, frame.index, sampler, arm, seed=seed, tries=tries, cautions=cautions
    )


def _assignments(
    allocation: Allocation, bits: np.random.PCG64
) -> Iterator[tuple[Sampler, Ints, int]]:
    """Assignments of the units, each with its sampler and its number of tries.

    The counts are drawn first and then held, so the criterion is the one that an analysis of the
    result will judge.
    """
    sizes, last = allocation.sizes, None
    while True:
        counts = draw_counts(sizes, allocation.expected, bits)
        if last is None or (counts != last).any():
            sampler, last = allocation.design(counts).sampler(), counts
        yield sampler, *sampler.search(bits)


def _balance_cautions(allocation: Allocation, sampler: Sampler) -> list[str]:
    if allocation.balance is None:
        return []
    cautions = []
    if allocation.balance.left_out:
        left_out = (f"{name} ({why})" for name, why in allocation.balance.left_out.items())
        cautions.append(f"These covariates cannot be balanced and were left out: {some(left_out)}.")
    about = sampler.n_assignments * allocation.p_accept
    listed = sampler.listed(_FEW_ACCEPTABLE - 1) if about < 10 * _FEW_ACCEPTABLE else None
    if listed is not None:
        count = f"Only {len(listed):,}"
    elif about < _FEW_ACCEPTABLE and not sampler.can_sift:
        count = f"Only about {max(about, 1):,.0f}"
    else:
        return cautions
    return [
        *cautions,
        f"{count} of the design's {sampler.n_assignments:,.0f} assignments meet the balance "
        "criterion. With so few, randomization tests are coarse and large-sample intervals are "
        "unreliable. Raise p_accept.",
    ]


class Assignment:
    """The result of `randomize`: each row's arm, and how it was drawn.

    Attributes
    ----------
    seed : int
        Passing this as `rng` repeats the assignment.
    distance, threshold : float or None
        With `balance`: the Mahalanobis distance between the arms, and the most that was accepted.
    """

    def __init__(
        self,
        allocation: Allocation,
        index: pd.Index,
        sampler: Sampler,
        unit_arm: Ints,
        *,
        seed: int,
        tries: int,
        cautions: tuple[str, ...],
    ) -> None:
        self._allocation, self._index, self._unit_arm = allocation, index.copy(), unit_arm
        self._tries, self._cautions, self.seed = tries, cautions, seed
        criterion = sampler.criterion
        self._rank = 0 if criterion is None else criterion.rank
        self.distance = None if criterion is None else criterion.distance(unit_arm)
        self.threshold = None if criterion is None else criterion.threshold

    @property
    def treat(self) -> pd.Series:
        """Each row's arm, on the data's index: 0 or 1, or a categorical of the names in `prob`."""
        codes, arms = self._unit_arm[self._allocation.unit].astype(np.int64), self._allocation.arms
        values = codes if arms is None else pd.Categorical.from_codes(codes, list(arms))
        return pd.Series(values, index=self._index, name="treat")

    def draws(self, reps: int, *, rng: Rng = None) -> np.ndarray:
        """Other assignments that the same call could have made, remainders included.

        Parameters
        ----------
        reps : int
            How many to draw.
        rng : int or numpy.random.Generator, optional
            By default they follow from `seed`, and are independent of `treat`.

        Returns
        -------
        ndarray
            A row for each draw and a column for each row of the data, with values as in `treat`.
        """
        allocation, seed = self._allocation, self.seed if rng is None else resolve_seed(rng)
        shape = check_reps(reps), len(allocation.unit)
        check_limit(math.prod(shape), MOST_VALUES, "reps times the number of rows")
        codes = np.empty(shape, dtype=np.int64)
        assignments = _assignments(allocation, stream(seed, Purpose.REDRAWS))
        for row in codes:
            row[:] = next(assignments)[1][allocation.unit]
        return codes if allocation.arms is None else pd.Index(allocation.arms).to_numpy()[codes]

    def summary(self) -> Summary:
        """The design, the seed, the counts and, after rerandomization, the balance."""
        allocation = self._allocation
        fields: dict[str, object] = {"Units": len(allocation.unit)}
        if allocation.clusters is not None:
            fields |= {
                "Clustered by": allocation.clusters.name,
                "Clusters": len(allocation.unit_block),
            }
        if allocation.blocked:
            fields |= {"Blocked by": allocation.blocks.name, "Blocks": len(allocation.expected)}
        fields["Seed"] = str(self.seed)
        tables, notes = [(f"{allocation.noun.capitalize()} by arm", self._counts())], []
        if allocation.clusters is not None:
            by_arm = np.bincount(self._unit_arm[allocation.unit]).tolist()
            held = (f"{n:,} {name}" for n, name in zip(by_arm, self._arm_names(), strict=True))
            notes.append(f"Units in these clusters: {', '.join(held)}.")
        if allocation.balance is not None:
            fields |= {
                "p_accept": f"{allocation.p_accept:g}",
                "Independent covariates": self._rank,
                "Distance": self.distance,
                "Threshold": self.threshold,
                "Tries": self._tries,
            }
            tables.append(("Balance, with blocks weighted by size", self._balance()))
            if allocation.balance.imputed:
                filled = (f"{name} ({n:,})" for name, n in allocation.balance.imputed.items())
                notes.append(f"Missing values were filled in and flagged: {', '.join(filled)}.")
            notes.append("Give the analysis the same balance= and p_accept=.")
        return Summary(self._title(), fields, tables, [*self._cautions, *notes])

    def _title(self) -> str:
        allocation = self._allocation
        kind = "randomization" if allocation.balance is None else "rerandomization"
        words = ["blocked"] if allocation.blocked else []
        if allocation.clusters is not None:
            words.append("cluster")
        if not words and allocation.balance is None:
            words = ["complete"]
        return " ".join([*words, kind]).capitalize()

    def _arm_names(self) -> list[str]:
        return [label_text(arm) for arm in self._allocation.arms or ("control", "treated")]

    def _counts(self) -> pd.DataFrame:
        allocation, names = self._allocation, self._arm_names()
        counts = arm_counts(allocation.unit_block, self._unit_arm, len(names))
        if not allocation.blocked:
            return pd.DataFrame(counts, index=["All"], columns=names)
        rows, labels = counts, list(map(label_text, allocation.blocks.labels[:_MOST_LISTED]))
        if len(counts) > _MOST_LISTED:
            kinds, times = np.unique(counts, axis=0, return_counts=True)
            commonest = np.sort(np.argsort(-times, kind="stable")[:_MOST_LISTED])
            rows, times = kinds[commonest], times[commonest]
            labels = [f"Each of {n:,} blocks" if n > 1 else "1 block" for n in times]
            if times.sum() < len(counts):
                rows = np.vstack([rows, counts.sum(axis=0) - times @ rows])
                labels.append(f"The other {len(counts) - times.sum():,} together")
        return pd.DataFrame([*rows, counts.sum(axis=0)], index=[*labels, "All"], columns=names)

    def _balance(self) -> pd.DataFrame:
        allocation = self._allocation
        assert allocation.balance is not None
        cluster = None if allocation.clusters is None else allocation.unit
        design = Design(self._unit_arm[allocation.unit], allocation.blocks.codes, cluster)
        observed = as_observed(allocation.balance.matrix, allocation.balance.filled)
        balance = compare_arms(observed, Units(design))
        return pd.DataFrame(
            np.column_stack([*balance.means, balance.differences[1], balance.standardised[1]]),
            index=list(allocation.balance.names),
            columns=[*self._arm_names(), "difference", "in SDs"],
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
