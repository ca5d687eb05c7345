"""Sampling weights, relative effects and the super-population variance."""

import numpy as np
import pytest
from experiments import MIXED, simulated
from pytest import approx
from reference_data import experiment

import blockreg as br

DESIGN = {"treat": "z", "block": "block"}


def test_weighted_clusters_as_weighted_least_squares():
    data = experiment("hyderabad").dropna(subset="spandana_1")
    res = br.ate("spandana_1 ~ 1", data, treat="treatment", cluster="areaid", weights="w1").fit()
    assert res.params.iloc[0] == approx(0.123260, abs=1e-6)
    assert res.bse.iloc[0] == approx(0.0212, rel=0.02)


@pytest.mark.parametrize("method", ["lasso", "stacked", "ols", "unadjusted"])
def test_the_scale_of_the_weights_changes_nothing(method):
    data, w = simulated(MIXED * 2), np.random.default_rng(0).uniform(1, 2, 200)

    def fitted(weights):
        frame = data if weights is None else data.assign(w=weights)
        model = br.ate("y ~ .", frame, weights=None if weights is None else "w", **DESIGN)
        return model.fit(method).tidy().iloc[0, 1:].tolist()

    assert fitted(7.0) == fitted(None)
    assert fitted(w[: len(data)] * 1e6) == approx(fitted(w[: len(data)]))


def test_a_whole_weight_repeats_a_row_of_its_cluster():
    data = simulated([(20, 20)] * 2).assign(c=range(80), w=np.arange(80) % 3 + 1)
    long, design = data.loc[data.index.repeat(data["w"])], {**DESIGN, "cluster": "c"}
    ours = br.ate("y ~ x0", data, weights="w", **design).fit("ols", pooled=True)
    other = br.ate("y ~ x0", long, **design).fit("ols", pooled=True)
    assert ours.conf_int().to_numpy() == approx(other.conf_int().to_numpy())
    assert ours.randomization_test(20).statistic == approx(ours.tvalues.iloc[0])


@pytest.mark.parametrize(("value", "message"), [(-1, "negative"), (np.nan, "missing")])
def test_bad_weights(value, message):
    data = simulated().assign(w=1.0)
    data.loc[3, "w"] = value
    with pytest.raises(br.DataError, match=f"'w' is {message} in 1 of"):
        br.BlockReg(data["y"], treat=data["z"], weights=data["w"])


def test_super_population_errors_as_in_sreg():
    star = br.ate("math ~ 1", br.datasets.load_star(), treat="small", block="school")
    assert star.fit(superpopulation=True).bse.iloc[0] == approx(1.27032, rel=0.01)
    design = {"treat": "arm", "control": "placebo", "block": "class_level"}
    res = br.ate("gradesq34 ~ 1", experiment("iron"), **design).fit(superpopulation=True)
    assert res.params.tolist() == approx([0.40903, -0.05113], abs=1e-5)
    assert res.bse.tolist() == approx([0.20651, 0.20645], rel=0.01)


def test_the_super_population_adds_the_variance_between_blocks():
    model = br.ate("y ~ x0", simulated([(20, 10), (8, 12), (5, 5)]), **DESIGN)
    res, wider = model.fit("stacked"), model.fit("stacked", superpopulation=True)
    blocks = res.block_effects()
    added = blocks["weight"] @ (blocks["estimate"] - res.params.iloc[0]) ** 2 / 60
    assert wider.bse.iloc[0] ** 2 == approx(res.bse.iloc[0] ** 2 + added)


def test_relative_effects_by_the_delta_method_and_fieller():
    data = simulated([(30, 40)]).assign(y=lambda d: d["y"] + 10)
    res = br.ate("y ~ 1", data, treat="z").fit()
    found = res.relative().iloc[0]
    (low, high), (a, b) = data.groupby("z")["y"].mean(), data.groupby("z")["y"].sem()
    assert found["estimate"] == approx(high / low - 1)
    assert found["std_err"] == approx(np.hypot(b, a * high / low) / low)
    critical = (res.conf_int().iloc[0, 1] - res.params.iloc[0]) / res.bse.iloc[0]
    for ratio in 1 + found[["conf_low", "conf_high"]]:
        assert abs(high - ratio * low) / np.hypot(b, ratio * a) == approx(critical)


def test_no_share_of_a_mean_near_zero():
    data = simulated([(30, 40)]).assign(y=lambda d: d["y"] - d.loc[d["z"] == 0, "y"].mean())
    with pytest.raises(br.DataError, match="told from zero"):
        br.ate("y ~ 1", data, treat="z").fit().relative()
