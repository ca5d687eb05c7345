"""Our results in other packages' tables, each number under its own name."""

import re
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from experiments import simulated
from statsmodels.iolib.summary2 import summary_col

import blockreg as br


@pytest.fixture(scope="module")
def results(fits):
    ols = smf.ols("math ~ small", br.datasets.load_star()).fit()
    return [fits["arms"], fits["lasso"], ols, fits["clusters"], fits["rerandomized"]]


def test_summary_col(results):
    table = summary_col(results, info_dict={"N": lambda r: f"{r.nobs:.0f}"}).tables[0]
    for j, result in enumerate(results):
        for name, value in result.params.items():
            i = list(table.index).index(name)
            assert table.iloc[i : i + 2, j].tolist() == [
                f"{value:.4f}",
                f"({result.bse[name]:.4f})",
            ]
    assert table.loc["N"].tolist() == ["5837", "5871", "5871", "3821", "75"]


def test_summary_col_never_puts_the_effect_under_a_covariates_name():
    result = br.ate("y ~ x0", simulated(), treat="z", block="block").fit()
    assert list(summary_col([result]).tables[0].index) == ["z", ""]


def test_maketables(results):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(results, coef_fmt="b (se) [ci95l; ci95u] t").df.droplevel(0)
    for j, result in enumerate(results):
        for name, value in result.params.items():
            cell = table.loc[re.sub(r"\[T\.(.*)\]", r"=\1", name)].iloc[j]
            shown = [float(number) for number in re.findall(r"-?\d+\.\d+", cell)]
            expected = [value, result.bse[name], *result.conf_int().loc[name], result.tvalues[name]]
            assert shown == pytest.approx(expected, abs=1e-3)
    assert table.loc["Observations"].tolist() == ["5,837", "5,871", "5,871", "3,821", "75"]
    assert table.columns.get_level_values(0)[3] == "Bagrut_status"


def test_stargazer(fits, results):
    stargazer = pytest.importorskip("stargazer.stargazer")
    br.register_stargazer()
    table = stargazer.Stargazer(results)
    rows = [[c.strip(" \\") for c in line.split("&")] for line in table.render_latex().splitlines()]
    names = [cells[0] for cells in rows]
    for j, result in enumerate(results, start=1):
        for name, value in result.params.items():
            stars = "*" * sum(result.pvalues[name] < level for level in (0.1, 0.05, 0.01))
            assert rows[names.index(name)][j] == f"{value:.3f}$^{{{stars}}}$"
            assert rows[names.index(name) + 1][j] == f"({result.bse[name]:.3f})"
    assert rows[names.index("Observations")][1:] == ["5837", "5871", "5871", "3821", "75"]
    darwin = stargazer.Stargazer([fits["pairs"]])
    darwin.show_confidence_intervals(True)
    assert "(0.004 , 5.229)" in darwin.render_html()


def test_tables_need_neither_those_packages_nor_matplotlib():
    script = """
import sys
sys.modules.update(dict.fromkeys(["stargazer", "maketables", "matplotlib"]))
import blockreg as br
res = br.ate("height ~ 1", br.datasets.load_maize(), treat="crossed", block="pair").fit()
print(res, br.table(res))
for call in (res.plot_compare, br.register_stargazer):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "(1.218)" in output
    assert "pip install matplotlib" in output and "pip install stargazer" in output


@pytest.mark.parametrize("scalar", [True, False])
def test_joint_tests_are_called_as_in_statsmodels(fits, scalar):
    ours = fits["arms"]
    theirs = smf.ols("math ~ class_type", br.datasets.load_star()).fit()
    test, home = (
        ours.wald_test(np.eye(2), scalar=scalar),
        theirs.wald_test(np.eye(3), scalar=scalar),
    )
    assert np.shape(test.statistic) == np.shape(home.statistic)
    assert np.shape(test.pvalue) == np.shape(home.pvalue)
    statistic = ours.params @ np.linalg.solve(ours.cov_params(), ours.params) / 2
    assert np.squeeze(test.fvalue) == pytest.approx(statistic)
    assert ours.f_test(np.eye(2)).fvalue == pytest.approx(statistic)
    assert ours.f_test([1, -1]).pvalue == pytest.approx(ours.t_test([1, -1]).pvalue)
    assert "F test" in str(test)
