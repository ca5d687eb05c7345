import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from blockreg import DataError
from blockreg.design.balance import Criterion, balance_criterion
from blockreg.design.blocks import renumber
from blockreg.design.draws import Sampler


def plain_draw(block, arm, bits, criterion=None):
    """The documented algorithm, in Python's integers."""
    units, arms, picks = [], [], []
    for code in range(block.max() + 1):
        counts = np.bincount(arm[block == code])
        largest, start = counts.argmax(), len(units)
        units += list(np.flatnonzero(block == code))
        arms += sorted(arm[block == code], key=lambda z, largest=largest: (z != largest, z))
        picks += [(start, r) for r in range(counts.max() + 1, counts.sum() + 1)]
    runs = [[]]
    for start, r in picks:
        if math.prod(size for _, size in runs[-1]) * r > 2**56:
            runs.append([])
        runs[-1].append((start, r))
    while True:
        listed = list(arms)
        for run in runs:
            product = math.prod(r for _, r in run)
            while (word := int(bits.random_raw())) * product % 2**64 < 2**64 % product:
                pass
            number = word * product // 2**64
            for start, r in run:
                product //= r
                digit, number = divmod(number, product)
                here, there = start + r - 1, start + digit
                listed[here], listed[there] = listed[there], listed[here]
        drawn = np.array(listed)[np.argsort(units)]
        if criterion is None or criterion.distance(drawn) <= criterion.threshold:
            return drawn


def design(*counts, seed=0):
    """Block and arm codes, in a shuffled order, for the given counts of each block by arm."""
    cells = [(m, z) for m, row in enumerate(counts) for z, n in enumerate(row) for _ in range(n)]
    block, arm = np.random.default_rng(seed).permutation(cells).T
    return renumber(block), arm


def criterion_for(block, arm, k, p_accept):
    x = np.random.default_rng(1).normal(size=(len(arm), k))
    return balance_criterion(x, block, arm, None, p_accept)


def brute_force(block, arm, criterion=None):
    def cells(arms):
        return sorted(zip(block, arms, strict=True))

    every = itertools.product(range(arm.max() + 1), repeat=len(arm))
    return {
        arms
        for arms in every
        if cells(arms) == cells(arm)
        and (criterion is None or criterion.distance(np.array(arms)) <= criterion.threshold)
    }


@pytest.mark.parametrize(
    ("counts", "k"),
    [
        ([(150, 150)], 0),
        ([(1, 1)] * 70, 5),
        ([(20, 25), (100, 1)], 13),
        ([(100, 1), (1, 1), (1, 90), (1, 2), (1, 1)], 2),
        ([(2, 1), (1, 4), (1, 1)] * 9, 1),
        ([(30, 20), (3, 0), (1, 1), (5, 40), (0, 2)], 4),
        ([(3, 9, 4), (2, 2, 2), (0, 1, 1), (20, 0, 21)], 0),
    ],
)
@pytest.mark.parametrize("plain_steps", [0, math.inf])
def test_search_is_the_documented_algorithm_compiled_or_not(counts, k, plain_steps, monkeypatch):
    monkeypatch.setattr("blockreg.jit._PLAIN_STEPS", plain_steps)
    block, arm = design(*counts)
    criterion = criterion_for(block, arm, k, 0.03) if k else None
    sampler = Sampler(block, arm, criterion)
    bits, plain_bits = np.random.PCG64(5), np.random.PCG64(5)
    for _ in range(40):
        assert list(sampler.draw(bits)) == list(plain_draw(block, arm, plain_bits, criterion))


@pytest.mark.parametrize("counts", [[(150, 150)], [(1, 1)] * 90])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_rounding_in_the_search_decides_no_close_call(counts, scale):
    block, arm = design(*counts)
    loadings = scale * criterion_for(block, arm, 3, 0.5).loadings
    for seed in range(10):
        first = Sampler(block, arm).draw(np.random.PCG64(seed))
        distance = Criterion(loadings, 1).distance(first)
        on_the_line, just_short = (
            Sampler(block, arm, Criterion(loadings, threshold))
            for threshold in (distance, distance * (1 - 1e-13))
        )
        on_the_line.max_tries = just_short.max_tries = 10**5
        assert on_the_line.search(np.random.PCG64(seed))[1] == 1
        assert just_short.search(np.random.PCG64(seed))[1] > 1


@pytest.mark.parametrize("counts", [[(150, 150)], [(1, 2)] * 100])
def test_draws_do_not_depend_on_how_the_search_is_tuned(counts, monkeypatch):
    block, arm = design(*counts)
    criterion = criterion_for(block, arm, 3, 0.001)
    expected = Sampler(block, arm, criterion).draw(np.random.PCG64(0))
    monkeypatch.setattr("blockreg.design.search._FEW_PICKS", 0)
    sampler = Sampler(block, arm, criterion)
    monkeypatch.setattr("blockreg.design.draws._BATCH_STEPS", 31)
    assert list(sampler.draw(np.random.PCG64(0))) == list(expected)


@pytest.mark.parametrize(
    ("counts", "k"),
    [([(3, 2), (1, 3), (1, 1)], 3), ([(1, 1)] * 5, 1), ([(2, 1, 2), (1, 1, 0), (0, 0, 1)], 0)],
)
def test_enumeration_is_complete_and_draws_are_uniform_on_it(counts, k):
    block, arm = design(*counts)
    criterion = criterion_for(block, arm, k, 0.3) if k else None
    sampler, expected = Sampler(block, arm, criterion), brute_force(block, arm, criterion)
    assert sampler.n_assignments == len(brute_force(block, arm))
    assert sorted(map(tuple, np.vstack(list(sampler.enumerate())))) == sorted(expected)
    bits = np.random.PCG64(0)
    seen = Counter(tuple(sampler.draw(bits)) for _ in range(200 * len(expected)))
    assert set(seen) == expected
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


def test_acceptance_rate_is_near_p_accept():
    block, arm = design((70, 30), (50, 50), (40, 60))
    sampler, bits = Sampler(block, arm, criterion_for(block, arm, 5, 0.001)), np.random.PCG64(0)
    tries = [sampler.search(bits)[1] for _ in range(500)]
    assert 1 / np.mean(tries) == pytest.approx(0.001, rel=0.15)  # 3.4 standard errors


def test_unreachable_threshold_is_an_error_that_counts_the_tries():
    # Three of ten units have x = 1, so five treated units can never hold half of them.
    block, arm, x = np.zeros(10, int), np.arange(10) % 2, (np.arange(10) < 3).astype(float)
    sampler = Sampler(block, arm, balance_criterion(x[:, None], block, arm, None, 0.001))
    with pytest.raises(DataError, match=r"in 12,600 tries.*Raise p_accept"):
        sampler.draw(np.random.PCG64(0))


def test_loadings_need_not_be_centred():
    block, arm = design((1, 3), (3, 2))
    criterion = Criterion(np.arange(9.0)[:, None] / 10, threshold=3.0)
    sampler, bits = Sampler(block, arm, criterion), np.random.PCG64(0)
    assert {tuple(sampler.draw(bits)) for _ in range(500)} == brute_force(block, arm, criterion)


def test_a_design_with_one_assignment_and_one_with_too_many_to_count():
    sampler = Sampler(np.array([0, 0, 1]), np.array([1, 1, 0]))
    assert sampler.n_assignments == 1
    assert list(sampler.draw(np.random.PCG64(0))) == [1, 1, 0]
    assert [batch.tolist() for batch in sampler.enumerate()] == [[[1, 1, 0]]]
    assert Sampler(*design((1000, 1000))).n_assignments == math.inf
