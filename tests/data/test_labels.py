"""A label is not a gap, a code is not an amount, and what has labels is matched by label."""

import numpy as np
import pandas as pd
import pytest
from input_cases import assert_same, clean_frame, read, read_with_warnings, with_values

import blockreg as br

CLEAN = clean_frame()
Z = [1, 1, 1, 1, 0, 0, 0, 0]
ARMS = CLEAN.assign(z=np.tile(["placebo", "physician", "soccer player"], 32))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("formula", ["v ~ 1", "I(v > 1) ~ 1", "y ~ v"])
def test_none_among_numbers_is_ambiguous(formula, dtype):
    values = pd.Series([1, 2, "None", 3, "None", "None", 1, 2], dtype=dtype)
    with pytest.raises(br.DataError, match="'None' may mean zero or missing"):
        br.ate(formula, {"v": values, "y": range(8), "z": Z}, treat="z")


def test_na_among_names_is_a_name():
    names = np.array(["NA", "EU", "SA", "AF", "AS", "OC", "ME", "CA"])
    data = CLEAN.assign(site=names[CLEAN["site"]], g=CLEAN["g"].replace("a", "NA"))
    experiment, warnings = read_with_warnings("y ~ g", data, missing="raise")
    assert_same(experiment, read("y ~ g", CLEAN))
    assert len(warnings) == 1 and "'NA' count as a block" in warnings[0]
    assert_same(
        read("I(g == 'NA') ~ x", data, block=None), read("I(g == 'a') ~ x", CLEAN, block=None)
    )
    with pytest.warns(br.BlockRegWarning, match="'NA' count as a label"):
        read("I(g == 'b') ~ x", data, block=None)


def test_na_among_answers_is_a_gap():
    data = CLEAN.assign(v=CLEAN["g"].map({"a": "Yes", "b": "No", "c": "NA"}))
    experiment, _ = read_with_warnings("I(v == 'Yes') ~ 1", data, block=None)
    np.testing.assert_array_equal(experiment.rows, np.flatnonzero(CLEAN["g"] != "c"))


def test_take_up_coded_one_and_two():
    data = {"y": [5, 6, 7, 2, 1, 2, 3, 2], "z": Z, "took": [1, 1, 1, 2, 2, 2, 2, 2]}
    with pytest.warns(br.BlockRegWarning) as caught:
        result = br.ate("y ~ 1", data, treat="z", received="took").fit()
    assert "receive less than the controls (by 0.75)" in str(caught[0].message)
    assert result.params.iloc[0] == pytest.approx(3 / -0.75)


@pytest.mark.parametrize("block", ["site", None])
def test_a_stray_arm_is_named_with_its_nearest(block):
    with pytest.raises(br.DataError, match=r"'physican' in only 1 row \(index 4\).*'physician'"):
        read("y ~ x", with_values(ARMS, "z", [4], "physican"), block=block)


@pytest.mark.parametrize("space", ["\N{NO-BREAK SPACE}", "\N{THIN SPACE}", "\t"])
def test_odd_spaces_count_as_spaces(space):
    data = ARMS.assign(site="site " + ARMS["site"].astype(str))
    data = with_values(data, "z", [2], f"soccer{space}player")
    data = with_values(data, "site", [0], f"site{space}0\N{ZERO WIDTH SPACE}")
    assert_same(read_with_warnings("y ~ x", data)[0], read("y ~ x", ARMS))


@pytest.fixture(scope="module")
def result():
    return br.ate("y ~ x", ARMS, treat="z", block="site").fit("ols")


def test_labelled_hypotheses_do_not_depend_on_order(result):
    rng = np.random.default_rng(0)
    names = result.params.index
    for _ in range(8):
        weights = pd.DataFrame(rng.normal(size=(2, 2)), ["one", "two"], names)
        constants = pd.Series(rng.normal(size=2), weights.index)
        expected = result.t_test((weights.to_numpy(), constants.to_numpy()))
        mixed = weights.iloc[:, rng.permutation(2)], constants.iloc[rng.permutation(2)]
        np.testing.assert_array_equal(result.t_test(mixed).tvalue, expected.tvalue)
        assert result.wald_test(mixed).pvalue == result.wald_test((weights, constants)).pvalue
        rows = [weights.iloc[k, rng.permutation(2)] for k in range(2)]
        np.testing.assert_allclose(result.t_test(rows).effect, weights @ result.params)


