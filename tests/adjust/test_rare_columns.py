"""A column that an arm says almost nothing about is not fitted in it."""

import numpy as np
import pytest
from experiments import simulated
from pytest import approx
from reference_data import experiment

import blockreg as br

FITS = [{}, {"penalty": "min"}, *({"method": m} for m in ("ols", "ridge", "enet", "post_lasso"))]


def periodontal(formula):
    data = experiment("opt").dropna(subset="V5_PD_avg")
    return br.ate(formula, data, treat="Group", control="C", block="Clinic")


@pytest.mark.parametrize("options", FITS)
def test_a_dummy_of_two_women_changes_little(options):
    plain = periodontal("V5_PD_avg ~ BL_PD_avg").fit(**options)
    res = periodontal("V5_PD_avg ~ BL_PD_avg + Drug_Add").fit(**options)
    assert abs(res.params.iloc[0] - plain.params.iloc[0]) < plain.bse.iloc[0] / 4
    assert res.bse.iloc[0] == approx(plain.bse.iloc[0], rel=0.05)
    assert res.coef.loc["Drug_Add[T.Yes]", "C"] == 0
    assert "barely vary: Drug_Add[T.Yes]" in str(res.summary())


@pytest.mark.parametrize("method", ["lasso", "ols"])
def test_the_published_method_warns(method):
    with pytest.warns(br.BlockRegWarning, match="barely vary"):
        periodontal("V5_PD_avg ~ BL_PD_avg + Drug_Add").fit(method, as_published=True)


@pytest.mark.parametrize("rare", ["a", "c"])
def test_least_squares_cannot_build_a_rare_dummy_from_common_ones(rare):
    data = simulated([(60, 60)] * 3)
    data["y"] += 10 * data["block"]
    data["kind"] = np.where(data["x1"] > 0, "b", "c" if rare == "a" else "a")
    data.loc[data.query("z == 1 and block == 2").index[:2], "kind"] = rare
    res = br.ate("y ~ x0 + x3 + kind", data, treat="z", block="block").fit("ols")
    assert res.coef.abs().to_numpy().max() < 10


@pytest.mark.parametrize("options", FITS)
def test_twin_dummies_that_differ_only_in_the_other_arm(options):
    data = simulated([(80, 80)] * 3)
    data["y"] += 10 * data["block"]
    data["a"] = data["b"] = (data["x1"] > 1).astype(float)
    data.loc[data.query("z == 1 and block == 2 and a == 0").index[0], "b"] = 1
    res = br.ate("y ~ x0 + x3 + a + b", data, treat="z", block="block").fit(**options)
    assert res.coef.abs().to_numpy().max() < 10


@pytest.mark.parametrize("block", range(5))
def test_a_column_that_varies_in_any_one_block_is_fitted(block):
    data = simulated([(40, 40)] * 5)
    data["local"] = data["x1"] * (data["block"] == block)
    data["y"] += 20 * data["local"]
    res = br.ate("y ~ x0 + local", data, treat="z", block="block").fit()
    assert (res.coef.loc["local"] > 0).all()
