"""The results object: statsmodels' names and types, and figures that agree with each other."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from experiments import simulated
from pytest import approx
from scipy import stats

import blockreg as br

FORMULA = "y ~ x0*x1 + x2 + I(x3**2) + x3"


@pytest.fixture(scope="module")
def res():
    return br.ate(FORMULA, simulated(), treat="z", block="block").fit()


def test_statsmodels_names_follow_the_t_distribution(res):
    for series in (res.params, res.bse, res.tvalues, res.pvalues):
        assert isinstance(series, pd.Series) and list(series.index) == ["z"]
    law = stats.t(res.df_resid, res.params["z"], res.bse["z"])
    assert res.conf_int(0.1).loc["z"].tolist() == approx(law.interval(0.9))
    assert res.pvalues["z"] == approx(2 * min(law.cdf(0), law.sf(0)))
    assert res.cov_params().loc["z", "z"] == approx(res.bse["z"] ** 2)
    assert (res.nobs, res.use_t) == (len(simulated()), True)


def test_t_test_and_wald_test_take_a_null_value(res):
    statistic = (res.params["z"] - 0.5) / res.bse["z"]
    pvalue = 2 * stats.t.sf(abs(statistic), res.df_resid)
    for stated in ("z = 0.5", "2 * z = 1", ([[1]], [0.5])):
        test = res.t_test(stated)
        assert (np.ravel(test.tvalue)[0], np.ravel(test.pvalue)[0]) == approx((statistic, pvalue))
        assert float(res.wald_test(stated).pvalue) == approx(pvalue)
    assert res.t_test("z = 0").conf_int()[0] == approx(res.conf_int().loc["z"])


def test_coefficients_rebuild_the_estimate(res):
    data, total = simulated(), res.coef["total"]
    assert total.tolist() == approx(res.coef.iloc[:, :2].sum(axis=1).tolist())
    assert res.selected == list(total.index[total != 0])
    assert {"x0", "x3"} <= set(res.selected)
    adjusted = data.assign(y=data["y"] - res.model.exog @ total.to_numpy())
    plain = br.ate("y ~ 1", adjusted, treat="z", block="block").fit()
    assert plain.params["z"] == approx(res.params["z"])
    assert plain.resid.tolist() == approx(res.resid.tolist())


def test_the_penalties_and_seed_repeat_the_estimate(res):
    assert res.model.fit(penalty=res.penalty).params["z"] == approx(res.params["z"], rel=1e-6)
    unseeded = res.model.fit(rng=None)
    assert res.model.fit(rng=unseeded.seed).tidy().equals(unseeded.tidy())
    assert res.model.fit(rng=1).bse["z"] != res.bse["z"]
    assert list(res.model.fit(pooled=True).penalty.index) == ["pooled"]


def test_compare(res):
    table, plain = res.compare(0.1), res.model.fit("unadjusted")
    assert list(table.index) == ["unadjusted", "adjusted"]
    assert list(plain.compare().index) == ["unadjusted"]
    lengths = [fit.conf_int(0.1).loc["z"].diff()[1] for fit in (plain, res)]
    assert table["estimate"].tolist() == approx([plain.params["z"], res.params["z"]])
    assert table["variance_ratio"].tolist() == approx([1, (res.bse["z"] / plain.bse["z"]) ** 2])
    assert table["length_ratio"].tolist() == approx([1, lengths[1] / lengths[0]])


def test_arrays_give_the_formulas_numbers(res):
    data = simulated()
    arrays = br.BlockReg(
        data["y"].to_numpy(), res.model.exog, treat=data["z"].tolist(), block=data["block"].tolist()
    )
    assert arrays.fit().tidy().iloc[0, 1:].tolist() == approx(res.tidy().iloc[0, 1:].tolist())


def test_changing_a_returned_table_leaves_the_result_alone(res):
    before = res.tidy()
    for table in (res.params, res.bse, res.cov_params(), res.conf_int(), res.coef):
        table.iloc[0] = 99.0
    assert res.tidy().equals(before)
    assert res.coef.iloc[0, 0] != 99


def test_copies_and_pickles(res):
    for twin in (copy.deepcopy(res), pickle.loads(pickle.dumps(res))):
        assert str(twin.summary()) == str(res.summary())
        assert twin.model.fit().tidy().equals(res.tidy())


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


def test_importing_loads_no_heavy_library():
    loaded = run("-c", "import sys, blockreg; print(*sys.modules)").stdout.split()
    assert not {"numba", "matplotlib", "sklearn", "statsmodels", "stargazer"} & set(loaded)


def test_the_command_line_analyses_star():
    done = run("-m", "blockreg")
    assert "5,871" in done.stdout and "9.216" in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80
    assert not done.stderr
