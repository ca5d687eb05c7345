"""What a result's summary says, for every kind of result."""

import re

import numpy as np
import pytest
from experiments import simulated

import blockreg as br
from blockreg.linalg import column_spreads


def prose(result):
    return " ".join(str(result.summary()).split())


def numbers_after(name, text):
    """The numbers on the first line that starts with `name`, or on the next if it has none."""
    rest = re.search(rf"^ *{re.escape(name)}\s+([-\d].*)$", text, re.MULTILINE)[1]
    return [float(n.replace(",", "")) for n in re.findall(r"-?\d[\d,.]*(?:e[-+]\d+)?", rest)]


def test_every_summary_fits_80_columns_and_shows_the_results_own_numbers(fits):
    for kind, result in fits.items():
        text = result.summary(alpha=0.1).as_text()
        assert max(map(len, text.splitlines())) <= 80, kind
        assert not re.search(r"\bnan\b|-0\.0+\b", text), kind
        for name in result.params.index:
            coef, std_err, t, p, low, high = numbers_after(name, text)[:6]
            expected = [result.params[name], result.bse[name], *result.conf_int(0.1).loc[name]]
            assert [coef, std_err, low, high] == pytest.approx(expected, abs=0.05 * std_err), kind
            assert t == pytest.approx(result.tvalues[name], abs=0.005), kind
            assert p == pytest.approx(result.pvalues[name], abs=0.001), kind


def test_a_bare_result_shows_its_summary(fits):
    result = fits["lasso"]
    assert repr(result) == result.summary().as_text()
    assert result._repr_html_() == result.summary().as_html()


def test_every_summary_compiles_with_booktabs_alone_and_stays_in_the_margins(fits, typeset):
    text, log = typeset("\n".join(result.summary().as_latex() for result in fits.values()))
    assert text.count("AverageTreatmentEffect") == len(fits)
    assert "2.6171.2182.150.0500.0045.22914.0" in text
    assert "Overfull" not in log and "Missing character" not in log


@pytest.mark.parametrize(
    ("kind", "phrases"),
    [
        ("complete", ["Design: complete randomization", "Penalty (as given): 0.1 for z = 0"]),
        ("pairs", ["Design: matched pairs", "Contrast: 1 vs 0", "Control mean: 17.575"]),
        ("lasso", ["Design: randomized blocks", "Blocks: 79 (school)", "free_lunch (17)"]),
        ("mixed", ["fine and coarse blocks", "(an arm of one): 11", "Units per block: 2 to 22"]),
        ("published", ["Lasso, as published", "P>|z|", "Not penalised: gender[T.male]"]),
        ("pooled", ["Method: Lasso, pooled"]),
        ("arms", ["Control arm: regular", "small (1,749)", "Dropped 34 rows", "(school: 14)"]),
        ("messy", ["Dropped 6 blocks", "literacy (21)", "(constant within blocks): village"]),
        ("clusters", ["Clusters: 39 (school_id)", "Clusters per block: 2 to 3"]),
        ("what_if", ["(what-if)", "Warning: The assignment fails", "exceeds the threshold"]),
        ("rerandomized", ["is within the threshold 6.251", "follow the law under"]),
        ("weak", ["Warning: The first stage is weak", "set: (-inf, "]),
        ("learner", ["DecisionTreeRegressor", "Cross-fitting: "]),
    ],
)
def test_the_summary_says(fits, kind, phrases):
    text = prose(fits[kind])
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_the_comparison_is_that_of_compare(fits):
    result = fits["rerandomized"]
    text = str(result.summary())
    for name, row in result.compare().drop(columns="variance").iterrows():
        assert numbers_after(name, text) == pytest.approx(row.tolist(), abs=5e-4)


def test_both_intention_to_treat_effects_are_those_of_separate_fits():
    data = simulated()
    data["took"] = data.z * (data.x1 > -0.5)
    design = {"treat": "z", "block": "block"}
    result = br.ate("y ~ x0", data, received="took", **design).fit("ols")
    text = str(result.summary())
    for name in ("y", "took"):
        alone = br.ate(f"{name} ~ x0", data, **design).fit("ols")
        expected = [alone.params["z"], alone.bse["z"]]
        assert numbers_after(name, text)[:2] == pytest.approx(expected, abs=5e-4)
    assert "set: [{:.3f}, {:.3f}]".format(*result.anderson_rubin()[0]) in text


def test_a_weak_first_stage_does_not_round_the_control_mean_away(fits):
    assert fits["weak"].bse["z"] > 10
    assert numbers_after("Control mean:", str(fits["weak"]))[0] == pytest.approx(0.059)
    assert "0.059" in br.table(fits["weak"]).as_text()


def test_long_names_stay_whole_and_keep_their_numbers():
    arm = "a voucher for the whole school year, with reminders"
    data = simulated([(5, 5, 5)] * 4)
    data["z"] = data.z.map({0: "control", 1: arm, 2: "cash"})
    result = br.ate("y ~ x0", data, treat="z", block="block").fit()
    text, name = str(result.summary()), f"z[T.{arm}]"
    assert max(map(len, text.splitlines())) <= 80
    assert numbers_after(name, text)[0] == pytest.approx(result.params[name], abs=5e-4)


def test_many_covariates_are_shortened_strongest_first():
    data = simulated([(100, 100)], p=150)
    data["x0"] *= 1e6
    result = br.ate("y ~ . - block", data, treat="z").fit(penalty=0.02)
    listed, more = re.search(r"strongest first: (.*?) and (\d+) more", prose(result)).groups()
    assert listed.startswith("x0, x149, ")
    assert len(listed.split(", ")) + int(more) == len(result.selected)


def test_spreads_are_standard_deviations_whatever_the_origin():
    data = simulated([(200, 200)] * 100, p=3)
    data["x1"] += 1e9
    result = br.ate("y ~ x0 + x1 + x2", data, treat="z").fit("ols")
    expected = data[["x2", "x1"]].std(ddof=0).to_numpy()
    assert column_spreads(result.model.exog, np.array([2, 1])) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("spread", "pooled", "advised"), [(20, False, True), (20, True, False), (0, False, False)]
)
def test_pooling_is_advised_only_where_blocks_explain_most(spread, pooled, advised):
    data = simulated()
    data["y"] += spread * np.sin(data.block)
    result = br.ate("y ~ x0 + x3", data, treat="z", block="block").fit(pooled=pooled)
    assert ("pooled=True" in prose(result)) == advised


def test_users_names_stay_text_in_every_part(typeset):
    names = {"y": "50% & up", "z": "[$z$]", "block": "<b>#", "x0": r"\bad{"}
    data = simulated(p=2).rename(columns=names)
    result = br.ate('Q("50% & up") ~ .', data, treat="[$z$]", block="<b>#").fit("ols")
    assert "<b>" not in result.summary().as_html()
    body = result.summary().as_latex() + br.table(result).as_latex()
    body += br.table(result.balance_table()).as_latex()
    text, _ = typeset(body)
    assert all(text.count(name.replace(" ", "")) >= 2 for name in ("50% & up", "[$z$]", r"\bad{"))
    assert "(<b>#)" in text
