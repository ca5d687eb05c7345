"""Agreement with estimatr and glmnet; estimatr/generate.R wrote the stored outputs."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import blockreg as br

FOLDER = Path(__file__).parent / "estimatr"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
COLUMNS = {"estimate": "estimate", "se": "std_err", "df": "df", "p": "p_value"}
COLUMNS |= {"low": "conf_low", "high": "conf_high"}


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


@pytest.mark.parametrize(
    ("case", "data", "design", "figures"),
    [
        ("complete", "complete", {}, COLUMNS),
        ("pairs", "pairs", {"block": "block"}, COLUMNS),
        # With blocks estimatr takes n - 2M degrees of freedom, not Satterthwaite's.
        ("blocked", "blocked", {"block": "block"}, ["estimate", "se"]),
        ("clustered", "clustered", {"cluster": "cluster"}, ["estimate"]),
        ("compliers", "complete", {"received": "took"}, ["estimate"]),
        ("blocked_compliers", "blocked", {"block": "block", "received": "took"}, ["estimate"]),
    ],
)
def test_unadjusted_matches_estimatr(case, data, design, figures):
    row = br.ate("y ~ 1", read(data), treat="z", **design).fit().tidy().iloc[0]
    for figure in figures:
        assert row[COLUMNS[figure]] == approx(EXPECTED[case][figure], rel=1e-8), figure


def test_several_arms_match_a_weighted_regression():
    res = br.ate("y ~ 1", read("arms"), treat="z", block="block", control=0).fit()
    assert res.params.tolist() == approx(list(EXPECTED["arms"].values()), rel=1e-10)


@pytest.mark.parametrize("rule", ["1se", "min"])
def test_lasso_matches_glmnet(rule):
    data, expected = read("wide"), EXPECTED[f"lasso_{rule}"]
    model = br.ate("y ~ . - took - fold", data, treat="z", block="block")
    res = model.fit(penalty=rule, folds=data["fold"], as_published=True)
    assert res.penalty.tolist() == approx(expected["penalty"], rel=1e-8)
    assert res.coef["total"].tolist() == approx(expected["coef"], abs=1e-5)
    assert res.params["z"] == approx(expected["estimate"], abs=1e-6)
    assert res.selected


def test_star():
    star = br.datasets.load_star().dropna(subset="math")
    res = br.ate("math ~ 1", star, treat="small", block="school").fit()
    assert (res.params["small"], res.bse["small"]) == approx((9.2155809341, 1.2509446437), abs=1e-8)
    assert res.nobs == 5871


def test_maize():
    res = br.ate("height ~ 1", br.datasets.load_maize(), treat="crossed", block="pair").fit()
    assert res.tidy().loc[0, ["estimate", "std_err", "df"]].tolist() == approx(
        [2.6166666667, 1.2181945723, 14], abs=1e-8
    )
