"""A study's numbers, against closed forms and against fits made by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import blockreg as br

COLUMNS = ["estimate", "std_err", "conf_low", "conf_high", "n_selected"]


def make_population(n=60, size=6, shift=0.0, **design):
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"), index=np.arange(n)[::-1] + 100)
    y0 = 5 + 2 * x["a"] - x["b"] + rng.normal(size=n)
    y1 = y0 + 1 + shift + 0.5 * x["c"]
    return br.Population(y0, y1, x, block=np.arange(n) // size, **design)


@pytest.fixture(scope="module")
def normal_study():
    """200 units with a constant effect of 0.4 and normal scores of variance one as outcomes."""
    y0 = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    y0 /= y0.std(ddof=1)
    return br.simulate(br.Population(y0, y0 + 0.4), "unadjusted", reps=2000, progress=False)


def t_test_power(effect, std_err=0.02**0.5, df=198):
    critical = stats.t.ppf(0.975, df)
    return stats.nct.sf(critical, df, effect / std_err) + stats.nct.sf(
        critical, df, -effect / std_err
    )


def test_statistics_match_the_t_test(normal_study):
    found, sd = normal_study.tidy().iloc[0], np.sqrt(1 / 100 + 1 / 100)
    expected = {
        "bias": 0,
        "sd": sd,
        "rmse": sd,
        "coverage": 0.95,
        "length": 2 * stats.t.ppf(0.975, 198) * sd,
        "power": t_test_power(0.4),
    }
    for name, value in expected.items():
        assert abs(found[name] - value) < 4 * found[f"{name}_se"], name
    assert found["failed"] == 0


def test_monte_carlo_errors_match_their_formulas(normal_study):
    found, rows, reps = normal_study.tidy().iloc[0], normal_study.replications, 2000
    expected = {
        "bias_se": found["sd"] / np.sqrt(reps),
        "sd_se": found["sd"] / np.sqrt(2 * reps),
        "rmse_se": found["sd"] / np.sqrt(2 * reps),
        "coverage_se": np.sqrt(found["coverage"] * (1 - found["coverage"]) / reps),
        "length_se": (rows["conf_high"] - rows["conf_low"]).sem(),
        "power_se": np.sqrt(found["power"] * (1 - found["power"]) / reps),
    }
    # 500 resamples give a standard error to about 3%.
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=0.13)


def test_statistics_summarise_the_replications(normal_study):
    rows, found = normal_study.replications, normal_study.tidy().iloc[0]
    expected = {
        "bias": rows["estimate"].mean() - 0.4,
        "sd": rows["estimate"].std(),
        "rmse": ((rows["estimate"] - 0.4) ** 2).mean() ** 0.5,
        "coverage": ((rows["conf_low"] < 0.4) & (rows["conf_high"] > 0.4)).mean(),
        "length": rows["conf_high"].mean() - rows["conf_low"].mean(),
        "power": (rows["conf_low"] * rows["conf_high"] > 0).mean(),
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected)


def test_power_curve_matches_the_t_test(normal_study):
    effects = np.array([-0.3, 0, 0.1, 0.25, 0.5])
    expected, found = t_test_power(effects), normal_study.power(effects).iloc[:, 0]
    assert (abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / 2000)).all()
    curve = normal_study.power().iloc[:, 0]
    assert curve.index[0] == 0 and curve.iloc[-1] > 0.98


@pytest.mark.parametrize("power", [0.5, 0.8])
def test_detectable_effect_has_the_power_asked_for(normal_study, power):
    effect = normal_study.detectable_effect(power).item()
    assert abs(t_test_power(effect) - power) < 4 * np.sqrt(power * (1 - power) / 2000)
    below, above = normal_study.power([effect - 1e-9, effect + 1e-9]).iloc[:, 0]
    assert below < power <= above


def test_blocked_and_rerandomized_spreads_match_neyman_and_morgan_rubin():
    population = make_population(n=300, size=30, prob=0.3)
    study = br.simulate(
        population, "unadjusted", balance=["a", "b"], p_accept=0.1, reps=600, progress=False
    )
    units = population.units.join(population.exog)
    within = units.groupby("block")[["y0", "y1", "a", "b"]].cov().groupby(level=1).mean()
    n1, n0, n = 90, 210, 300
    effects = within["y1"]["y1"] + within["y0"]["y0"] - 2 * within["y0"]["y1"]
    variance = within["y1"]["y1"] / n1 + within["y0"]["y0"] / n0 - effects / n
    k = ["a", "b"]
    covariances = within["y1"][k] / n1 + within["y0"][k] / n0
    explained = covariances @ np.linalg.solve(within.loc[k, k] * (1 / n1 + 1 / n0), covariances)
    kept = stats.chi2.cdf(stats.chi2.ppf(0.1, 2), 4) / 0.1
    expected = np.sqrt([variance, variance - (1 - kept) * explained])
    tidy = study.tidy()
    assert (abs(tidy["sd"] - expected) < 4 * tidy["sd_se"]).all()
    assert (abs(tidy["bias"]) < 4 * tidy["bias_se"]).all()


def test_every_assignment_is_equally_likely():
    y0 = 2.0 ** np.arange(7)  # Each assignment has its own estimate.
    population = br.Population(y0, y0, block=list("abababa"), treat=[1, 1, 1, 0, 0, 0, 0])
    study = br.simulate(population, "unadjusted", reps=540, progress=False)
    counts = study.replications["estimate"].round(8).value_counts()
    assert len(counts) == 6 * 3
    assert stats.chisquare(counts).pvalue > 0.001


METHODS = {
    "unadjusted": {"method": "unadjusted"},
    "lasso": {},
    "min": {"penalty": "min", "folds": 4, "unpenalized": ["d"]},
    "pooled": {"pooled": True},
    "ols": {"method": "ols", "covariates": ["b", "c"]},
    "learner": {"method": LinearRegression()},
}


@pytest.mark.parametrize(
    ("design", "methods"),
    [
        ({}, METHODS),
        ({"size": 2}, METHODS),
        ({"n": 120, "size": 24, "cluster": np.arange(120) // 2}, METHODS),
        ({"prob": 0.3}, {m: {"method": m, "as_published": True} for m in ("unadjusted", "lasso")}),
    ],
    ids=["blocks", "pairs", "clusters", "as published"],
)
def test_a_replication_is_the_fit_that_a_user_would_make(design, methods):
    population = make_population(**design)
    balance = {"balance": ["a", "b"], "p_accept": 0.05}
    study = br.simulate(population, methods, **balance, reps=2, alpha=0.1, rng=7)
    units, rows = population.units, study.replications
    assert len(rows) == 2 * 2 * len(methods)
    for row in rows.itertuples():
        z = study.assignment(row.replication, design=row.design)
        assert z.groupby(units["block"]).sum().equals(units.groupby("block")["treat"].sum())
        arguments, exog = dict(methods[row.method]), population.exog
        offered = arguments.pop("covariates", list(exog))
        rerandomized = row.design == "rerandomized"
        res = br.BlockReg(
            units["y1"].where(z == 1, units["y0"]),
            exog[offered + ["a"] * (rerandomized and "a" not in offered)],
            treat=z,
            block=units["block"],
            cluster=units.get("cluster"),
            **balance if rerandomized else {},
        ).fit(**arguments, rng=row.seed)
        by_hand = [*res.params, *res.bse, *res.conf_int(0.1).iloc[0], len(res.selected)]
        assert rows.loc[row.Index, COLUMNS].tolist() == pytest.approx(by_hand, rel=1e-10)
        assert not rerandomized or res.rerandomization.accepted


def test_balance_covariates_join_a_methods_own_just_once():
    base = make_population()
    units, exog = base.units, base.exog.assign(kind=list("pqr") * 20)
    exog["a"] = exog["a"].mask(np.arange(60) % 5 == 0)
    population = br.Population(units["y0"], units["y1"], exog, block=units["block"])
    design = {"balance": "a + kind + I(b**2)", "p_accept": 0.5}
    arguments = {"method": "ridge", "penalty": 1, "unpenalized": "kind"}
    study = br.simulate(population, **design, reps=2, methods=[arguments], covariates=["kind", "a"])
    row, z = study.replications.iloc[-1], study.assignment(1, design="rerandomized")
    data = exog.assign(z=z, y=units["y1"].where(z == 1, units["y0"]), block=units["block"])
    model = br.ate("y ~ kind + a", data, treat="z", block="block", **design)
    res = model.fit(**arguments, rng=row["seed"])
    by_hand = [*res.params, *res.bse, *res.conf_int().iloc[0], len(res.selected)]
    assert row[COLUMNS].tolist() == pytest.approx(by_hand, rel=1e-8)


@pytest.mark.parametrize("design", [{"prob": 0.3}, {"size": 12, "cluster": np.arange(60) // 2}])
def test_shifted_intervals_are_those_of_a_population_with_that_effect(design):
    def run(shift):
        population = make_population(shift=shift, **design)
        return br.simulate(population, METHODS, balance="a", p_accept=0.1, reps=5), population

    (study, _), (moved, population) = run(0), run(-0.4)
    limits = ["conf_low", "conf_high"]
    np.testing.assert_allclose(
        study.replications[limits] - 0.4, moved.replications[limits], 0, 1e-6
    )
    assert study.power([population.effect]).iloc[0].tolist() == moved.tidy()["power"].tolist()


def test_the_published_estimator_is_refitted_for_each_effect():
    def run(shift):
        population = make_population(shift=shift, treat=np.arange(60) % 6 < 2 + np.arange(60) // 24)
        return br.simulate(population, "ols", as_published=True, reps=40), population

    (study, _), (moved, population) = run(30), run(0)
    shifted = study.replications[["conf_low", "conf_high"]] - 30
    assert (shifted.prod(axis=1) > 0).mean() != moved.tidy()["power"].item()
    assert study.power([population.effect]).iloc[0, 0] == moved.tidy()["power"].item()
    for needs_a_shift in (study.power, study.detectable_effect):
        with pytest.raises(ValueError, match="as_published"):
            needs_a_shift()
