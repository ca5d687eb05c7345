"""Populations from arrays, from a fitted result and from the paper's generators."""

import numpy as np
import pandas as pd
import pytest
import reference_data

import blockreg as br

Y = np.sqrt(np.arange(12.0))
PAIRS = np.arange(12) // 2
SCENARIOS = ["no_block"] + [
    f"{layout}_{shares}"
    for layout in ("large", "small", "hybrid", "triplet")
    for shares in ("equal", "unequal")
]


def counts(population):
    return population.units.groupby("block")["treat"].agg(["size", "sum"])


def test_a_population_keeps_its_own_copy_of_the_arrays():
    y0, y1, x = Y.copy(), Y + 1, np.cos(np.arange(24.0)).reshape(12, 2)
    population = br.Population(y0, y1, x)
    units, exog = population.units, population.exog
    y0[:], y1[:], x[:] = 0, 0, 0
    assert population.units.equals(units) and population.exog.equals(exog)
    assert units["y0"].tolist() == Y.tolist() and exog.iloc[0, 0] == 1
    assert population.effect == pytest.approx(1)


def test_prob_is_met_overall_and_every_block_keeps_both_arms():
    y = np.sqrt(np.arange(100.0))
    treated = counts(br.Population(y, y, block=np.arange(100) // 5, prob=0.3))["sum"]
    assert set(treated) == {1, 2} and treated.sum() == 30
    assert set(counts(br.Population(y, y, block=np.arange(100) // 5, prob=0.01))["sum"]) == {1}


def test_columns_that_name_the_design_are_no_covariates():
    frame = pd.DataFrame({"site": list("ba") * 6, "z": [1, 1, 0, 1] + [0] * 8, "age": np.cos(Y)})
    population = br.Population(Y, Y, frame, block="site", treat="z")
    assert list(population.exog) == ["age"]
    assert counts(population).to_numpy().tolist() == [[6, 1], [6, 2]]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y1": Y[1:]}, br.DataError, "y1"),
        ({"y1": np.r_[np.nan, Y[1:]]}, br.DataError, "y1 is missing in 1 of 12"),
        ({"y0": np.r_[np.inf, Y[1:]]}, br.DataError, "y0"),
        ({"y0": pd.Series(Y), "y1": pd.Series(Y)[::-1]}, br.DataError, "index"),
        ({"block": [None, *PAIRS[1:]]}, br.DataError, "block is missing"),
        ({"block": [9, *PAIRS[1:]]}, br.DataError, "only one unit"),
        ({"block": PAIRS, "treat": PAIRS % 2}, br.DataError, "single arm"),
        ({"block": PAIRS, "cluster": np.arange(12) // 3}, br.DataError, "cluster"),
        ({"cluster": PAIRS, "treat": np.arange(12) % 2}, br.DataError, "cluster"),
        ({"treat": np.arange(12) % 3}, br.DataError, "treat"),
        ({"prob": 1}, ValueError, "prob must be"),
        ({"prob": 0.5, "treat": np.arange(12) % 2}, ValueError, "one of them"),
    ],
)
def test_unusable_populations_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        br.Population(**{"y0": Y, "y1": Y} | arguments)


@pytest.fixture(scope="module")
def experiment():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 3)), columns=list("abc"), index=np.arange(80) * 3)
    data = data.assign(site=np.arange(80) // 20, z=(np.arange(80) % 4 == 0).astype(int))
    centred = data["a"] - data.groupby("site")["a"].transform("mean")
    truth = pd.DataFrame({"y0": 3 * centred, "y1": 2 - centred})
    y = truth["y1"].where(data["z"] == 1, truth["y0"]) + rng.normal(size=80) / 100
    return data.assign(y=y), truth


def test_a_constant_effect_is_imputed_on_the_rows_that_were_analysed(experiment):
    data = experiment[0].assign(y=lambda frame: frame["y"].mask(frame.index == 3))
    with pytest.warns(br.BlockRegWarning):
        res = br.ate("y ~ a + b", data, treat="z", block="site").fit("ols")
    units, kept = br.Population.from_result(res, impute="constant").units, data.dropna()
    assert units.index.equals(kept.index) and (units["treat"] == kept["z"]).all()
    assert (units["y1"].where(kept["z"] == 1, units["y0"]) == kept["y"]).all()
    np.testing.assert_allclose(units["y1"] - units["y0"], res.params.item())


def test_the_lasso_recovers_linear_potential_outcomes(experiment):
    data, truth = experiment
    res = br.ate("y ~ a + b + c", data, treat="z", block="site").fit("unadjusted")
    population = br.Population.from_result(res, penalty="min")
    units = population.units
    assert (units["y1"].where(data["z"] == 1, units["y0"]) == data["y"]).all()
    np.testing.assert_allclose(units[["y0", "y1"]], truth, atol=0.05)
    with pytest.warns(br.BlockRegWarning, match="overstates the power"):
        br.simulate(population, "unadjusted", reps=5).power([1])


@pytest.mark.parametrize(("name", "penalty"), [("ok", "min"), ("fish", "1se")])
def test_the_imputation_is_the_papers_but_for_its_folds(name, penalty):
    data, covariates = reference_data.frame(name)
    res = br.BlockReg(data["y"], data[covariates], treat=data["treat"], block=data["block"])
    units = br.Population.from_result(res.fit("unadjusted"), penalty=penalty).units
    for arm, outcome in enumerate(["y0", "y1"]):
        gap = (units[outcome] - data[outcome])[data["treat"] != arm]
        assert np.sqrt(np.mean(gap**2)) < 0.1 * data["y"].std()


def test_results_that_give_no_population_are_refused(experiment):
    data = experiment[0].assign(arm=np.arange(80) % 3)
    plain = br.ate("y ~ 1", data, treat="z")
    with pytest.raises(TypeError, match="fit"):
        br.Population.from_result(plain)
    with pytest.raises(br.DataError, match="impute='constant'"):
        br.Population.from_result(plain.fit())
    with pytest.raises(ValueError, match="impute must be"):
        br.Population.from_result(plain.fit(), impute="mean")
    with pytest.raises(br.DataError, match="two arms"):
        br.Population.from_result(br.ate("y ~ a", data, treat="arm", control=0).fit("ols"))


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_scenarios_have_the_papers_blocks(scenario):
    with np.load(reference_data.path("populations.npz")) as stored:
        treated = pd.Series(stored[f"{scenario}/n_treated"]).groupby(stored[f"{scenario}/block"])
    found = counts(br.Population.from_paper(scenario, n_covariates=2))
    assert found.to_numpy().tolist() == treated.agg(["size", "first"]).to_numpy().tolist()


@pytest.mark.parametrize("n", [31, 59, 101])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_scenarios_take_any_number_of_units(scenario, n):
    found = counts(br.Population.from_paper(scenario, n=n, n_covariates=2))
    assert found["size"].sum() == n
    assert ((found["sum"] > 0) & (found["sum"] < found["size"])).all()


def test_the_sparse_setting_follows_the_papers_equation():
    population = br.Population.from_paper("large_equal", n=6000, n_covariates=14)
    units, x = population.units, population.exog
    lags = np.abs(np.subtract.outer(np.arange(14), np.arange(14)))
    np.testing.assert_allclose(x.cov(), 0.6**lags, atol=0.07)
    opposite = x - 2 * (x - x.groupby(units["block"]).transform("mean"))
    for outcome, power in (("y0", 1), ("y1", 3)):
        y = units[outcome] - ((units["block"] + 1) / 2) ** power
        slopes = np.linalg.lstsq(opposite, y, rcond=None)[0]
        noise = y - opposite @ slopes
        assert (abs(slopes[:10] - 0.5) < 0.6).all() and (abs(slopes[10:]) < 0.15).all()
        assert abs(noise.groupby(units["block"]).mean()).max() < 0.1
        assert (y - noise).var() / noise.var() == pytest.approx(5, rel=0.1)


def test_only_the_block_specific_setting_has_slopes_that_differ_by_block():
    def gap(setting):
        population = br.Population.from_paper(
            "large_equal", setting=setting, n=6000, n_covariates=10
        )
        x, y = population.exog.assign(one=1).to_numpy(), population.units["y0"].to_numpy()
        fits = [np.linalg.lstsq(x[r], y[r], rcond=None)[0] for r in np.split(np.arange(6000), 2)]
        return np.abs(fits[0] - fits[1])[:10].mean()

    assert gap("sparse") < 0.1 < 0.2 < gap("block_specific")


@pytest.mark.parametrize(("setting", "relevant"), [("dense", 40), ("correlated", 200)])
def test_dense_settings_have_small_slopes_and_no_effect(setting, relevant):
    population = br.Population.from_paper("no_block", setting=setting, n=3000, n_covariates=220)
    units, x = population.units, population.exog
    assert units["y0"].equals(units["y1"])
    slopes = np.linalg.lstsq(x.assign(one=1), units["y0"], rcond=None)[0][:-1]
    assert 0.04 < slopes[:relevant].std() < 0.08 and slopes[relevant:].std() < 0.015
    if setting == "correlated":
        expected = np.kron(np.eye(2), np.full((3, 3), 1.0)) + 0.1 * np.eye(6)
        np.testing.assert_allclose(x.iloc[:, 192:198].cov(), expected, atol=0.12)
        np.testing.assert_allclose(x.iloc[:, 197:201].corr(), np.eye(4), atol=0.08)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "pairs"}, "scenario must be one of"),
        ({"setting": "linear"}, "setting must be one of"),
        ({"n": 10}, "at least 20"),
        ({"n_covariates": 3, "n_relevant": 4}, "cannot exceed"),
    ],
)
def test_bad_settings_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        br.Population.from_paper(**{"scenario": "small_equal"} | arguments)
