"""A study's table and figures show its numbers."""

import numpy as np
import pytest

import blockreg as br

AWKWARD = "_50% & <b>$x$"


@pytest.fixture(scope="module")
def study():
    population = br.Population.from_paper("small_equal", n=40, n_covariates=3)
    methods = {"unadjusted": "unadjusted", AWKWARD: "ols"}
    return br.simulate(population, methods, balance="x1", p_accept=0.2, reps=30, alpha=0.1)


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_the_table_scales_outcomes_and_gives_shares_in_percent(study):
    table = study.table(columns=["sd", "power"], scale=10, digits=2, labels={"sd": "Spread"})
    expected = [
        [
            f"{10 * row.sd:.2f} ({10 * row.sd_se:.2f})",
            f"{100 * row.power:.1f} ({100 * row.power_se:.1f})",
        ]
        for row in study.tidy().itertuples()
    ]
    frame, notes = table.as_frame(), " ".join(table.as_text().split())
    assert frame.to_numpy().tolist() == expected and list(frame) == ["Spread", "Power"]
    assert "30 replications, with 90% intervals" in notes and "multiplied by 10." in notes


def test_labels_stay_text_in_latex_and_html(study):
    assert r"\_50\% \&" in study.table().as_latex() and "<b>" not in study.table().as_latex()
    assert "&amp; &lt;b&gt;" in study._repr_html_() and "<b>" not in study._repr_html_()


def test_violins_mark_each_methods_quantiles(study, ax):
    study.plot(ax)
    rows = study.replications
    errors = (rows["estimate"] - rows["effect"]).groupby([rows.design, rows.method], sort=False)
    expected = [np.quantile(group, [0.025, 0.5, 0.975]) for _, group in errors]
    np.testing.assert_allclose([line.get_xdata() for line in ax.lines[1:]], expected)
    assert len(ax.collections) == 4
    assert ax.get_yticklabels()[2].get_text() == "unadjusted, rerandomized"
    ax.figure.draw_without_rendering()


def test_the_power_plot_draws_the_power_frame(study, ax):
    study.plot_power([1, 0, 0.5], ax)
    curves = [line.get_ydata() for line in ax.lines[:4]]
    np.testing.assert_array_equal(curves, study.power([0, 0.5, 1]).T)
    assert list(ax.lines[4].get_ydata()) == [0.1, 0.1]
    assert ax.get_legend().get_texts()[1].get_text() == r"_50% & <b>\$x\$, randomized"
