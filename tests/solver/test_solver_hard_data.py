"""Awkward columns, extreme scales, large problems and bad arguments."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

from blockreg.solver import elastic_net, problem

every_penalty = pytest.mark.parametrize("l1_ratio", [1, 0.5, 0])


def sample(n, p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    return x, x[:, :3] @ [3, -2, 1] + rng.normal(size=n), np.arange(n) % 5


@pytest.fixture(params=[(200, 8), (40, 20), (30, 60)], ids=["moments", "rows", "wide"])
def data(request):
    return sample(*request.param)


def fit(x, y, folds, l1_ratio, penalty="min", **options):
    result = elastic_net(x, y, folds, penalty=penalty, l1_ratio=l1_ratio, **options)
    assert result.converged
    return result


@every_penalty
@pytest.mark.parametrize("unit", [1e-8, 1e12])
def test_units_do_not_matter(data, l1_ratio, unit):
    x, y, folds = data
    units = np.geomspace(1e-8, 1e12, x.shape[1])
    plain, scaled = fit(*data, l1_ratio), fit(x * units, y * unit, folds, l1_ratio)
    assert scaled.penalty / unit == approx(plain.penalty, rel=1e-10)
    assert scaled.fold_coefs * units / unit == approx(plain.fold_coefs, abs=1e-9)


@every_penalty
def test_large_means_do_not_matter(data, l1_ratio):
    x, y, folds = data[0] + 1e9, data[1] - 1e9, data[2]
    plain, shifted = fit(x - 1e9, y + 1e9, folds, l1_ratio), fit(x, y, folds, l1_ratio)
    assert shifted.cv_mean == approx(plain.cv_mean, rel=1e-9)
    assert shifted.fold_coefs == approx(plain.fold_coefs, abs=1e-9)


@every_penalty
def test_constant_columns_get_zero(data, l1_ratio):
    x, y, folds = data
    rounded = np.where(y > 0, 0.1 + 0.2, 0.3)
    more = np.column_stack([np.zeros(len(y)), np.full(len(y), 1e9 / 7), rounded, x])
    plain, result = fit(*data, l1_ratio), fit(more, y, folds, l1_ratio)
    assert not result.coef[:3].any() and not result.fold_coefs[:, :3].any()
    assert result.coef[3:] == approx(plain.coef, abs=1e-9)


@every_penalty
@pytest.mark.parametrize("size", [1, 1e9])
def test_a_column_that_varies_in_one_fold_only(data, l1_ratio, size):
    x, y, folds = data
    more = np.column_stack([np.where(folds == 2, size * y, 0.1), x])
    result = fit(more, y, folds, l1_ratio, 0.01)
    alone = fit(x[folds != 2], y[folds != 2], None, l1_ratio, 0.01)
    assert result.coef[0] != 0 and result.fold_coefs[2, 0] == 0
    assert result.fold_coefs[2, 1:] == approx(alone.coef, abs=1e-8)


def test_the_lasso_takes_the_first_of_identical_columns(data):
    x, y, folds = data
    result = fit(np.column_stack([x, x[:, :3], 5 - 3 * x[:, :3]]), y, folds, 1)
    assert result.fold_coefs[:, :-6] == approx(fit(*data, 1).fold_coefs, abs=1e-9)
    assert not result.fold_coefs[:, -6:].any()
    assert result.path_columns.max() < x.shape[1]


def test_the_first_of_identical_columns_is_taken_far_along_a_wide_path():
    x, y, folds = sample(80, 150)
    result = fit(np.tile(x, 3), y, folds, 1, stop_early=False)
    assert result.path_columns.max() < 150
    assert not fit(np.tile(x, 3), y, folds, 1, 0.003).fold_coefs[:, 150:].any()


@pytest.mark.parametrize("l1_ratio", [0.5, 0])
def test_a_ridge_term_shares_between_identical_columns(data, l1_ratio):
    x, y, folds = data
    coef = fit(np.column_stack([x, x[:, 0]]), y, folds, l1_ratio).coef
    assert coef[0] > 0 and coef[-1] == approx(coef[0], abs=1e-9)


@every_penalty
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9, 1e-12])
def test_nearly_identical_columns_converge(data, l1_ratio, gap):
    x, y, folds = data
    near = x + gap * np.random.default_rng(1).normal(size=x.shape)
    result = fit(np.column_stack([x, near]), y, folds, l1_ratio, 0.05)
    twins = fit(np.column_stack([x, x]), y, folds, l1_ratio, 0.05)
    pairs = [r.coef.reshape(2, -1).sum(axis=0) for r in (result, twins)]
    assert pairs[0] == approx(pairs[1], abs=100 * gap + 1e-8)


@every_penalty
@pytest.mark.parametrize("penalty", ["min", "1se", 0.1, 0])
def test_a_constant_response_selects_nothing(data, l1_ratio, penalty):
    x, y, folds = data
    result = fit(x, np.full(len(y), 0.1), folds, l1_ratio, penalty)
    assert not result.coef.any() and not result.fold_coefs.any()
    assert result.penalty == (0 if isinstance(penalty, str) else penalty)


@every_penalty
def test_a_response_that_varies_in_one_fold_only(data, l1_ratio):
    x, y, folds = data
    result = fit(x, y * (folds == 1), folds, l1_ratio, 0.01)
    assert result.coef.any() and not result.fold_coefs[1].any()


@every_penalty
def test_unpenalized_columns_that_explain_everything(data, l1_ratio):
    x, _, folds = data
    x = np.column_stack([x[:, :2], x[:, 0] + x[:, 1], x[:, 2:]])
    kept = np.arange(x.shape[1]) < 3
    result = fit(x, 4 + x[:, 0] - 2 * x[:, 1], folds, l1_ratio, unpenalized=kept)
    assert result.coef[:2] == approx([1, -2]) and not result.coef[2:].any()


@every_penalty
def test_no_penalty_is_least_squares(l1_ratio):
    x, y, folds = sample(40, 20)
    expected = np.linalg.lstsq(x - x.mean(axis=0), y, rcond=None)[0]
    assert fit(x, y, folds, l1_ratio, 0).coef == approx(expected, abs=1e-9)
    assert fit(x, y, folds, l1_ratio, unpenalized=np.ones(20, bool)).coef == approx(expected)


@every_penalty
def test_the_smallest_problems(l1_ratio):
    x, y, folds = sample(10, 3)
    assert fit(x[:, :0], y, folds, l1_ratio).fold_coefs.shape == (5, 0)
    assert not fit(x[:2], y[:2], folds[:2], l1_ratio).fold_coefs.any()
    assert not fit(x[:1], y[:1], None, l1_ratio, 0.1).coef.any()


def test_layout_and_chunks_do_not_matter(data, monkeypatch):
    x, y, folds = data
    expected = fit(*data, 1)
    monkeypatch.setattr(problem, "_CHUNK_BYTES", 1)
    by_fold = np.argsort(folds)
    x = np.asfortranarray(x[by_fold])
    x.flags.writeable = False
    result = fit(x, y[by_fold], folds[by_fold].astype(np.int8), 1)
    assert result.fold_coefs == approx(expected.fold_coefs, abs=1e-10)


def test_threads_do_not_interfere(data):
    ratios = [1, 0.5, 0] * 4
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda ratio: fit(*data, ratio), ratios))
    for ratio, result in zip(ratios, results, strict=True):
        assert np.array_equal(result.fold_coefs, fit(*data, ratio).fold_coefs)


@every_penalty
@pytest.mark.parametrize(("n", "p", "most"), [(100_000, 40, 0.3 * 100_000 * 40), (40, 8000, 8e6)])
def test_memory(n, p, most, l1_ratio):
    """Tall data are not copied, and wide data need far less than p x p values."""
    fit(*sample(20, 3), l1_ratio)
    data = sample(n, p)
    tracemalloc.start()
    try:
        fit(*data, l1_ratio)
        assert tracemalloc.get_traced_memory()[1] < 8 * most
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("which", [0, 1])
def test_unusable_values_are_refused(data, which, value):
    data[which][3] = value
    with pytest.raises(ValueError, match="must be finite"):
        elastic_net(*data, penalty="min")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(9)}, "x must be"),
        ({"penalty": "best"}, "penalty must be"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": np.nan}, "penalty must be"),
        ({"l1_ratio": 1.5}, "l1_ratio must"),
        ({"unpenalized": np.ones(2, bool)}, "one Boolean for each column"),
        ({"folds": None}, "needs folds"),
        ({"folds": np.zeros(10, int)}, "folds must"),
        ({"folds": np.arange(10) % 2 * 2}, "folds must"),
        ({"folds": np.arange(9) % 3}, "folds must"),
    ],
)
def test_bad_arguments(change, message):
    arguments = dict(zip(["x", "y", "folds"], sample(10, 3), strict=True), penalty="min")
    with pytest.raises(ValueError, match=message):
        elastic_net(**arguments | change)
