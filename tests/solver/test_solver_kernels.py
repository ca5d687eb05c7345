"""The compiled building blocks against NumPy, and their cache."""

import numpy as np
import pytest
from numba import njit
from numba.core import caching, config
from pytest import approx

from blockreg.solver import compiling, factor, lanes
from blockreg.solver.problem import aligned


@njit
def both_products(matrix, rows, count, v, weights, products, combination):
    lanes.products(matrix, rows, count, v, products)
    lanes.combine(matrix, rows, count, weights, combination)


@njit
def append(stored, n, column, corner, slopes):
    factor.append(stored, n, slopes, corner - factor.solve(stored, n, column, slopes))


@njit
def remove_and_solve(stored, n, position, v, out):
    factor.remove(stored, n, position, out)
    factor.solve(stored, n - 1, v, out)


@pytest.mark.parametrize("count", range(10))
def test_products_with_chosen_rows(count):
    rng = np.random.default_rng(count)
    matrix, v, weights = rng.normal(size=(12, 24)), rng.normal(size=24), rng.normal(size=16)
    rows, products, combination = rng.permutation(12), np.empty(16), np.full(24, np.nan)
    both_products(matrix, rows, count, v, weights.copy(), products, combination)
    assert products[:count] == approx(matrix[rows[:count]] @ v, abs=1e-13)
    assert combination == approx(weights[:count] @ matrix[rows[:count]], abs=1e-13)


@pytest.mark.parametrize("n", [2, 7, 8, 9, 16, 21])
def test_the_factor_follows_its_matrix(n):
    rng = np.random.default_rng(n)
    z, v, out = rng.normal(size=(40, 24)), rng.normal(size=24), np.empty(24)
    matrix, stored = z.T @ z, np.full(factor.factor_size(n), np.nan)
    for i in range(n):
        append(stored, i, matrix[i], matrix[i, i], out)
    kept = list(range(n))
    while len(kept) > 1:
        position = rng.integers(len(kept))
        remove_and_solve(stored, len(kept), position, v, out)
        del kept[position]
        expected = np.linalg.solve(matrix[np.ix_(kept, kept)], v[: len(kept)])
        assert out[: len(kept)] == approx(expected, abs=1e-12)


def test_rows_start_on_cache_lines():
    assert all(aligned(n, 8).ctypes.data % 64 == 0 for n in range(1, 20))


def doubling():
    def double(value):
        return 2 * value

    return compiling.cached(double)


def test_compiled_code_is_kept_until_a_source_file_changes(tmp_path, monkeypatch):
    def loaded():
        function = doubling()
        assert function(2) == 4 and function.targetoptions["nogil"]
        return bool(function.stats.cache_hits)

    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "__file__", str(tmp_path / "compiling.py"))
    assert [loaded(), loaded()] == [False, True]
    (tmp_path / "callee.py").write_text("changed = True")
    assert [loaded(), loaded()] == [False, True]


def test_no_directory_can_be_written(monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError("read-only file system")

    monkeypatch.setattr(caching.os, "makedirs", refuse)
    function = doubling()
    assert function(2) == 4 and function.stats.cache_path is None
