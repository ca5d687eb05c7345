"""Clusters as the units of an experiment whose estimand is the average over individuals."""

from __future__ import annotations

import numpy as np

from blockreg.arrays import Floats
from blockreg.design.blocks import by_row, group_sums, unit_totals
from blockreg.design.design import Design
from blockreg.design.variance import VarianceOperator


class Units:
    """Turns variables on a design's rows into variables on its randomized units.

    Attributes
    ----------
    sizes
        The number of rows in each unit.
    effective_share
        Kish's effective number of units over their number: 1 if all are of one size.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.blocks = design, design.blocks
        self.sizes = np.bincount(design.unit).astype(float)
        self.effective_share = float(self.sizes.mean() ** 2 / np.mean(self.sizes**2))

    @property
    def operator(self) -> VarianceOperator:
        """The design's variance operator."""
        return self.design.operator

    @property
    def row_weights(self) -> Floats:
        """Each row's weight in its arm's stratified mean, mu_z."""
        blocks, arm = self.blocks, self.design.arm
        weights = (blocks.shares[blocks.block] * blocks.cell_weights)[self.design.unit]
        return weights / np.bincount(arm, weights)[arm]

    def means(self, values: Floats) -> Floats:
        """Each arm's mu_z."""
        return group_sums(values, self.design.arm, self.blocks.n_arms, self.row_weights)

    def outcome(self, values: Floats) -> Floats:
        """Values whose stratified differences are those of the arms' ratio means mu_z.

        They linearise the ratios, so their variance is that of the difference to first order.
        """
        if self.design.cluster is None:
            return values
        blocks, origin, sizes = self.blocks, values.mean(axis=0), by_row(self.sizes, values)
        totals = group_sums(values - origin, self.design.cluster, blocks.n_units)
        means = (blocks.arm_means(totals) / blocks.arm_means(sizes))[blocks.arm]
        return origin + means + (totals - sizes * means) / sizes.mean()

    def covariates(self, values: Floats) -> Floats:
        """The units' covariates."""
        return unit_totals(values, self.design.cluster)

    def centred(self, values: Floats) -> Floats:
        """The units' covariates less their block means."""
        return self.blocks.centre_covariates(self.covariates(values))
