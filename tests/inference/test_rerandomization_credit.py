"""Adjusted intervals keep what rerandomization earned."""

import numpy as np
import pytest
from experiments import simulated
from pytest import approx
from scipy import stats

import blockreg as br

DESIGN = {"block": "block", "balance": "x0", "p_accept": 0.01}


@pytest.fixture(scope="module")
def data():
    data = simulated([(40, 40)])
    return data.assign(z=br.randomize(data, rng=1, **DESIGN).treat)


def test_a_lasso_that_selects_nothing_has_the_rerandomized_interval(data):
    table = br.ate("y ~ .", data, treat="z", **DESIGN).fit(penalty=1e6).compare()
    assert table.loc["adjusted"].to_numpy() == approx(table.loc["rerandomized"].to_numpy())
    assert table.loc["adjusted", "length_ratio"] < 0.8


def test_the_variance_is_that_of_li_and_ding(data):
    """Only x3 is fitted, by least squares, so the balanced x0 stays in the residuals."""
    options = {"penalty": 1e6, "unpenalized": "x3", "folds": np.arange(80) % 8}
    res = br.ate("y ~ x3", data, treat="z", **DESIGN).fit(**options)
    plain = br.ate("y ~ x3 + x0", data, treat="z").fit(**options)
    assert res.params.iloc[0] == approx(plain.params.iloc[0])
    columns = data.assign(r=plain.resid)[["r", "x0"]]
    r_squared = (columns - columns.groupby(data["z"]).transform("mean")).corr().iloc[0, 1] ** 2
    kept = stats.chi2.cdf(stats.chi2.ppf(0.01, 1), 3) / 0.01
    # The fit's own errors are held out, and its R^2 is adjusted, so the match is not exact.
    ratio = (res.bse.iloc[0] / plain.bse.iloc[0]) ** 2
    assert ratio == approx(1 - (1 - kept) * r_squared, abs=0.03)


def test_a_fit_that_absorbs_the_balanced_covariates_gains_nothing(data):
    res = br.ate("y ~ .", data, treat="z", **DESIGN).fit("ols", pooled=True)
    plain = br.ate("y ~ .", data, treat="z", block="block").fit("ols", pooled=True)
    assert res.conf_int().to_numpy() == approx(plain.conf_int().to_numpy())