def test_hypotheses_by_the_arms_labels(result):
    for weights in ({"soccer player": 0, "physician": 1}, {"z[T.physician]": 1}, {0: 1, 1: 0}):
        assert result.t_test(pd.Series(weights)).effect == result.params.iloc[0]
    with pytest.raises(ValueError, match="no contrast 'nurse'"):
        result.t_test(pd.Series({"nurse": 1, "physician": 0}))


def test_a_permuted_series_is_never_read_by_position():
    mixed = CLEAN.assign(fold=CLEAN.index % 4, prob=0.5).sample(frac=1, random_state=0)
    design = {"treat": "z", "block": "site"}
    calls = [
        lambda: br.ate("y ~ x", CLEAN, **design).fit(folds=mixed["fold"]),
        lambda: br.ate("y ~ x", CLEAN, treat="z", block=mixed[["site", "g"]]),
        lambda: br.ate("y ~ mixed.x", CLEAN.assign(n=len(mixed)), **design),
        lambda: br.ate("y ~ I(k * mixed['x'])", CLEAN.assign(n=len(mixed)), **design),
        lambda: br.ate("y ~ np.where(k > 50, mixed.x, 0)", CLEAN.assign(n=len(mixed)), **design),
        lambda: br.BlockReg(CLEAN["y"], {"x": mixed["x"]}, treat=CLEAN["z"]),
        lambda: br.randomize(CLEAN, prob=mixed["prob"]),
        lambda: br.randomize(CLEAN, cluster=mixed["site"]),
    ]
    for call in calls:
        with pytest.raises(br.DataError, match="index"):
            call()


def test_labelled_constants_follow_the_contrasts(result):
    test = result.t_test((np.eye(2), result.params[::-1]))
    np.testing.assert_allclose(test.tvalue, 0, atol=1e-12)
    weights = pd.DataFrame(np.eye(2), ["one", "two"], result.params.index)
    with pytest.raises(ValueError, match="different labels"):
        result.t_test((weights, pd.Series({"two": 0, "three": 1})))


def test_labelled_penalties_do_not_depend_on_order():
    model = br.ate("y ~ x + k", CLEAN, treat="z", block="site")
    expected = model.fit("lasso", penalty=(0.1, 3))
    for penalty in (expected.penalty[::-1], pd.Series({"treated": 3, "control": 0.1})):
        pd.testing.assert_frame_equal(model.fit("lasso", penalty=penalty).coef, expected.coef)
    with pytest.raises(ValueError, match="labelled 'a', 'b'"):
        model.fit("lasso", penalty=pd.Series({"a": 1, "b": 2}))


def test_labelled_counts_do_not_depend_on_order():
    counts = pd.Series(np.arange(8) + 2)
    expected = br.randomize(CLEAN, block="site", n_treated=counts, rng=0).treat
    for seed in range(3):
        mixed = counts.sample(frac=1, random_state=seed)
        assert br.randomize(CLEAN, block="site", n_treated=mixed, rng=0).treat.equals(expected)


@pytest.mark.parametrize("stray", ["durg", "other group"])
def test_a_stray_arm_in_a_small_experiment(stray):
    arms = ["drug", "drug", stray, "drug", *["placebo"] * 4]
    with pytest.raises(br.DataError, match=rf"'{stray}' in only 1 row"):
        br.ate("y ~ 1", {"y": range(8), "z": arms}, treat="z")


def test_an_accent_in_two_encodings():
    data = CLEAN.assign(z=np.where(CLEAN["z"], "caf\u00e9", "control"))
    data = with_values(data, "z", [CLEAN["z"].idxmax()], "cafe\u0301")
    assert_same(read_with_warnings("y ~ x", data)[0], read("y ~ x", CLEAN))
    with pytest.raises(br.DataError, match="would miss some"):
        read("y ~ I(v == 'caf\u00e9')", CLEAN.assign(v=data["z"].to_numpy()[::-1]))
