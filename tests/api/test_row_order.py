"""Sorting a frame by its outcome leaves a test its size."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.neighbors import KNeighborsRegressor

import blockreg as br

N_UNITS, N_SAMPLES = 200, 150


def samples():
    """Frames without an effect, whose covariates tie often, sorted by the outcome."""
    rng = np.random.default_rng(0)
    for _ in range(N_SAMPLES):
        x, w = rng.integers(2, size=N_UNITS), rng.integers(4, size=N_UNITS)
        columns = {"x": x, "w": w, "y": x + rng.normal(size=N_UNITS)}
        yield pd.DataFrame(columns | {"z": rng.random(N_UNITS) < 0.3}).sort_values("y")


def matched(formula, **options):
    def pvalue(data):
        sets = br.full_match(formula, data, **options)
        return br.ate("y ~ 1", data, treat="z", block=sets).fit().pvalues.item()

    return pvalue


def fitted(method, **options):
    return lambda data: br.ate("y ~ x + w", data, treat="z").fit(method, **options).pvalues.item()


def redrawn(data):
    return br.ate("y ~ 1", data, treat="z").fit().randomization_test(reps=39).pvalue


@pytest.mark.parametrize(
    "pvalue",
    [
        pytest.param(matched("z ~ x"), id="full matching"),
        pytest.param(matched("z ~ x + w", max_controls=5), id="capped"),
        pytest.param(fitted("lasso", folds=3), id="folds"),
        pytest.param(fitted(KNeighborsRegressor(1), folds=2), id="tied neighbours"),
        pytest.param(redrawn, id="redraws"),
    ],
)
@pytest.mark.filterwarnings("ignore::blockreg.BlockRegWarning")
def test_a_true_null_is_rejected_at_most_at_the_level(pvalue):
    rejected = sum(pvalue(data) <= 0.05 for data in samples())
    assert rejected <= stats.binom.ppf(0.999, N_SAMPLES, 0.05)


@pytest.mark.parametrize("n_kinds", [2, 100])
def test_blocks_learn_nothing_from_the_order_of_identical_units(n_kinds):
    n = 400
    data = pd.DataFrame({"x": np.arange(n) % n_kinds, "turn": np.arange(n) // n_kinds})
    gaps = data.groupby(br.make_blocks(data, "x"))["turn"].agg(np.ptp)
    # Two of m turns, drawn at random, lie (m + 1) / 3 apart on average.
    assert abs(gaps.mean() - (n / n_kinds + 1) / 3) < 4 * gaps.std() / np.sqrt(len(gaps) / 2)
