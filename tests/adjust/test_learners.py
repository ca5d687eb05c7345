"""Cross-fitted adjustment by scikit-learn estimators."""

import numpy as np
import pytest
from experiments import assignments, simulated
from pytest import approx
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import (
    GammaRegressor,
    LassoCV,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
)
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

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


def test_a_model_of_counts_is_exactly_unbiased_too():
    block, arms = assignments([(1, 1), (1, 1), (2, 1), (1, 2)])
    x, y0, y1 = population(len(block))
    mean = mean_estimate(PoissonRegressor(), x, y0, y1, block, arms, folds=2)
    assert y0.min() < 0  # So some folds learn from the outcome itself, and some from a shift.
    assert mean == approx(np.mean(y1 - y0), abs=1e-12)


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


@pytest.fixture(scope="module")
def visits():
    data = simulated([(100, 100)] * 2)
    return data.assign(y=1 + np.random.default_rng(1).poisson(np.exp(2 + data["x0"] / 2)))


@pytest.mark.parametrize(
    "learner",
    [
        PoissonRegressor(alpha=0),
        GammaRegressor(alpha=0),
        make_pipeline(StandardScaler(), HistGradientBoostingRegressor("poisson", max_iter=20)),
        GridSearchCV(PoissonRegressor(), {"alpha": [0, 1]}, cv=2),
        TransformedTargetRegressor(func=np.log, inverse_func=np.exp),
    ],
)
@pytest.mark.filterwarnings("error")
def test_models_of_positive_outcomes_adjust_them(visits, learner):
    # The covariate explains 70% of the variance.
    assert fit(visits, learner, folds=3).compare().loc["adjusted", "variance_ratio"] < 0.5


def test_a_model_of_counts_learns_from_the_counts_themselves():
    data, fold = simulated([(1, 1)] * 30), np.arange(60) // 2 % 3
    data["y"] = np.random.default_rng(1).poisson(np.exp(3 + data["x0"] / 2))
    x, adjusted = data[["x0", "x1", "x2", "x3"]], data["y"].astype(float)
    for held, arm in np.ndindex(3, 2):
        seen = (fold != held) & (data["z"] == arm)
        model = PoissonRegressor().fit(x[seen], data["y"][seen])
        adjusted[fold == held] -= model.predict(x[fold == held]) / 2
    expected = adjusted.groupby(data["z"]).mean().diff().iloc[1]
    assert fit(data, PoissonRegressor(), folds=fold).params.item() == approx(expected)


def test_a_model_of_counts_takes_clusters_and_a_hypothesised_effect(visits):
    data = visits.assign(unit=visits.groupby(["block", "z"]).cumcount() // 3)
    model = br.ate("y ~ x0", data, treat="z", block="block", cluster=["block", "z", "unit"])
    res = model.fit(PoissonRegressor(), folds=2)
    assert res.compare().loc["adjusted", "variance_ratio"] < 0.5
    assert res.randomization_test(reps=9, null=20).pvalue == approx(0.1)


def picking(columns, model):
    return make_pipeline(make_column_transformer(("passthrough", columns)), model)


@pytest.mark.parametrize(
    ("learner", "plain"),
    [
        (picking(["x0", "x3"], LinearRegression()), LinearRegression()),
        (picking(["x0", "x3"], PoissonRegressor()), PoissonRegressor()),
        (picking([0, 3], LinearRegression()), LinearRegression()),
        (make_pipeline(FunctionTransformer(lambda x: x[["x0", "x3"]]), LassoCV()), LassoCV()),
        (make_pipeline(FunctionTransformer(lambda x: x[:, [0, 3]]), LassoCV()), LassoCV()),
    ],
)
def test_a_pipeline_picks_columns_by_name_or_by_position(visits, learner, plain):
    expected = br.ate("y ~ x0 + x3", visits, treat="z", block="block").fit(plain, folds=2)
    found = fit(visits, learner, folds=2)
    assert [*found.params, *found.bse] == approx([*expected.params, *expected.bse], rel=1e-6)


def test_a_column_that_the_model_lacks_is_refused_with_those_it_has(visits):
    with pytest.raises(ValueError, match=r"the model's columns, 'x0', 'x1', 'x2', 'x3'"):
        fit(visits, picking(["age"], LinearRegression()))
    with pytest.raises(ValueError, match=r"^The 'alpha' parameter of PoissonRegressor"):
        fit(visits, PoissonRegressor(alpha=-1))


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        make_pipeline(StandardScaler(), LassoCV(cv=ShuffleSplit(2))),
        GridSearchCV(
            make_pipeline(LassoCV()), {"lassocv": [RandomForestRegressor(2)]}, cv=ShuffleSplit(1)
        ),
    ],
)
def test_the_seed_reaches_nested_splitters_and_grids(learner):
    before = repr(learner)
    first, second = (fit(simulated(), learner, folds=2, rng=1).tidy() for _ in range(2))
    assert first.equals(second) and repr(learner) == before
