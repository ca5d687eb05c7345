"""Folds respect the blocks, and what is held out is not known to the other folds."""

import numpy as np
import pytest
from experiments import MIXED, simulated
from pytest import approx

import blockreg as br
from blockreg.adjust.folds import split_folds, spread_folds
from blockreg.adjust.reflection import Reflection
from blockreg.design.blocks import Blocks
from blockreg.design.variance import VarianceOperator


def blocks_of(counts):
    data = simulated(counts)
    return Blocks(data["block"].to_numpy(), data["z"].to_numpy())


def table(blocks, folds):
    """Units by block, arm and fold."""
    counts = np.zeros((*blocks.counts.shape, folds.max() + 1), dtype=int)
    np.add.at(counts, (blocks.block, blocks.arm, folds), 1)
    return counts


@pytest.mark.parametrize("seed", range(5))
def test_small_blocks_stay_whole_and_large_ones_are_spread(seed):
    blocks = blocks_of([*MIXED, (30, 1), (5, 5), (43, 57)])
    counts = table(blocks, spread_folds(blocks, 10, np.random.PCG64(seed)))
    whole = blocks.fine | (blocks.sizes <= 10)
    assert ((counts[whole].sum(axis=1) > 0).sum(axis=1) == 1).all()
    assert np.ptp(counts[~whole], axis=2).max() == 1
    assert counts.shape[2] == 10 and counts.sum(axis=0).min() > 0


@pytest.mark.parametrize("seed", range(5))
def test_a_learners_parts_of_blocks_have_fixed_counts(seed):
    blocks = blocks_of([(1, 1), (5, 5), (7, 15), (43, 57)])
    counts = table(blocks, split_folds(blocks, 10, np.random.PCG64(seed)))
    parts = [sorted(tuple(part) for part in block.T if part.any()) for block in counts]
    assert parts[:3] == [[(1, 1)], [(5, 5)], [(2, 5), (2, 5), (3, 5)]]
    assert parts[3] == [(4, 5)] * 3 + [(4, 6)] * 4 + [(5, 6)] * 3


@pytest.mark.parametrize(
    "counts", [MIXED, [(1, 1)] * 12, [(10, 10)] * 3, [(1, 1), (20, 9)], [(1, 1), (1, 1), (9, 1)]]
)
def test_reflected_rows_keep_their_products_and_untie_the_folds(counts):
    blocks = blocks_of(counts)
    operator = VarianceOperator(blocks)
    folds = spread_folds(blocks, 10, np.random.PCG64(0))[operator.row_units()]
    rows = operator.rows(np.eye(blocks.n_units), 1)
    reflection = Reflection(*operator.constraints(), folds)
    untied = reflection.apply(rows.copy())
    assert untied.T @ untied == approx(rows.T @ rows, abs=1e-14)
    assert untied[reflection.zeroed] == approx(0, abs=1e-14)
    assert reflection.apply(untied.copy()) == approx(rows, abs=1e-14)

    def shared_dimensions(matrix):
        ranks = [np.linalg.matrix_rank(matrix[folds == fold], 1e-12) for fold in set(folds)]
        return sum(ranks) - np.linalg.matrix_rank(matrix, 1e-12)

    assert shared_dimensions(rows) > 0
    assert shared_dimensions(untied) == 0


@pytest.mark.parametrize("counts", [[(1, 1)] * 12, [(10, 10)] * 3])
def test_pure_noise_cannot_shrink_the_pooled_variance(counts):
    """With many more columns than rows, tied rows would be predicted almost exactly."""
    ratios = []
    for seed in range(20):
        data = simulated(counts, p=200, seed=seed).drop(columns=["x0", "x199"])
        res = br.ate("y ~ .", data, treat="z", block="block").fit(
            "ridge", penalty=1e-3, pooled=True
        )
        ratios.append(res.compare().loc["adjusted", "variance_ratio"])
    assert np.mean(ratios) > 1


def test_labels_that_split_pairs_warn():
    model = br.ate("y ~ x0 + x3", simulated([(1, 1)] * 20), treat="z", block="block")
    with pytest.warns(br.BlockRegWarning, match="split pairs"):
        model.fit(folds=np.arange(40) % 5)
    assert model.fit(folds=np.arange(40) // 2 % 5).selected
