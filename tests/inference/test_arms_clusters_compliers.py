"""Designs beyond two arms of compliant individuals, each of which reduces to that one."""

import numpy as np
import pandas as pd
import pytest
from experiments import assignments, simulated
from pytest import approx
from scipy import stats
from sklearn.linear_model import LinearRegression

import blockreg as br

FORMULA = "y ~ x0 + x1 + x2 + x3"
FITS = [{"method": name} for name in ("unadjusted", "ols", "lasso", "post_lasso", "ridge", "enet")]
every_fit = pytest.mark.parametrize(
    "options", [*FITS, {"pooled": True}, {"method": LinearRegression()}], ids=str
)


def fit(data, options, **design):
    return br.ate(FORMULA, data, treat="z", block="block", **design).fit(**options)


def figures(res):
    return res.tidy().drop(columns="term").to_numpy().ravel()


@every_fit
def test_special_cases_give_the_plain_result(options):
    data = simulated().assign(unit=lambda d: d.index, took=lambda d: d["z"])
    plain = figures(fit(data, options))
    assert figures(fit(data, options, cluster="unit")) == approx(plain, rel=1e-6)
    assert figures(fit(data, options, received="took")) == approx(plain, rel=1e-6)
    named = fit(data.assign(z=data["z"].map({0: "b", 1: "a"})), options, control="b")
    assert list(named.params.index) == ["z[T.a]"]
    assert figures(named) == approx(plain)


def test_without_blocks_each_pair_of_arms_gets_welchs_test():
    data = simulated([(8, 5, 13)])
    res = br.ate("y ~ 1", data, treat="z", control=0).fit()
    arms = [group for _, group in data.groupby("z")["y"]]
    for stated, (j, k) in {"z[T.1]": (1, 0), "z[T.2]": (2, 0), "z[T.2] = z[T.1]": (2, 1)}.items():
        welch = stats.ttest_ind(arms[j], arms[k], equal_var=False)
        test = res.t_test(stated)
        assert (test.tvalue.item(), test.pvalue.item()) == approx((welch.statistic, welch.pvalue))
    assert res.cov_params().iloc[0, 1] == approx(arms[0].var() / 8)
    statistic = res.params @ np.linalg.solve(res.cov_params(), res.params) / 2
    assert float(res.wald_test().pvalue) == approx(stats.f.sf(statistic, 2, res.df_resid))


def test_in_blocks_of_one_unit_an_arm_two_treatments_get_the_paired_test():
    data = simulated([(1, 1, 1)] * 9)
    wide = data.pivot(index="block", columns="z", values="y")
    test = br.ate("y ~ 1", data, treat="z", block="block", control=0).fit().t_test([-1, 1])
    assert np.ravel(test.pvalue)[0] == approx(stats.ttest_rel(wide[2], wide[1]).pvalue)


def test_joint_covariance_is_unbiased_under_constant_effects():
    block, arms = assignments([(1, 1, 1)] * 3)
    y = np.random.default_rng(0).normal(size=len(block))
    fits = [br.BlockReg(y + z**2, treat=z, block=block, control=0).fit() for z in arms]
    estimates = np.array([res.params for res in fits])
    assert estimates.mean(axis=0) == approx([1, 4])
    expected = np.mean([res.cov_params() for res in fits], axis=0)
    assert expected == approx(np.cov(estimates.T, ddof=0))


def test_the_star_school_that_lacks_an_arm_leaves_every_contrast():
    star = br.datasets.load_star().dropna(subset="math")
    design = {"treat": "class_type", "control": "regular", "block": "school"}
    with pytest.warns(br.BlockRegWarning, match="1 block of 'school' lacks an arm"):
        res = br.ate("math ~ 1", star, **design).fit()
    means = star.groupby(["school", "class_type"], observed=True)["math"].mean().unstack().dropna()
    sizes = star["school"].value_counts()[means.index]
    for arm in ("small", "regular+aide"):
        expected = np.average(means[arm] - means["regular"], weights=sizes)
        assert res.params[f"class_type[T.{arm}]"] == approx(expected)
    assert res.compare().index.names[0] == "contrast"


def clustered(seed=0):
    clusters = simulated(seed=seed)
    rng = np.random.default_rng(seed)
    data = clusters.loc[clusters.index.repeat(rng.integers(1, 9, len(clusters)))]
    data = data.rename_axis("cluster").reset_index()
    return data.assign(y=data["y"] + rng.normal(size=len(data)))


def test_awards():
    awards = br.datasets.load_awards()
    res = br.ate(
        "Bagrut_status ~ 1", awards, treat="treated", block="pair", cluster="school_id"
    ).fit()
    assert (res.params.iloc[0], res.bse.iloc[0]) == approx((0.046742, 0.044859), abs=5e-7)


