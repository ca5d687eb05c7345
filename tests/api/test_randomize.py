import hashlib
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import reference_data
from experiments import assignments, simulated
from scipy import stats

import blockreg as br

THIRDS = {"control": 1 / 3, "cash": 1 / 3, "voucher": 1 / 3}


def sites(*sizes):
    return pd.DataFrame({"site": np.repeat(list("cabfed")[: len(sizes)], sizes)})


def mahalanobis(x, block, z):
    """The paper's distance, block by block."""
    difference, covariance = 0, 0
    for label in np.unique(block):
        rows, treated = x[block == label], z[block == label] == 1
        share, e = len(rows) / len(x), treated.mean()
        difference += share * (rows[treated].mean(axis=0) - rows[~treated].mean(axis=0))
        covariance += share * np.cov(rows.T) / (e * (1 - e)) / len(x)
    return difference @ np.linalg.solve(covariance, difference)


def assert_probabilities(drawn, expected):
    error = np.sqrt(expected * (1 - expected) / len(drawn))
    assert (np.abs(drawn.mean(axis=0) - expected) < 4.5 * error).all()


PINNED = [
    ({}, "01100001110101011011101000110100"),
    ({"block": "site", "prob": 0.3}, "00010010011000000000101010000101"),
    ({"block": "site", "n_treated": {0: 2, 1: 5, 2: 3}}, "01111101000000001000110000100000"),
    ({"block": "site", "prob": {"c": 0.5, "a": 0.3, "b": 0.2}}, "cabbaacbcaccbcacabaaccccacaccbcc"),
    ({"block": "site", "cluster": "school"}, "11000011111100111111000000110000"),
    ({"block": "site", "balance": "u + v", "p_accept": 0.01}, "10101110010010000010101111110100"),
]


