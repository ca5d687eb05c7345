"""The paper's two data sets, against its authors' R code and a literal reading of the default."""

import numpy as np
import pytest
import reference_data
from pytest import approx

import blockreg as br

pytestmark = pytest.mark.parametrize("name", ["ok", "fish"])


def model(name, covariates=None, **design):
    data, everything = reference_data.frame(name)
    columns = data[covariates or everything]
    return br.BlockReg(data["y"], columns, treat=data["treat"], block=data["block"], **design)


def fit_and_check(name, case, **options):
    folds = reference_data.frame(name)[0]["fold"]
    res = model(name, case.get("covariates")).fit(**case["fit"], folds=folds, **options)
    closed_form = case["fit"]["method"] in ("ols", "unadjusted")
    tolerance = 1e-8 if closed_form else 0.01 * res.bse.iloc[0]
    assert res.params.iloc[0] == approx(case["estimate"], abs=tolerance), case["fit"]
    if "se" in case:
        assert res.bse.iloc[0] == approx(case["se"], abs=tolerance), case["fit"]
    return res


@pytest.mark.filterwarnings("ignore:as_published=True fits covariates")  # Ridge fits every column.
def test_published_fits(name):
    for case in reference_data.expected("published")[name]["fits"]:
        res = fit_and_check(name, case, as_published=True)
        # At the top of its path glmnet leaves round-off on the column that is about to enter, and
        # the reference counts it. The exact solution, and ours, is zero there.
        crumbs = {"gpapreviousyear"} if name == "ok" and "unpenalized" in case["fit"] else set()
        assert len(res.selected) == case["n_selected"] - len(crumbs), case["fit"]
        if "selected" in case:
            assert set(res.selected) == set(case["selected"]) - crumbs
        if "penalty" in case:
            assert res.penalty.tolist() == approx(case["penalty"], rel=1e-8)
        assert not res.use_t


def test_default_fits(name):
    for case in reference_data.expected("default")[name]["fits"]:
        res = fit_and_check(name, case)
        if "df" in case:
            assert res.df_resid == approx(case["df"], rel=1e-6)


@pytest.mark.parametrize("form", ["published", "default"])
def test_what_if_rerandomized(name, form):
    case = reference_data.expected(form)[name]["rerandomized"]
    design = model(name, case["balance"], balance=case["balance"], p_accept=case["p_accept"])
    with pytest.warns(br.BlockRegWarning, match="fails the balance criterion"):
        res = design.fit("unadjusted", as_published=form == "published")
    row = res.compare().loc["rerandomized"]
    assert row["std_err"] == approx(case["se"], abs=1e-8)
    assert np.isnan(row[["conf_low", "conf_high", "length_ratio"]]).all()
    assert not res.rerandomization.accepted
    assert res.bse.iloc[0] == model(name).fit("unadjusted").bse.iloc[0]
    for field in {"r_squared", "distance", "threshold"} & set(case):
        assert getattr(res.rerandomization, field) == approx(case[field], abs=1e-8)


def test_unadjusted_interval_in_the_paper(name):
    printed = {"ok": [-0.099, 0.163], "fish": [-0.052, 0.330]}[name]
    interval = model(name).fit("unadjusted", as_published=True).conf_int()
    assert interval.iloc[0].round(3).tolist() == printed