@every_fit
def test_copying_every_row_of_a_cluster_adds_no_precision(options):
    data = clustered()
    doubled = pd.concat([data, data], ignore_index=True)
    assert figures(fit(doubled, options, cluster="cluster")) == approx(
        figures(fit(data, options, cluster="cluster")), rel=1e-6
    )


@every_fit
def test_clusters_follow_an_affine_change_of_the_outcome(options):
    data = clustered()
    res = fit(data, options, cluster="cluster")
    moved = fit(data.assign(y=1e3 + 2 * data["y"] + 7 * data["z"]), options, cluster="cluster")
    assert (moved.params["z"], moved.bse["z"]) == approx(
        (2 * res.params["z"] + 7, 2 * res.bse["z"]), rel=1e-6
    )


@pytest.mark.parametrize(("column", "value"), [("z", lambda z: 1 - z), ("block", lambda b: b + 1)])
def test_a_cluster_that_spans_arms_or_blocks_is_refused(column, value):
    data = clustered()
    row = data.index[data.duplicated("cluster")][0]
    data.loc[row, column] = value(data.loc[row, column])
    with pytest.raises(br.DataError, match="cluster"):
        fit(data, {}, cluster="cluster")


def with_take_up(rate, seed=0):
    data = simulated([(40, 40), (30, 50)], seed=seed)
    chance = np.random.default_rng(seed + 1).random(len(data))
    return data.assign(took=(chance < 0.2 + rate * data["z"]).astype(int))


@pytest.mark.parametrize("options", [{"method": "unadjusted"}, {"method": "ols"}])
def test_complier_effect_inverts_the_plain_analysis(options):
    data = with_take_up(0.6)
    res, first = fit(data, options, received="took"), fit(data.assign(y=data["took"]), options)
    ratio = res.params.iloc[0]
    assert ratio == approx(fit(data, options).params["z"] / first.params["z"])

    def less(effect):
        return fit(data.assign(y=data["y"] - effect * data["took"]), options)

    assert res.bse.iloc[0] == approx(less(ratio).bse["z"] / first.params["z"])
    ((low, high),) = res.anderson_rubin(0.1)
    critical = stats.t.isf(0.05, res.df_resid)
    assert [less(low).tvalues["z"], less(high).tvalues["z"]] == approx([critical, -critical])


@pytest.mark.parametrize("seed", range(8))
def test_a_weak_first_stage_warns_and_its_set_is_where_the_test_accepts(seed):
    data = with_take_up(0.02, seed)
    data["y"] += seed % 2 * 3 * data["z"]
    with pytest.warns(br.BlockRegWarning, match="first stage is weak"):
        res = fit(data, {"method": "unadjusted"}, received="took")
    pieces, critical = res.anderson_rubin(), stats.t.isf(0.025, res.df_resid)
    for effect in (-1e6, -100, -10, -1, 0, 1, 10, 100, 1e6):
        plain = fit(data.assign(y=data["y"] - effect * data["took"]), {"method": "unadjusted"})
        inside = any(low <= effect <= high for low, high in pieces)
        assert inside == (abs(plain.tvalues["z"]) <= critical)


def test_no_compliers_and_no_received_are_refused():
    data = simulated()
    with pytest.raises(br.DataError):
        fit(data.assign(took=data["block"] % 2), {}, received="took")
    with pytest.raises(ValueError, match="received="):
        fit(data, {}).anderson_rubin()


def test_in_blocks_of_one_unit_an_arm_the_joint_test_is_hotellings():
    data = simulated([(1, 1, 1, 1)] * 7)
    wide = data.pivot(index="block", columns="z", values="y")
    gaps = wide[[1, 2, 3]].sub(wide[0], axis=0)
    t_squared = 7 * gaps.mean() @ np.linalg.solve(gaps.cov(), gaps.mean())
    test = br.ate("y ~ 1", data, treat="z", block="block", control=0).fit().wald_test()
    assert float(test.pvalue) == approx(stats.f.sf(t_squared * 4 / (3 * 6), 3, 4))
    with pytest.raises(br.DataError, match="too few blocks"):
        br.ate("y ~ 1", data[:12], treat="z", block="block", control=0).fit().wald_test()


def test_uneven_clusters_cost_degrees_of_freedom_and_warn():
    clusters, sizes = simulated([(1, 1)] * 10), np.array([60, 30] + [5] * 18)
    data = clusters.loc[clusters.index.repeat(sizes)].rename_axis("cluster").reset_index()
    with pytest.warns(br.BlockRegWarning, match="20 clusters .* count as about 7,"):
        res = fit(data, {"method": "unadjusted"}, cluster="cluster")
    assert res.df_resid == approx(9 * (180**2 / 4950) / 20)
