"""Slips that would run without complaint and give another number than the user means."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from input_cases import assert_same, clean_frame, columns, read, read_with_warnings, with_values

import blockreg as br

DATA = clean_frame(240)
Y, Z, K = DATA["y"], DATA["z"], DATA["k"]
SOME_ROWS = np.arange(0, 240, 7)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x-k", "neither a range"),
        ("y ~ g + (x - k)", r"I\(a - b\)"),
        ("y ~ . - C(g)", "Spell it as it came in"),
        ("y ~ x##k", r"write a\*b"),
        ("y ~ x#k", "no '#'"),
        ("y ~ x + x*x", r"I\(x\*\*2\)"),
        ("y ~ x + x:x", r"I\(x\*\*2\)"),
        ("y ~ i.g", r"write C\(x\)"),
        ("y ~ factor(g)", r"write C\(\)"),
    ],
)
def test_habits_from_stata_and_r(formula, message):
    with pytest.raises(br.DataError, match=message):
        read(formula, DATA)


def test_what_only_resembles_those_habits():
    expected = read("y ~ x + k", DATA)
    assert_same(read("y ~ . - z - site - g - g", DATA), expected)
    assert_same(read("y ~ (x + k) * (x + k) - k:x", DATA), expected)
    assert_same(read("y ~ x + Q('# kids')", DATA.rename(columns={"k": "# kids"})), expected)


@pytest.mark.parametrize(
    "other", [np.exp(Y / 10), -Y, Y.clip(-5, 5), Y > 0, Y.rank(), np.log(Y.where(Y > 0))]
)
def test_the_dot_leaves_out_another_form_of_the_outcome(other):
    experiment, warnings = read_with_warnings("y ~ .", DATA.assign(other=other))
    assert_same(experiment, read("y ~ .", DATA))
    assert experiment.cleaning.left_out == {"other": "restates the outcome"}
    assert len(warnings) == 1 and "'other'" in warnings[0]


def test_the_dot_leaves_out_what_the_outcome_was_cut_from():
    experiment, _ = read_with_warnings("rich ~ .", DATA.assign(rich=Y > 3))
    assert experiment.cleaning.left_out == {"y": "restates the outcome"}


def test_strong_nested_or_rare_predictors_stay():
    close = Y + np.random.default_rng(0).normal(0, 0.2, 240)
    data = DATA.assign(close=close, top=Y.eq(Y.max()), rare=Z * (np.arange(240) < 40))
    assert {"close", "top", "rare"} <= set(read("y ~ .", data).names.covariates)
    # Whoever had a degree before has one after.
    data = DATA.assign(y=K > 60, before=K > 80).drop(columns="k")
    assert "before" in read("y ~ .", data).names.covariates


@pytest.mark.parametrize(
    "other",
    [Z * K, Z * (K > 40), (1 - Z) * K, K.where((Z == 1) & (K > 40)), DATA["g"].where(Z == 1, "a")],
)
def test_a_covariate_that_depends_on_the_treatment(other):
    data = DATA.assign(other=other)
    experiment, warnings = read_with_warnings("y ~ .", data)
    assert_same(experiment, read("y ~ .", DATA))
    assert experiment.cleaning.left_out == {"other": "depends on the treatment"}
    assert len(warnings) == 1
    named, warnings = read_with_warnings("y ~ other", data)
    assert named.names.covariates
    assert len(warnings) == 1 and "one arm, far beyond chance: 'other'" in warnings[0]


def test_chance_is_judged_by_cluster_and_by_each_blocks_share():
    room = np.arange(240) // 20
    data = DATA.assign(room=room, z=room % 2, city=np.isin(room, [1, 3, 5]))
    assert "city" in read("y ~ .", data, block=None, cluster="room").names.covariates
    rows = np.arange(240)
    data = DATA.assign(site=rows // 120, z=np.where(rows < 120, rows >= 4, rows % 2))
    data["common"] = (rows >= 4) & (rows < 60)
    assert "common" in read("y ~ .", data).names.covariates


@pytest.mark.parametrize("code", [-99, -999, 999, 9998, -88])
@pytest.mark.parametrize("left", ["y", "I(y > 0)"])
def test_survey_codes_in_the_outcome(code, left):
    data = with_values(DATA, "y", [1, 5, 9], code, float)
    _, warnings = read_with_warnings(f"{left} ~ x", data)
    assert len(warnings) == 1 and f"'y' holds {code} in 3 of its rows" in warnings[0]


def test_real_values_that_look_like_survey_codes():
    for y in (np.arange(240) % 100, np.arange(240) - 99, np.arange(240) % 17 - 9):
        assert read_with_warnings("y ~ x", DATA.assign(y=y))[1] == []


@pytest.mark.parametrize("label", ["None", "NAN", "missing", ".a", -99, "1.0", "01"])
def test_doubtful_block_labels(label):
    _, warnings = read_with_warnings("y ~ x", with_values(DATA, "site", SOME_ROWS, label))
    assert len(warnings) == 1 and f"'{label}'" in warnings[0]


def test_block_labels_that_a_float_has_rounded():
    with pytest.warns(br.BlockRegWarning, match="may have merged"):
        read("y ~ x", DATA.assign(site=(DATA["site"] + 10**8).astype("float32")))


def test_an_arm_called_unknown():
    data = with_values(DATA.assign(z=np.where(Z, "cash", "control")), "z", np.s_[::5], "unknown")
    with pytest.warns(br.BlockRegWarning, match="'unknown' count as an arm"):
        read("y ~ x", data)


def test_a_comparison_that_turns_a_missing_arm_into_control():
    data = with_values(DATA, "z", SOME_ROWS, np.nan)
    with pytest.warns(br.BlockRegWarning, match="'z' is missing in 35 of the rows"):
        read("y ~ x", data, treat=data["z"] == 1)
    assert_same(read("y ~ x", DATA, treat=Z == 1), read("y ~ x", DATA))


def test_a_column_that_marks_the_controls():
    data = DATA.assign(control=1 - Z)
    with pytest.warns(br.BlockRegWarning, match="wrong sign"):
        read("y ~ x", data, treat="control")
    assert_same(read("y ~ x", data, treat="control", control=1), read("y ~ x", DATA))


def test_none_may_mean_zero():
    with pytest.raises(br.DataError, match="holds 'none'"):
        read("y ~ k", with_values(DATA, "k", [3], "none"))


def test_codes_held_as_text_compare_with_text():
    data = DATA.assign(state=(K % 4).map("{:02}".format))
    got = columns(read("y ~ I(state == '01') + I(state.isin(['00', '03']))", data))
    np.testing.assert_array_equal(got, np.column_stack([K % 4 == 1, np.isin(K % 4, [0, 3])]))


def test_statas_own_missing_values():
    data = DATA
    for row, column in enumerate(["y", "z", "site", "x"]):
        data = with_values(data, column, [row], np.nan)
    file = io.BytesIO()
    data.to_stata(file, write_index=False)
    kept = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    assert_same(*(read_with_warnings("y ~ . + I(x**2)", d)[0] for d in (kept, data)))


def test_the_first_level_of_a_polars_categorical_does_not_depend_on_row_order():
    data = DATA.sort_values("g", ascending=False)
    other = pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Categorical))
    assert_same(read("y ~ g", other), read("y ~ g", data))
    other = other.with_columns(pl.col("g").cast(pl.String).cast(pl.Enum(["c", "a", "b"])))
    assert read("y ~ g", other).names.covariates == ("g[T.a]", "g[T.b]")


def test_an_outcome_that_is_a_sum_of_what_the_dot_takes_in():
    data = DATA.assign(gain=(Y - DATA["x"] / 3).astype("float32"))
    with pytest.warns(br.BlockRegWarning, match="weighted sum of the covariates 'y', 'x', so"):
        read("gain ~ .", data)
    assert read_with_warnings("gain ~ . - y", data)[1] == []


@pytest.mark.parametrize("left", ["I(data.y > 0)", "I(data['y'] > 0)"])
def test_a_comparison_does_not_hide_gaps_in_the_callers_frame(left):
    data = with_values(DATA, "y", [1, 2, 30], np.nan)
    with pytest.warns(br.BlockRegWarning, match="Dropped 3 of 240"):
        model = br.ate(f"{left} ~ x", data, treat="z")
    np.testing.assert_array_equal(model.endog, data["y"].dropna() > 0)


def test_a_comparison_that_misses_a_spelling():
    data = DATA.assign(y=np.where(Y > 0, np.where(K > 50, "yes", "Yes"), "no"))
    with pytest.raises(br.DataError, match="would miss some"):
        read("I(y == 'yes') ~ x", data)
    for left in ("I(y.str.strip().str.lower() == 'yes')", "y.isin(['yes', 'Yes'])", "I(y != 'no')"):
        np.testing.assert_array_equal(read(f"{left} ~ x", data).sample.outcome, Y > 0)


def test_block_labels_that_differ_by_round_off():
    site = np.where(np.arange(240) < 120, 0.1 + 0.2, 0.3)
    with pytest.warns(br.BlockRegWarning, match="round-off"):
        read("y ~ x", DATA.assign(site=site))
