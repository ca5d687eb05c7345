"""The grid, the cross-validation and the coefficients against R's glmnet (glmnet/generate.R)."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from blockreg.solver import elastic_net

FOLDER = Path(__file__).parent / "glmnet"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def fit(case, penalty, *, use_folds=True, **options):
    data = np.loadtxt(FOLDER / f"{case.split()[0]}.csv", delimiter=",", skiprows=1)
    result = elastic_net(
        data[:, 2:],
        data[:, 1],
        data[:, 0].astype(int) if use_folds else None,
        penalty=penalty,
        l1_ratio=EXPECTED[case]["l1_ratio"],
        unpenalized=np.arange(data.shape[1] - 2) < EXPECTED[case]["n_unpenalized"],
        **options,
    )
    assert result.converged
    return result


@pytest.mark.parametrize("case", EXPECTED)
def test_curve(case):
    result = fit(case, "min", stop_early=False)
    assert result.penalties[::11] == approx(EXPECTED[case]["penalties"], rel=1e-8)
    assert result.cv_mean[::11] == approx(EXPECTED[case]["cv_mean"], rel=1e-4)
    assert result.cv_se[::11] == approx(EXPECTED[case]["cv_se"], rel=1e-4)


@pytest.mark.parametrize("rule", ["min", "1se"])
@pytest.mark.parametrize("case", EXPECTED)
def test_choice(case, rule):
    penalty, *coef = EXPECTED[case][rule]
    result = fit(case, rule)
    assert result.penalty == approx(penalty, rel=1e-8)
    assert result.coef == approx(coef, abs=1e-7)


@pytest.mark.parametrize("use_folds", [True, False])
@pytest.mark.parametrize("case", EXPECTED)
def test_given_penalty(case, use_folds):
    penalty, *coef = EXPECTED[case]["min"]
    result = fit(case, penalty, use_folds=use_folds)
    assert result.coef == approx(coef, abs=1e-7)
    assert result.penalty == penalty
    assert len(result.penalties) == len(result.cv_mean) == len(result.path) == 0
