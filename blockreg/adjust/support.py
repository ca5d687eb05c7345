"""Which columns an arm says enough about to be fitted in it.

A dummy that is constant in an arm is, once centred by block, a tiny multiple of a block indicator
there. A regression fits the block's effect with it, by an enormous coefficient that the other arm's
units then pay for. So a column must vary *within* the arm's cells about as it does within blocks.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from blockreg.arrays import Bools, Floats, Ints
from blockreg.design.blocks import Blocks, group_sums, subtract_by_group
from blockreg.linalg import column_lengths, triangular_factor

#: The least share of a column's variance that an arm must show. In a small arm the bar is lower:
#: a normal column falls short of it by chance only this often.
_LEAST_SHARE, _BY_CHANCE = 1 / 16, 1e-7


def _variation(blocks: Blocks, centred: Floats, arm: int) -> tuple[Floats, Floats]:
    """The arm's rows less what blocks explain, and the share of a unit's variance that each has.

    Where the arm has a single unit of a block, the block's mean stands in for the cell's.
    """
    rows = np.flatnonzero(blocks.arm == arm)
    block, counts, x = blocks.block[rows], blocks.counts[:, arm], centred[rows]
    means = group_sums(x, block, blocks.n_blocks, ((counts > 1) / counts)[block])
    subtract_by_group(x, means, block)
    return x, 1 - 1 / np.where(counts > 1, counts, blocks.sizes)[block]


def _bar(df: Floats | float, blocks: Blocks) -> Floats:
    """The least sum of squares on `df` degrees of freedom, as a share of that of all units."""
    least = np.minimum(_LEAST_SHARE * df, special.chdtri(np.maximum(df, 1), 1 - _BY_CHANCE))
    return np.asarray(least / (blocks.n_units - blocks.n_blocks))


def supported_columns(blocks: Blocks, centred: Floats, arm: int, folds: Ints | None) -> Bools:
    """Mark the columns that vary enough in the arm, whichever fold is left out."""
    x, free = _variation(blocks, centred, arm)
    codes = np.ones(len(x), dtype=np.intp) if folds is None else folds[blocks.arm == arm]
    count = int(codes.max()) + 1
    squares, df = group_sums(np.square(x, out=x), codes, count), np.bincount(codes, free)
    if folds is not None:
        squares, df = squares.sum(axis=0) - squares, df.sum() - df
    bars = _bar(df, blocks)[:, None] * column_lengths(centred) ** 2
    return np.asarray((squares >= bars).all(axis=0))


def jointly_supported_columns(blocks: Blocks, centred: Floats, arm: int) -> Bools:
    """Mark the columns that vary enough in the arm, beyond what earlier marked columns explain.

    Least squares can also build a rare dummy from common ones, as when the reference level is rare.
    """
    x, free = _variation(blocks, centred, arm)
    own, everyone = triangular_factor(x), triangular_factor(centred)
    keep = np.zeros(x.shape[1], dtype=bool)
    for j in np.flatnonzero(centred.any(axis=0)):
        left = own[:, j] @ own[:, j]
        keep[j] = left > _bar(free.sum() - keep.sum(), blocks) * (everyone[:, j] @ everyone[:, j])
        if keep[j]:
            slopes = own[:, j] @ own[:, j + 1 :] / left
            own[:, j + 1 :] -= np.outer(own[:, j], slopes)
            everyone[:, j + 1 :] -= np.outer(everyone[:, j], slopes)
    return keep | ~centred.any(axis=0)
