"""br.table on results. Darwin's figures are those of R's t.test, paired and Welch's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import blockreg as br


def row(table, name, below=0):
    frame = table.as_frame()
    return frame.iloc[list(frame.index).index(name) + below].tolist()


def test_darwins_maize_in_full(fits):
    unpaired = br.ate("height ~ 1", br.datasets.load_maize(), treat="crossed").fit()
    table = br.table([fits["pairs"], unpaired], show=["se", "ci", "p"], stars=True)
    assert table.as_frame().to_numpy()[:7].tolist() == [
        ["2.617**", "2.617**"],
        ["(1.218)", "(1.074)"],
        ["[0.004, 5.229]", "[0.391, 4.842]"],
        ["{0.050}", "{0.023}"],
        ["17.575", "17.575"],
        ["30", "30"],
        ["15", "1"],
    ]
    notes = " ".join(table.as_text().split())
    assert "p-values in braces. * p<0.10, ** p<0.05, *** p<0.01." in notes


def test_stars_are_off_by_default_and_follow_their_thresholds(fits):
    assert "*" not in br.table(fits["pairs"]).as_text()
    table = br.table(fits["pairs"], stars=[0.001, 0.05, 0.049], digits=1)
    assert row(table, "crossed") == ["2.6*"]
    assert "p<0.049" in table.as_text()


def test_the_rows_of_an_experimental_paper(fits):
    star = br.datasets.load_star()
    means = star[star.small == 0].groupby("school")["math"].mean()
    results = [fits[kind] for kind in ("unadjusted", "lasso", "published", "pooled")]
    table = br.table(results)
    assert row(table, "Control mean") == [f"{star.school.map(means).mean():.3f}"] * 4
    assert row(table, "Observations") == ["5,871"] * 4
    assert row(table, "Method") == ["Unadjusted", "Lasso", "Lasso, as published", "Lasso, pooled"]
    assert row(table, "Covariates offered") == ["0", "5", "5", "5"]
    assert row(table, "Covariates selected") == [str(len(r.selected)) for r in results]
    ratio = (results[1].bse / results[0].bse).item() ** 2
    assert row(table, "Variance / unadjusted")[:2] == ["1.000", f"{ratio:.3f}"]


def test_other_designs_get_their_rows_and_notes(fits):
    table = br.table([fits[kind] for kind in ("clusters", "weak", "rerandomized", "learner")])
    assert row(table, "Clusters") == ["39", "", "", ""]
    assert [bool(cell) for cell in row(table, "First stage")] == [False, True, False, False]
    assert row(table, "Method")[3] == "Decision tree"
    assert row(table, "Covariates selected")[3] == ""
    notes = " ".join(table.as_text().split())
    for phrase in ("(1): inference allows for assignment by cluster", "(2): the first stage is"):
        assert phrase in notes
    assert "(3): inference allows for rerandomization" in notes


def test_rows_align_by_name_or_label_with_statsmodels_beside(fits):
    star = br.datasets.load_star()
    ols = smf.ols("math ~ gender + small", star).fit(cov_type="HC2")
    arrays = sm.OLS(star.math.to_numpy(), sm.add_constant(star.small.to_numpy())).fit()
    labels = dict.fromkeys(["small", "class_type[T.small]", "x1"], "Small")
    table = br.table([ols, fits["arms"], fits["ols"], arrays], labels=labels)
    arms, ours = fits["arms"].params["class_type[T.small]"], fits["ols"].params["small"]
    expected = [ols.params["small"], arms, ours, arrays.params[1]]
    assert row(table, "Small") == [f"{value:.3f}" for value in expected]
    assert row(table, "Small", 1)[0] == f"({ols.bse['small']:.3f})"
    assert row(table, "gender[T.male]")[1:] == ["", "", ""]
    kept = br.table([ols, fits["ols"]], keep="small", show=None, statistics=[])
    assert list(kept.as_frame().index) == ["small"]


def test_headings_extra_rows_and_the_forms_of_latex(fits):
    table = br.table(
        {"A": fits["ols"], "B": fits["lasso"], "C": fits["pairs"]},
        groups=["STAR", "STAR", None],
        extra_rows={"Registered": [True, False, None]},
        caption="Main",
        label="tab:main",
        notes="Ours.",
    )
    assert list(table.as_frame()) == [("STAR", "A", "(1)"), ("STAR", "B", "(2)"), ("", "C", "(3)")]
    assert row(table, "Registered") == ["Yes", "No", ""]
    whole, bare = table.as_latex(), table.as_latex(environment="tabular")
    assert r"\caption{Main}\label{tab:main}" in whole and r"\cmidrule(lr){2-3}" in bare
    assert bare.startswith(r"\begin{tabular}") and bare.strip() in whole and "Ours" not in bare


def test_a_heading_wider_than_its_column_is_not_split(fits):
    assert "Bagrut_status" in br.table([fits["clusters"], fits["pairs"]]).as_text()


def test_outcomes_on_other_scales_keep_their_own_decimals(fits):
    table = br.table([fits["tiny"], fits["mixed"], fits["huge"]])
    value = fits["mixed"].params["z"]
    assert row(table, "z") == [f"{value * 1e-9:.2e}", f"{value:.3f}", f"{value * 1e6:,.0f}"]
    assert row(table, "Control mean")[1:] == ["0.059", "100,059,116"]


def test_every_kind_of_result_and_its_frames_compile(fits, typeset):
    tables = [br.table(result, show=["se", "ci", "p"], stars=True) for result in fits.values()]
    tables.append(br.table(list(fits.values())[:8], stars=True))
    for result in (fits["arms"], fits["what_if"], fits["clusters"]):
        frames = (result.compare(), result.balance_table(), result.tidy(), result.coef)
        tables += [br.table(frame) for frame in frames]
    body = "\\clearpage\n".join(table.as_latex() for table in tables)
    body += br.table(fits["wide"].balance_table()).as_latex(environment="longtable")
    text, log = typeset(body, r"\usepackage{graphicx,longtable}")
    assert "(1.218)[0.004,5.229]{0.050}" in text and "x399" in text
    assert "Overfull" not in log and "Missing character" not in log


def test_the_what_if_row_is_explained(fits):
    assert "what-if" in br.table(fits["what_if"].compare()).as_text()
    assert "what-if" not in br.table(fits["rerandomized"].compare()).as_text()


def test_blocks_numbered_from_zero_keep_their_labels(fits):
    frame = br.table(fits["mixed"].block_effects()).as_frame()
    assert list(frame.index) == [str(block) for block in range(14)]


def test_a_row_named_like_one_of_our_columns_keeps_its_name():
    frame = pd.DataFrame({"std_err": [1.0, np.nan]}, index=["std_err", "adjusted"])
    shown = br.table(frame).as_frame()
    assert (list(shown.index), list(shown)) == (["std_err", "adjusted"], ["Std. error"])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"titles": ["a", "b"]}, ValueError, "titles needs one entry"),
        ({"extra_rows": {"FE": [1, 2]}}, ValueError, "'FE' needs one entry"),
        ({"keep": "tall"}, ValueError, "No result has 'tall'"),
        ({"show": "t"}, ValueError, "show must be"),
        ({"stars": [5]}, ValueError, "stars must be"),
        ({"digits": -1}, ValueError, "digits must be"),
        ({"alpha": 95}, ValueError, "alpha must lie"),
        ({"statistics": ["aic"]}, ValueError, "Unknown statistics"),
        ({"label": "a}b"}, ValueError, "reference key"),
        ({"labels": ["a"]}, TypeError, "labels must be a dict"),
    ],
)
def test_bad_arguments_are_named(fits, arguments, error, message):
    with pytest.raises(error, match=message):
        br.table(fits["pairs"], **arguments)


def test_what_cannot_be_set_is_refused(fits):
    with pytest.raises(TypeError, match="Call its fit"):
        br.table([fits["pairs"].model])
    with pytest.raises(ValueError, match="no results"):
        br.table([])
    with pytest.raises(ValueError, match="stars= applies to results"):
        br.table(fits["pairs"].compare(), stars=True)
    with pytest.raises(ValueError, match="two coefficients"):
        br.table(fits["arms"], labels=dict.fromkeys(fits["arms"].params.index, "Same"))


def test_a_split_table_does_not_join_equal_headings_that_stood_apart():
    groups = ["Both", *["Left"] * 5, *["Both"] * 5]
    frame = pd.DataFrame([["text", *[1234567.125] * 10]] * 2)
    frame.columns = pd.MultiIndex.from_arrays([groups, list("abcdefghijk")])
    headings = [line.split() for line in br.table(frame).as_text().splitlines() if "Both" in line]
    assert headings == [["Both", "Left"], ["Both", "Both"]]
