"""Plots draw the results' own numbers, and stay legible."""

import itertools

import numpy as np
import pytest
import statsmodels.formula.api as smf
from experiments import simulated
from scipy import integrate

import blockreg as br
from blockreg.report.plots.distributions import plot_randomization

figure = pytest.importorskip("matplotlib.figure")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def off_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def ax():
    return figure.Figure().subplots()


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def dots(ax, marker="o"):
    return np.concatenate([line.get_xdata() for line in ax.lines if line.get_marker() == marker])


def bars(ax):
    return np.array([s[:, 0] for lines in ax.collections for s in lines.get_segments() if len(s)])


def test_compare_draws_the_intervals_and_none_for_a_what_if(fits, ax):
    result = fits["what_if"]
    frame = result.compare(0.1)
    assert result.plot_compare(ax, alpha=0.1) is ax
    assert rows(ax) == ["Unadjusted", "Rerandomized, what-if: no interval", "Adjusted"]
    assert dots(ax) == pytest.approx(frame.estimate.to_numpy())
    assert bars(ax) == pytest.approx(frame[["conf_low", "conf_high"]].dropna().to_numpy())
    assert "90%" in ax.get_xlabel()


def test_coefplot_shows_only_the_effect_of_a_regression_beside_ours(fits, ax):
    ols = smf.ols("math ~ gender + small", br.datasets.load_star()).fit()
    results = {"Ours": fits["lasso"], "Plain": ols}
    assert br.coefplot(results, ax) is ax
    assert rows(ax) == list(results)
    assert bars(ax) == pytest.approx(
        np.array([r.conf_int().loc["small"] for r in results.values()])
    )


def test_coefplot_names_results_by_what_tells_them_apart(fits, ax):
    br.coefplot([fits["lasso"], fits["published"], fits["ols"]], ax)
    assert rows(ax) == ["Lasso", "Lasso, as published", "OLS"]


def test_coefplot_gives_titled_results_of_one_estimate_a_row_each(fits, ax):
    results = {"Classes": fits["lasso"], "Plants": fits["pairs"]}
    br.coefplot(results, ax)
    assert rows(ax) == list(results)
    assert ax.get_legend() is None
    assert dots(ax) == pytest.approx([result.params.item() for result in results.values()])


def test_a_title_clears_the_legend_above_the_axes(fits):
    ax = fits["lasso"].plot_cv()
    title = ax.set_title("A title that the user adds")
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().y1 <= title.get_window_extent().y0
    assert title.get_window_extent().y1 <= ax.figure.bbox.y1


def test_balance_names_the_worst_of_400_and_draws_the_rest(fits, ax):
    differences = fits["wide"].balance_table().std_difference
    worst = differences.abs().nlargest(20).index
    assert fits["wide"].plot_balance(ax) is ax
    assert rows(ax) == [*worst, "380 others"]
    assert dots(ax) == pytest.approx(differences[worst].to_numpy())
    assert sorted(dots(ax, "|")) == pytest.approx(sorted(differences.drop(worst)))


def test_block_effects_are_darwins_differences(fits, ax):
    heights = br.datasets.load_maize().pivot(index="pair", columns="crossed", values="height")
    differences = (heights[1] - heights[0]).sort_values(ascending=False)
    assert fits["pairs"].plot_block_effects(ax) is ax
    assert rows(ax) == list(differences.index.astype(str))
    assert dots(ax) == pytest.approx(differences.to_numpy())


def test_block_effects_follow_the_contrast(fits, ax):
    fits["arms"].plot_block_effects(ax, contrast="small")
    expected = fits["arms"].block_effects().loc["class_type[T.small]", "estimate"]
    assert dots(ax) == pytest.approx(sorted(expected, reverse=True))


def test_the_chosen_penalties_are_marked(fits, ax):
    assert fits["wide"].plot_cv(ax) is ax
    assert dots(ax) == pytest.approx(fits["wide"].penalty.to_numpy())


def test_the_path_passes_through_the_coefficients(fits, ax):
    result = fits["wide"]
    assert result.plot_path(ax, arm=0, top=2) is ax
    assert legend(ax)[:2] == ["x0", "x399"]
    for line, name, column in zip(ax.lines, ("x0", "x399"), (0, 399), strict=False):
        at = np.abs(line.get_xdata() - result.penalty["0"]).argmin()
        expected = result.coef.loc[name, "0"] * result.model.exog[:, column].std()
        assert line.get_ydata()[at] == pytest.approx(expected, rel=1e-3)


