"""Cross-fitted adjustment by scikit-learn estimators."""

import numpy as np
import pytest
from experiments import assignments, simulated
from pytest import approx
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import blockreg as br
from blockreg.adjust import folds


def fit(data, method, **options):
    return br.ate("y ~ x0 + x1 + x2 + x3", data, treat="z", block="block").fit(method, **options)


def population(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    y0 = np.exp(x[:, 0]) + rng.normal(size=n)
    return x, y0, y0 + 3 * x[:, 1] ** 2


def mean_estimate(method, x, y0, y1, block, arms, **options):
    models = (br.BlockReg(np.where(z, y1, y0), x, treat=z, block=block) for z in arms)
    return np.mean([model.fit(method, **options).params.iloc[0] for model in models])


def test_exactly_unbiased_with_whole_blocks():
    block, arms = assignments([(1, 1), (1, 1), (2, 1), (1, 2), (2, 2)])
    x, y0, y1 = population(len(block))
    mean = mean_estimate(KNeighborsRegressor(1), x, y0, y1, block, arms, folds=3)
    assert mean == approx(np.mean(y1 - y0), abs=1e-12)
    # A fit that sees its own units is biased here, so the test can tell.
    assert abs(mean_estimate("ols", x, y0, y1, block, arms) - np.mean(y1 - y0)) > 0.01


def test_exactly_unbiased_with_a_split_block(monkeypatch):
    """Given the random split, the assignments with the parts' counts are equally likely.

    Each of them is fitted with a shuffle that leads to the one split.
    """
    part, arms = assignments([(4, 2), (3, 2)])
    x, y0, y1 = population(len(part))
    estimates = []
    for z in arms:
        # Within each arm, the shuffle alternates between the two parts.
        turn = np.array([np.sum((z[:i] == z[i]) & (part[:i] == part[i])) for i in range(len(z))])
        monkeypatch.setattr(folds, "permutation", lambda _, n, t=turn: np.lexsort((part, t))[:n])
        res = br.BlockReg(np.where(z, y1, y0), x, treat=z).fit(KNeighborsRegressor(1), folds=2)
        assert (res._estimate.adjusted.folds == part).all()
        estimates.append(res.params.iloc[0])
    assert np.mean(estimates) == approx(np.mean(y1 - y0), abs=1e-12)


def test_the_users_estimator_is_untouched_and_the_seed_repeats_the_fit():
    forest = make_pipeline(StandardScaler(), RandomForestRegressor(3))
    first = fit(simulated(), forest, folds=3)
    assert not hasattr(forest[-1], "estimators_") and forest[-1].random_state is None
    assert fit(simulated(), forest, folds=3).tidy().equals(first.tidy())
    assert first.selected == [] and first.penalty.empty


@pytest.mark.parametrize("counts", [[(1, 1)] * 150, [(70, 30), (50, 50), (30, 70)]])
def test_a_large_mean_and_block_effects_leave_the_gain(counts):
    data = simulated(counts)
    levels = 1e6 + 100 * np.random.default_rng(1).normal(size=len(counts))[data["block"]]
    res = fit(data.assign(y=data["y"] + levels), LinearRegression())
    # The covariates explain 13 parts in 14 of the variance within blocks.
    assert res.compare().loc["adjusted", "variance_ratio"] < 2 / 14


def test_a_classifier_adjusts_a_binary_outcome():
    data = simulated([(100, 100)] * 2)
    res = fit(data.assign(y=data["y"] > 0), LogisticRegression())
    assert res.method == "LogisticRegression"
    assert res.compare().loc["adjusted", "variance_ratio"] < 0.5
