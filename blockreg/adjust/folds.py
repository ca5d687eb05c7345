"""Folds that respect the blocks. They depend on the seed, the row order and the design only."""

from __future__ import annotations

import numpy as np

from blockreg.arrays import Bools, Ints
from blockreg.design.blocks import Blocks
from blockreg.seeds import permutation

#: Blocks of up to this many units stay whole: centring ties their units too closely to part them.
_SMALL_BLOCK = 10


def _ranks(group: Ints, order: Ints) -> Ints:
    """Each unit's position within its group, when the units are taken in `order`."""
    order = order[np.argsort(group[order], kind="stable")]
    sizes = np.bincount(group)
    ranks = np.empty(len(group), dtype=np.intp)
    ranks[order] = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group[order]]
    return ranks


def _deal_blocks(whole: Bools, bits: np.random.PCG64) -> Ints:
    """A place in one random queue for each block that stays whole."""
    places = np.zeros(len(whole), dtype=np.intp)
    places[whole] = permutation(bits, int(whole.sum()))
    return places


def spread_folds(blocks: Blocks, most: int, bits: np.random.PCG64) -> Ints:
    """Each unit's fold, of at most `most`, such that every fold holds every arm.

    Fine and small blocks go whole into a fold. The others are dealt out evenly within each arm.
    """
    whole = blocks.fine | (blocks.sizes <= _SMALL_BLOCK)
    places = _deal_blocks(whole, bits)[blocks.block]
    spread = blocks.counts * ~whole[:, None]
    if not whole.all():
        starts = (whole.sum() + np.cumsum(spread, axis=0) - spread).ravel()
        dealt = starts[blocks.cell] + _ranks(blocks.cell, permutation(bits, blocks.n_units))
        places = np.where(whole[blocks.block], places, dealt)
    return places % min(most, whole.sum() + spread.sum(axis=0).min())


def split_folds(blocks: Blocks, most: int, bits: np.random.PCG64) -> Ints:
    """Each unit's fold for cross-fitting, such that the folds' assignments are independent.

    A large block is split at random into parts with fixed counts of each arm, at least two.
    Each part lies in its own fold, and is an experiment by itself.
    """
    parts = np.clip(blocks.counts.min(axis=1) // 2, 1, most)
    parts[blocks.sizes <= _SMALL_BLOCK] = 1
    whole = parts == 1
    split = parts * ~whole
    starts = np.where(whole, _deal_blocks(whole, bits), whole.sum() + np.cumsum(split) - split)
    ranks = _ranks(blocks.cell, permutation(bits, blocks.n_units))
    return (starts[blocks.block] + ranks % parts[blocks.block]) % most
