"""Every fit meets its optimality conditions, computed here from the rows in plain NumPy."""

import itertools

import numpy as np
import pytest
from pytest import approx

from blockreg.solver import elastic_net, ridge, sparse

SHAPES = [(12, 3), (14, 30), (40, 12), (40, 90), (120, 9)]


def sample(seed, n, p, kind="normal"):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 1)) * (30 if kind == "collinear" else 0.5)
    if kind == "binary":  # with columns that are constant, or equal, in some training sets
        x = 1.0 * (x > 1)
    y = 1 + x[:, :3] @ [1, -2, 1] + rng.standard_t(4, size=n)
    return x, y, rng.permutation(n) % 6


def violation(x, y, coef, penalty, l1_ratio=1.0, intercept=True, unpenalized=None):
    """The largest breach of the conditions, in the response's standard deviations."""
    if intercept:
        x, y = x - x.mean(axis=0), y - y.mean()
    scale, s_y = np.sqrt(np.mean(x**2, axis=0)), np.sqrt(np.mean(y**2))
    assert not coef[scale == 0].any()
    weights = np.ones(len(coef)) if unpenalized is None else ~unpenalized / np.mean(~unpenalized)
    l1, l2 = penalty * weights * l1_ratio, penalty * weights * (1 - l1_ratio) / s_y
    slope = x.T @ (y - x @ coef) / len(y) / np.where(scale > 0, scale, 1) - l2 * coef * scale
    breach = np.where(coef != 0, np.abs(slope - l1 * np.sign(coef)), np.abs(slope) - l1)
    return breach.max() / s_y


def check(x, y, folds, penalty, **options):
    fit = elastic_net(x, y, folds, penalty=penalty, **options)
    assert fit.converged
    assert violation(x, y, fit.coef, fit.penalty, **options) < 1e-8
    for k, coef in enumerate(fit.fold_coefs):
        assert violation(x[folds != k], y[folds != k], coef, fit.penalty, **options) < 1e-8
    return fit


@pytest.mark.parametrize("l1_ratio", [1, 0.9, 0.1, 0])
@pytest.mark.parametrize("kind", ["normal", "collinear", "binary"])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_conditions(n, p, kind, l1_ratio):
    settings = itertools.product(["min", "1se", 0.2, 1e-3, 0], [True, False], [0, 2])
    for seed, (penalty, intercept, n_kept) in enumerate(settings):
        options = {"intercept": intercept, "unpenalized": np.arange(p) >= p - n_kept}
        check(*sample(seed, n, p, kind), penalty, l1_ratio=l1_ratio, **options)


@pytest.mark.parametrize("l1_ratio", [1, 0.5, 0])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_path_and_curve_against_separate_fits(n, p, intercept, l1_ratio):
    x, y, folds = sample(0, n, p)
    options = {"l1_ratio": l1_ratio, "intercept": intercept}
    fit = elastic_net(x, y, folds, penalty="min", stop_early=False, **options)
    assert fit.penalties[-1] / fit.penalties[0] == approx(1e-2 if n < p else 1e-4)
    if l1_ratio:
        assert not fit.path[0].any() and fit.path[1].any()
    for step in (0, 20, 60, 99):
        penalty, coef, errors = fit.penalties[step], np.zeros(p), np.empty(n)
        coef[fit.path_columns] = fit.path[step]
        assert violation(x, y, coef, penalty, **options) < 1e-5
        for k in range(6):
            train = folds != k
            residuals = y - x @ check(x[train], y[train], None, penalty, **options).coef
            errors[~train] = residuals[~train] - intercept * residuals[train].mean()
        assert fit.cv_mean[step] == approx(np.mean(errors**2), rel=1e-4)


@pytest.mark.parametrize("penalty", [1e-4, 1.0])
@pytest.mark.parametrize(("n", "p"), [(30, 200), (150, 120), (600, 90)])
def test_ridge_against_its_closed_form(n, p, penalty):
    x, y, _ = sample(1, n, p)
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    expected = np.linalg.solve(z.T @ z / n + penalty / y.std() * np.eye(p), z.T @ y / n)
    fit = check(x, y, None, penalty, l1_ratio=0)
    assert fit.coef * x.std(axis=0) == approx(expected, abs=1e-8)


@pytest.mark.parametrize("penalty", ["min", 0.5])
def test_newtons_method_on_the_residual_against_the_active_set_method(penalty, monkeypatch):
    data = sample(2, 20, 150)
    expected = check(*data, penalty, l1_ratio=0.02)
    assert np.count_nonzero(expected.coef) > 2 * 20
    monkeypatch.setattr(sparse, "_LEAST_ROOM", 0)
    fit = check(*data, penalty, l1_ratio=0.02)
    assert fit.penalty == expected.penalty
    assert fit.fold_coefs == approx(expected.fold_coefs, abs=1e-8)
    assert fit.cv_mean == approx(expected.cv_mean, rel=1e-3)


def test_leave_one_out():
    x, y, _ = sample(3, 25, 8)
    assert check(x, y, np.arange(25), "min").fold_coefs.shape == (25, 8)


def test_stopping_early_leaves_the_same_fit():
    data = sample(4, 100, 150)
    early, full = (elastic_net(*data, penalty="min", stop_early=stop) for stop in (True, False))
    assert len(early.penalties) < len(full.penalties) == 100
    assert np.array_equal(early.cv_mean, full.cv_mean[: len(early.cv_mean)])
    assert np.array_equal(early.fold_coefs, full.fold_coefs)


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_too_few_iterations_are_reported(l1_ratio, monkeypatch):
    monkeypatch.setattr(sparse, "_MAX_ITERATIONS", 1)
    assert not elastic_net(*sample(5, 40, 12), penalty=0.01, l1_ratio=l1_ratio).converged


def test_an_unfinished_ridge_is_reported(monkeypatch):
    lanczos = ridge._lanczos

    def cramped(problem, grid, most, tolerances):
        return lanczos(problem, grid, 2, tolerances)

    monkeypatch.setattr(ridge, "_lanczos", cramped)
    assert not elastic_net(*sample(5, 40, 12), penalty=0.01, l1_ratio=0).converged


@pytest.mark.parametrize("rule", ["min", "1se"])
@pytest.mark.parametrize(("n", "p", "noise"), [(60, 150, 3), (200, 90, 0.01), (900, 60, 1)])
def test_a_rough_end_of_the_ridge_path_changes_nothing(n, p, noise, rule):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p)).cumsum(axis=1)
    data = x, x[:, 5] + noise * rng.normal(size=n), np.arange(n) % 10
    quick, full = (
        elastic_net(*data, penalty=rule, l1_ratio=0.0, stop_early=early) for early in (True, False)
    )
    assert quick.converged and quick.penalty == full.penalty
    assert quick.fold_coefs == pytest.approx(full.fold_coefs, abs=1e-11)
