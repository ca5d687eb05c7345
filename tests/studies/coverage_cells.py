"""The cells of the coverage grid: fixed populations in which every unit has the same effect."""

import zlib
from dataclasses import dataclass

import numpy as np


def _cycle(patterns, n_blocks):
    return [patterns[m % len(patterns)] for m in range(n_blocks)]


def _unequal(size, n_blocks):
    treated = np.round(np.linspace(0.3, 0.7, n_blocks) * size).astype(int)
    return [(size - count, count) for count in treated]


_SETS = [(1, 1), (2, 1), (8, 1), (1, 2), (4, 1), (3, 1), (1, 1), (6, 1), (1, 3), (8, 1)]

#: Each design lists its blocks, and each block its number of units by arm, the control first.
DESIGNS = {
    "12 pairs": _cycle([(1, 1)], 12),
    "20 pairs": _cycle([(1, 1)], 20),
    "100 pairs": _cycle([(1, 1)], 100),
    "20 triplets": _cycle([(2, 1), (1, 2)], 20),
    "100 triplets": _cycle([(2, 1), (1, 2)], 100),
    "20 sets": _cycle(_SETS, 20),
    "60 sets": _cycle(_SETS, 60),
    "no blocks, 24": [(12, 12)],
    "6 blocks of 10": _unequal(10, 6),
    "30 blocks of 10": _unequal(10, 30),
    "3 blocks of 20": _unequal(20, 3),
    "2 blocks of 300": _unequal(300, 2),
    "pair + 2 of 50": [(1, 1), *_unequal(50, 2)],
}


@dataclass(frozen=True)
class Cell:
    design: str
    p: int
    outcome: str
    rerandomized: bool = False

    @property
    def seed(self):
        return zlib.crc32(repr(self).encode())


def layout(counts):
    """Each unit's block, and an assignment with these counts."""
    counts = np.array(counts)
    arms = np.tile(np.arange(counts.shape[1]), len(counts))
    return np.repeat(np.arange(len(counts)), counts.sum(axis=1)), np.repeat(arms, counts.ravel())


def covariates(n, p, rng):
    """Standard normal columns, neighbours correlated at 0.5."""
    x = rng.standard_normal((n, p))
    for j in range(1, p):
        x[:, j] = 0.5 * x[:, j - 1] + np.sqrt(0.75) * x[:, j]
    return x


def outcome(kind, x, block, rng):
    """Five covariates at most explain two thirds of the variance within blocks."""
    signal = x[:, :5] @ np.linspace(1, 0.4, 5)[: x.shape[1]]
    noise = rng.standard_t(3, len(x)) if kind == "heavy tails" else rng.standard_normal(len(x))
    y = np.sqrt(2) * signal / signal.std() + noise
    if kind == "large mean":
        return y + 100
    if kind == "block effects":
        # They rise with the block's number, as unequal propensities do: the hardest case.
        return y + 10 * block / max(block.max(), 1) + 3 * rng.standard_normal(len(x))[block]
    if kind == "binary":
        return (y > np.quantile(y, 0.7)).astype(float)
    return y