def test_the_two_laws_are_densities_with_the_comparisons_spreads(fits, ax):
    result = fits["what_if"]
    assert result.plot_rerandomization(ax) is ax
    variances = []
    for line in ax.lines:
        x, density = line.get_data()
        assert integrate.trapezoid(density, x) == pytest.approx(1, abs=0.005)
        variances.append(integrate.trapezoid(density * x**2, x))
    expected = result.compare().loc["rerandomized", "variance_ratio"]
    assert variances[1] / variances[0] == pytest.approx(expected, rel=0.03)


def test_the_randomization_distribution_counts_draws_off_the_scale(ax):
    assert plot_randomization([*np.linspace(-2, 2, 99), np.inf], 1.5, 0.26, ax) is ax
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(0.99)
    assert list(ax.lines[0].get_xdata()) == [1.5, 1.5]
    assert legend(ax) == ["100 assignments (1 off the scale)", "Observed, p = 0.260"]


@pytest.mark.parametrize("kind", ["wide", "arms"])
@pytest.mark.parametrize("plot", ["compare", "balance", "block_effects", "cv", "path"])
def test_labels_neither_collide_nor_leave_the_figure(fits, kind, plot):
    ax = getattr(fits[kind], f"plot_{plot}")()
    ax.figure.draw_without_rendering()
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
        boxes = [label.get_window_extent() for at, label in ticks if low <= at <= high]
        assert boxes and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert all(ax.figure.bbox.padded(1).contains(*at) for at in ax.get_tightbbox().corners())


@pytest.mark.parametrize("kind", ["clusters", "weak", "full_compliance", "learner", "tiny"])
def test_other_kinds_of_result_are_drawn_within_the_axes(fits, kind):
    for plot in ("compare", "balance", "block_effects"):
        ax = getattr(fits[kind], f"plot_{plot}")(figure.Figure().subplots())
        left, right = ax.get_xlim()
        assert left < dots(ax).min() and dots(ax).max() < right


def test_names_are_not_read_as_mathematics_or_hidden(ax):
    data = simulated(p=2).rename(columns={"x0": r"$\bad$", "x1": "_hidden"})
    br.ate("y ~ .", data, treat="z", block="block").fit().plot_path(ax)
    ax.figure.draw_without_rendering()
    assert {r"\$\bad\$", "_hidden"} < set(legend(ax))


@pytest.mark.parametrize(
    ("kind", "plot", "arguments", "message"),
    [
        ("ols", "cv", {}, "no penalty to plot"),
        ("learner", "path", {}, "no penalty to plot"),
        ("complete", "cv", {}, "given as a number"),
        ("lasso", "path", {"arm": "big"}, "arm must be one of"),
        ("lasso", "rerandomization", {}, "balance="),
        ("lasso", "balance", {"top": 0}, "top must be"),
        ("pairs", "balance", {}, "no covariates"),
        ("arms", "block_effects", {"contrast": "big"}, "contrast must be one of"),
    ],
)
def test_a_plot_that_does_not_apply_says_why_and_opens_no_figure(
    fits, kind, plot, arguments, message
):
    with pytest.raises(ValueError, match=message):
        getattr(fits[kind], f"plot_{plot}")(**arguments)
    assert not pyplot.get_fignums()


def test_coefplot_tells_our_adjustment_from_a_regression(fits, ax):
    br.coefplot([fits["ols"], smf.ols("math ~ small", br.datasets.load_star()).fit()], ax)
    assert rows(ax) == ["OLS-adjusted", "OLS"]


def test_balance_has_plain_names(fits, ax):
    fits["lasso"].plot_balance(ax, labels={"birth": "Born"})
    assert {"gender: male", "birth is missing", "Born"} < set(rows(ax))


def test_blocks_without_an_interval_are_hollow_beside_those_with_one(fits, ax):
    fits["mixed"].plot_block_effects(ax)
    frame = fits["mixed"].block_effects()
    (hollow,) = [line for line in ax.lines if line.get_markerfacecolor() == "w"]
    assert sorted(hollow.get_xdata()) == sorted(frame.estimate[frame.std_err.isna()])