def counted(n):
    """Data that owe nothing to a random number generator."""
    i = np.arange(n)
    return pd.DataFrame({"site": i // 2 % 3, "school": i // 2, "u": i * i % 17, "v": i * 7 % 11})


@pytest.mark.parametrize(("design", "expected"), PINNED)
def test_the_stream_is_pinned(design, expected):
    """Users' stored seeds depend on these assignments. Never change them to make a test pass."""
    assert "".join(map(str, br.randomize(counted(32), rng=2024, **design).treat)) == expected


def test_the_stream_is_pinned_for_a_large_design_and_its_redraws():
    plan = br.randomize(counted(1001), block="site", prob=0.4, balance="u * v", rng=2**62 + 1)
    drawn = np.vstack([plan.treat, plan.draws(3)]).astype(np.uint8)
    assert hashlib.sha256(drawn.tobytes()).hexdigest()[:16] == "3939944dab5522f8"


def test_a_seed_is_recorded_whatever_was_given():
    data = sites(50, 50)
    plans = [br.randomize(data, rng=rng) for rng in (None, None, np.random.default_rng(0), 7)]
    assert len({plan.seed for plan in plans}) == 4
    for plan in plans:
        assert br.randomize(data, rng=plan.seed).treat.equals(plan.treat)
        assert str(plan.seed) in plan.summary().as_text()


def test_labels_and_the_index_do_not_matter_and_the_data_stay_as_they_were():
    data = counted(30)
    relabelled = data.assign(site=data["site"].map({0: "z", 1: "a", 2: "m"}))
    relabelled.index = list("xyy" * 10)
    before = relabelled.copy()
    treat = br.randomize(relabelled, block="site", rng=1).treat
    assert treat.tolist() == br.randomize(data, block="site", rng=1).treat.tolist()
    assert treat.index.equals(relabelled.index)
    assert relabelled.equals(before)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_n_treated_goes_by_label_and_not_by_order(kind):
    data, wanted = sites(6, 7, 8), {"b": 1, "c": 2, "a": 5}
    treat = br.randomize(data, block="site", n_treated=kind(wanted), rng=0).treat
    assert treat.groupby(data["site"]).sum().to_dict() == wanted


def test_n_treated_for_crossed_blocks_and_as_one_number():
    data = sites(8, 8).assign(sex=[0, 1] * 8)
    wanted = {("a", 0): 1, ("a", 1): 3, ("c", 0): 2, ("c", 1): 1}
    data["z"] = br.randomize(data, block=["site", "sex"], n_treated=wanted, rng=0).treat
    assert data.groupby(["site", "sex"])["z"].sum().to_dict() == wanted
    assert br.randomize(data, n_treated=3, rng=0).treat.sum() == 3
    assert br.randomize(data, block="site", n_treated=3, rng=0).treat.sum() == 6


def test_each_unit_keeps_its_probability_where_a_share_does_not_divide_a_block():
    data = sites(3, 5, 7, 10)
    data["p"] = data["site"].map({"c": 0.5, "a": 0.3, "b": 0.8, "f": 0.25})
    drawn = br.randomize(data, block="site", prob="p", rng=0).draws(3000)
    assert_probabilities(drawn, data["p"].to_numpy())
    for rows in data.groupby("site").indices.values():
        assert np.abs(drawn[:, rows].sum(axis=1) - data["p"][rows].sum()).max() < 1
    assert np.abs(drawn.sum(axis=1) - data["p"].sum()).max() < 1


def test_several_arms_keep_their_shares():
    shares = {"voucher": 0.25, "control": 0.45, "cash": 0.3}
    plan = br.randomize(sites(4, 5, 9), block="site", prob=shares, rng=0)
    assert list(plan.treat.cat.categories) == list(shares)
    drawn = plan.draws(3000)
    for arm, share in shares.items():
        assert_probabilities(drawn == arm, share)
        assert (drawn[:, :4] == arm).any(axis=1).all()
        assert np.abs((drawn[:, 9:] == arm).sum(axis=1) - 9 * share).max() < 1


def test_a_block_too_small_for_its_share_gets_one_unit_and_a_warning():
    with pytest.warns(br.BlockRegWarning, match=r"changed in block 'c' from 0.1 to 0.25") as seen:
        plan = br.randomize(sites(4, 20), block="site", prob=0.1, rng=0)
    assert [warning.filename for warning in seen] == [__file__]
    assert (plan.draws(50)[:, :4].sum(axis=1) == 1).all()
    assert "probabilities were changed" in " ".join(plan.summary().as_text().split())


def test_probabilities_by_block_are_not_taken_for_arms_in_silence():
    with pytest.warns(br.BlockRegWarning, match="keys of prob= name arms"):
        br.randomize(sites(10, 10), block="site", prob={"c": 0.3, "a": 0.7}, rng=0)


def test_clusters_go_whole_and_are_what_is_counted():
    data = pd.DataFrame({"school": np.repeat(np.arange(8), [1, 9, 2, 3, 5, 1, 4, 4])})
    data = data.assign(pair=data["school"] // 2).sample(frac=1, random_state=0)
    drawn = br.randomize(data, block="pair", cluster="school", rng=0).draws(1600)
    by_school = pd.DataFrame(drawn.T).groupby(data["school"].to_numpy()).mean().to_numpy()
    assert (by_school[::2] * by_school[1::2] == 0).all()
    assert (by_school[::2] + by_school[1::2] == 1).all()
    seen = Counter(map(tuple, by_school.T))
    assert len(seen) == 16
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


def test_clusters_of_one_give_the_plain_assignment():
    data, design = counted(60), {"block": "site", "balance": "u + v", "rng": 3}
    plain, clustered = (br.randomize(data, cluster=c, **design) for c in (None, np.arange(60)))
    assert clustered.treat.equals(plain.treat)
    assert clustered.distance == pytest.approx(plain.distance)


def test_rerandomization_is_uniform_over_the_acceptable_assignments():
    counts = [(3, 2), (1, 2), (1, 1)]
    data, (block, every) = simulated(counts), assignments(counts)
    x, threshold = data[["x0", "x1"]].to_numpy(), stats.chi2.ppf(0.3, 2)
    acceptable = {tuple(z) for z in every if mahalanobis(x, block, z) <= threshold}
    with pytest.warns(br.BlockRegWarning, match=f"Only {len(acceptable)} of the design's 60 "):
        plan = br.randomize(
            data, block="block", n_treated={0: 2, 1: 2, 2: 1}, balance="x0+x1", p_accept=0.3, rng=0
        )
    assert plan.threshold == pytest.approx(threshold)
    assert plan.distance == pytest.approx(mahalanobis(x, block, plan.treat.to_numpy()))
    seen = Counter(map(tuple, plan.draws(100 * len(acceptable))))
    assert set(seen) == acceptable
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


@pytest.mark.parametrize("name", ["ok", "fish"])
def test_distances_on_the_papers_data(name):
    data, case = reference_data.frame(name)[0], reference_data.expected("published")[name]
    case, block = case["rerandomized"], data["block"].to_numpy()
    x, design = data[case["balance"]].to_numpy(), {k: case[k] for k in ("balance", "p_accept")}
    assert mahalanobis(x, block, data["treat"].to_numpy()) == pytest.approx(case["distance"])
    n_treated = data.groupby("block")["treat"].sum()
    plan = br.randomize(data, block="block", n_treated=n_treated, rng=0, **design)
    assert plan.threshold == pytest.approx(case["threshold"], abs=1e-10)
    assert plan.distance == pytest.approx(mahalanobis(x, block, plan.treat.to_numpy()))
    assert plan.distance <= plan.threshold


def test_collinear_covariates_lower_the_degrees_of_freedom():
    data, design = simulated(), {"block": "block", "p_accept": 0.01, "rng": 0}
    plan = br.randomize(data, balance="x0 + x1 + I(x0 - 2 * x1) + C(block)", **design)
    assert plan.threshold == pytest.approx(stats.chi2.ppf(0.01, 2))
    assert plan.treat.equals(br.randomize(data, balance=["x0", "x1"], **design).treat)


def messy():
    data = simulated([(8, 7), (5, 9), (12, 12), (3, 4), (6, 6)]).drop(columns="z")
    return data.assign(
        school=data["block"] * 100 + data.index // 2,
        large=1e9 + data["x1"],
        gappy=data["x2"].mask(data.index % 7 == 0),
        kind=pd.Series(np.resize(["a", "b", "c", None, "b"], len(data))),
        level=data["block"] * 0.1,
        p=0.3 + data["block"] / 10,
    ).sample(frac=1, random_state=0)


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:.* an arm")
@pytest.mark.parametrize("prob", [0.5, "p", {"cash": 0.4, "control": 0.6}], ids=str)
@pytest.mark.parametrize(
    "design",
    [
        {"balance": ["x0", "x1"]},
        {"balance": "x0 * large + level + center(x3):x0"},
        {"balance": "gappy + kind + I(x0**2) + I(2 * gappy)"},
        {"balance": "x0 + gappy", "cluster": "school"},
        {"balance": "x0 + x1", "block": ["block", "level"]},
    ],
    ids=lambda design: str(design["balance"]),
)
def test_the_analysis_accepts_every_rerandomized_assignment_at_the_same_distance(design, prob):
    design = {"block": "block", "p_accept": 0.01, **design}
    for seed, missing in enumerate(["impute", "drop"]):
        data = messy()
        plan = br.randomize(data, prob=prob, rng=seed, **design)
        data["z"] = plan.treat
        # Attrition takes scattered rows and one arm of a block, and the rows get sorted.
        lost = (data["block"] == 3) & (data["z"] == data["z"].iloc[0]) | (data.index % 9 == 0)
        data = data.assign(y=data["y"].mask(lost)).sort_values("x3")
        res = br.ate("y ~ x2", data, treat="z", missing=missing, **design).fit("unadjusted")
        assert res.rerandomization.accepted
        assert res.rerandomization.distance == pytest.approx(plan.distance, rel=1e-6)
        assert res.rerandomization.threshold == plan.threshold


def test_formulas_see_the_callers_names_and_the_record_pickles():
    def cube(x):
        return x**3

    plan = br.randomize(simulated(), balance="cube(x0)", rng=0)
    copy = pickle.loads(pickle.dumps(plan))
    assert repr(copy) == repr(plan)
    assert (copy.draws(2) == plan.draws(2)).all()
    assert (plan.draws(2, rng=1) != plan.draws(2)).any()


def test_the_summary_shows_counts_distance_threshold_and_balance():
    data = simulated([(10, 10), (20, 10)]).assign(x0=lambda d: d["x0"] * 100)
    design = {"block": "block", "balance": "x0 + x1", "p_accept": 0.5}
    plan = br.randomize(data, n_treated=10, rng=5, **design)
    text = plan.summary().as_text()
    lines = {line.split()[0]: line.split()[1:] for line in text.splitlines()}
    assert (lines["0"], lines["1"], lines["All"]) == (["10", "10"], ["20", "10"], ["30", "20"])
    means = data.groupby([plan.treat, "block"])["x0"].mean().unstack() @ [0.4, 0.6]
    shown = [float(number) for number in lines["x0"][:3]]
    assert shown == pytest.approx([*means, means[1] - means[0]], abs=0.06)
    for label, value in (("Distance:", plan.distance), ("Threshold:", plan.threshold)):
        assert float(text.split(label)[1].split()[0]) == pytest.approx(value, rel=0.01)
    assert max(map(len, text.splitlines())) <= 80


def test_the_summary_of_many_blocks_stays_short():
    data = pd.DataFrame({"set": np.repeat(np.arange(500), 3)})
    text = repr(br.randomize(data, block="set", prob=THIRDS, rng=0))
    assert "Each of 500 blocks" in text
    assert len(text.splitlines()) < 15


def test_an_unreachable_threshold_is_an_error():
    with pytest.raises(br.DataError, match=r"No acceptable assignment turned up in [\d,]+ tries"):
        br.randomize(pd.DataFrame({"x": [1, 1, 1] + [0] * 37}), balance="x", rng=0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"prob": 1}, ValueError, "strictly between 0 and 1"),
        ({"prob": "u"}, br.DataError, "strictly between 0 and 1"),
        ({"prob": np.linspace(0.2, 0.8, 12)}, br.DataError, "must share a probability"),
        ({"prob": [0.5, 0.5]}, br.DataError, "shares by arm"),
        ({"prob": {"a": 0.5, "b": 0.4}}, ValueError, "add up to 1"),
        ({"prob": {"a": 0.5, "A": 0.5}}, ValueError, "clearly different names"),
        ({"prob": 0.3, "n_treated": 2}, ValueError, "not both"),
        ({"n_treated": 0.5}, ValueError, "whole number"),
        ({"n_treated": [1, 2, 3], "block": "site"}, TypeError, "by block label"),
        ({"n_treated": 6, "block": "site"}, br.DataError, "in each block, not in all"),
        ({"n_treated": {0: 1, 1: 1, 5: 1}, "block": "site"}, br.DataError, "lacks '2' and has '5'"),
        ({"n_treated": {0: 1}}, ValueError, "block= is needed"),
        ({"block": "school", "prob": THIRDS}, br.DataError, "too few in blocks"),
        ({"block": "sight"}, br.DataError, "site"),
        ({"block": [None] + [1] * 11}, br.DataError, "Every row needs a block"),
        ({"block": "school", "cluster": "site"}, br.DataError, "must lie in one block"),
        ({"balance": "u", "prob": THIRDS}, ValueError, "rerandomizes two arms"),
        ({"balance": "site", "block": "site"}, br.DataError, "nothing to balance"),
        ({"balance": "1"}, br.DataError, "nothing to balance"),
        ({"balance": "u", "p_accept": 0}, ValueError, "p_accept must be"),
        ({"p_accept": 0.1}, ValueError, "balance= too"),
        ({"rng": 1.5}, ValueError, "rng must be"),
    ],
)
def test_bad_designs_are_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        br.randomize(counted(12), **arguments)


def test_a_default_that_is_given_and_then_overridden_gets_a_warning():
    data = pd.DataFrame(index=range(8))
    with pytest.warns(br.BlockRegWarning, match="prob=0.5 conflicts with n_treated="):
        plan = br.randomize(data, prob=0.5, n_treated=3, rng=1)
    assert plan.treat.equals(br.randomize(data, n_treated=3, rng=1).treat)
    assert br.randomize(data, prob=0.5, n_treated=4).treat.sum() == 4
    with pytest.warns(br.BlockRegWarning, match="not rerandomized"):
        br.randomize(data, p_accept=0.001)
