"""Bad arguments and unusable designs end in an error that names the cause, never in a NaN."""

import numpy as np
import pytest
from experiments import simulated
from pytest import approx
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import SVC

import blockreg as br

METHODS = ["unadjusted", "ols", "lasso", "post_lasso", "ridge", "enet"]


def model(data=None, formula="y ~ x0 + x1 + x2 + x3", **design):
    return br.ate(
        formula, simulated() if data is None else data, treat="z", block="block", **design
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "laso"}, ValueError, "Did you mean 'lasso'"),
        ({"method": LinearRegression}, TypeError, r"write LinearRegression\(\)"),
        ({"method": 3}, TypeError, "scikit-learn regressor"),
        ({"penalty": "best"}, ValueError, "penalty must be"),
        ({"penalty": -1}, ValueError, "penalty must be"),
        ({"penalty": np.nan}, ValueError, "penalty must be"),
        ({"penalty": (1, 2, 3)}, ValueError, "penalty must be"),
        ({"penalty": (1, 2), "pooled": True}, ValueError, "one penalty"),
        ({"folds": 2}, ValueError, "at least 3"),
        ({"folds": 4.5}, ValueError, "whole number"),
        ({"folds": [0, 1, 2]}, br.DataError, "folds"),
        ({"folds": simulated()["z"]}, br.DataError, "over at least 3 folds"),
        ({"l1_ratio": 0.5}, ValueError, "method='enet' only"),
        ({"method": "enet", "l1_ratio": 2}, ValueError, "from 0 to 1"),
        ({"unpenalized": "x9"}, br.DataError, "'x9'"),
        ({"pooled": "yes"}, TypeError, "True or False"),
        ({"pooled": True, "as_published": True}, ValueError, "not in the paper"),
        ({"rng": -1}, ValueError, "rng must be"),
        ({"rng": 0.5}, ValueError, "rng must be"),
        ({"method": LinearRegression(), "pooled": True}, ValueError, "pooled=True"),
        ({"method": LinearRegression(), "penalty": "min"}, ValueError, "penalty="),
        ({"method": LinearRegression(), "unpenalized": "x0"}, ValueError, "unpenalized="),
        ({"method": LinearRegression(), "as_published": True}, ValueError, "as_published"),
        ({"method": LogisticRegression()}, br.DataError, "0 or 1"),
        ({"method": SVC()}, ValueError, "predict_proba"),
    ],
)
def test_bad_fit_arguments(options, error, message):
    with pytest.raises(error, match=message):
        model().fit(**options)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"balance": "x0"}, "give both"),
        ({"p_accept": 0.01}, "give both"),
        ({"balance": "x0", "p_accept": 0}, "between 0 and 1"),
        ({"balance": "x0", "p_accept": 5}, "between 0 and 1"),
    ],
)
def test_rerandomization_is_never_guessed(design, message):
    with pytest.raises(ValueError, match=message):
        model(**design)


@pytest.mark.parametrize("alpha", [0, 1, 95, "5%", np.nan])
def test_bad_levels(alpha):
    res = model().fit("unadjusted")
    for method in (res.conf_int, res.compare, res.tidy):
        with pytest.raises(ValueError, match="alpha must lie"):
            method(alpha)


def test_unsupported_combinations_are_refused_by_name():
    arms = simulated([(4, 4, 4)] * 3).assign(took=lambda d: (d["z"] > 0).astype(int))
    with pytest.raises(br.DataError, match="received= does not combine with several arms"):
        model(arms, control=0, received="took")
    with pytest.raises(br.DataError, match="balance= does not combine with several arms"):
        model(arms, control=0, balance="x0", p_accept=0.1)
    two = simulated().assign(took=lambda d: d["z"], unit=lambda d: d.index)
    for design, name in [
        (model(arms, control=0), "several arms"),
        (model(two, received="took"), "received="),
        (model(two, cluster="unit"), "cluster="),
    ]:
        with pytest.raises(br.DataError, match=f"does not combine with {name}"):
            design.fit(as_published=True)


def test_a_single_fine_block_has_no_variance():
    with pytest.raises(br.DataError, match="no variance can be estimated"):
        model(simulated([(9, 1)])).fit()


def test_an_outcome_without_error_is_refused():
    data = simulated()
    with pytest.raises(br.DataError, match="standard error of zero"):
        model(data.assign(y=0.1 * data["block"] + 0.3 * data["z"])).fit()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ols"},
        {"method": "ols", "pooled": True},
        {"penalty": 0},
        {"unpenalized": [f"x{j}" for j in range(20)]},
    ],
)
def test_too_many_unpenalised_columns_point_to_the_lasso(options):
    with pytest.raises(br.DataError, match="Lasso"):
        model(simulated([(1, 1)] * 12, p=30), "y ~ .").fit(**options)


def test_too_few_folds_fall_back_on_the_unadjusted_estimate():
    design = model(simulated([(1, 1)] * 2))
    with pytest.warns(br.BlockRegWarning, match="too few units or blocks"):
        res = design.fit()
    assert res.method == "unadjusted"
    assert res.tidy().equals(design.fit("unadjusted").tidy())


def test_a_covariate_that_gives_the_outcome_away_is_pointed_out():
    data = simulated().assign(y=lambda d: 2 * d["x0"] + d["z"])
    with pytest.warns(br.BlockRegWarning, match="predict the outcome exactly"):
        res = model(data).fit("ols", pooled=True)
    assert res.params["z"] == approx(1)


@pytest.mark.filterwarnings("ignore::blockreg.BlockRegWarning")
@pytest.mark.parametrize("seed", range(60))
def test_tiny_awkward_designs_give_numbers_or_a_data_error(seed):
    rng = np.random.default_rng(seed)
    counts = rng.choice([1, 1, 1, 2, 3, 7], size=(rng.integers(1, 7), rng.choice([2, 2, 3])))
    data = simulated(counts.tolist(), p=rng.choice([1, 3, 40]), seed=seed)
    data["rare"] = data.index == 0
    if seed % 3 == 0:
        data["y"] = data["y"] > data["y"].quantile(0.8)
    fits = [{"method": m, "pooled": pooled} for m in METHODS for pooled in (False, True)]
    for options in [*fits, {"penalty": "min", "pooled": True}, {"method": LinearRegression()}]:
        try:
            res = model(data, "y ~ .", control=0).fit(**options)
        except br.DataError:
            continue
        assert np.isfinite(res.tidy()[["estimate", "std_err", "conf_low", "df"]]).all(axis=None)
        assert res.pvalues.between(0, 1).all()
        assert "nan" not in str(res.summary()).lower()
