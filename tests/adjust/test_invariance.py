"""What must not change the answer, and what must change it in a known way."""

import numpy as np
import pytest
from experiments import MIXED, simulated
from pytest import approx

import blockreg as br

METHODS = ["unadjusted", "ols", "lasso", "post_lasso", "ridge", "enet"]
every_fit = pytest.mark.parametrize(
    ("method", "pooled"), [(method, pooled) for method in METHODS for pooled in (False, True)]
)


def figures(data, method, **options):
    res = br.ate("y ~ x0 + x1 + x2 + x3", data, treat="z", block="block").fit(method, **options)
    return np.array([res.params.iloc[0], res.bse.iloc[0], res.df_resid])


@every_fit
@pytest.mark.parametrize("seed", range(3))
def test_follows_an_affine_change_of_the_outcome(method, pooled, seed):
    data = simulated(seed=seed)
    a, b, c = np.random.default_rng(seed).normal(size=3) * [1000, 20, 50]
    value, error, df = figures(data, method, pooled=pooled)
    moved = figures(data.assign(y=a + b * data["y"] + c * data["z"]), method, pooled=pooled)
    assert moved == approx([b * value + c, abs(b) * error, df], rel=1e-6)


@every_fit
def test_ignores_the_covariates_units_and_origins(method, pooled):
    data = simulated().round(3)
    moved = data.assign(x0=data["x0"] * -1e-8, x1=data["x1"] * 1e12, x3=data["x3"] + 1e9)
    assert figures(moved, method, pooled=pooled) == approx(
        figures(data, method, pooled=pooled), rel=1e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_pooled_fit_ignores_block_effects(method):
    data = simulated()
    moved = data.assign(y=data["y"] + 100 * np.sin(data["block"]))
    assert figures(moved, method, pooled=True) == approx(figures(data, method, pooled=True))


@every_fit
def test_ignores_block_labels_and_with_fold_labels_row_order(method, pooled):
    data = simulated()
    renamed = data.assign(block="b" + (50 - data["block"]).astype(str))
    assert figures(renamed, method, pooled=pooled) == approx(figures(data, method, pooled=pooled))
    shuffled = data.sample(frac=1, random_state=0)
    assert figures(shuffled, method, pooled=pooled, folds=shuffled["block"] % 4) == approx(
        figures(data, method, pooled=pooled, folds=data["block"] % 4), rel=1e-6
    )


@every_fit
def test_swapping_the_arms_flips_the_sign(method, pooled):
    data = simulated()
    options = {"pooled": pooled, "folds": data["block"] % 4}
    swapped = figures(data.assign(z=1 - data["z"]), method, **options)
    assert swapped * [-1, 1, 1] == approx(figures(data, method, **options), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_default_estimate_is_the_published_one_with_equal_weights(method):
    data = simulated([(4, 6)] * 8)
    assert figures(data, method)[0] == approx(figures(data, method, as_published=True)[0])


@pytest.mark.parametrize("pooled", [False, True])
def test_lasso_spans_least_squares_and_no_adjustment(pooled):
    data = simulated()
    ols = figures(data, "ols", pooled=pooled)[0]
    assert figures(data, "lasso", penalty=0, pooled=pooled)[0] == approx(ols)
    everything = ["x0", "x1", "x2", "x3"]
    assert figures(data, "lasso", unpenalized=everything, pooled=pooled)[0] == approx(ols)
    assert figures(data, "lasso", penalty=1e9, pooled=pooled) == approx(figures(data, "unadjusted"))


@pytest.mark.parametrize("seed", range(5))
def test_pooled_lasso_meets_its_optimality_conditions(seed):
    """The objective, n V(Y - X gamma) / 2 + penalty * sum s_j |gamma_j|, from unadjusted fits."""
    data = simulated(MIXED, p=8, seed=seed)
    x, n = data.filter(like="x").to_numpy(), len(data)
    design = {"treat": data["z"].to_numpy(), "block": data["block"].to_numpy()}
    res = br.BlockReg(data["y"].to_numpy(), x, **design).fit(pooled=True, penalty=0.4)
    gamma = res.coef["total"].to_numpy()

    def variance(values):
        return br.BlockReg(values, **design).fit().bse.iloc[0] ** 2

    residual = data["y"].to_numpy() - x @ gamma
    slope = np.array(
        [
            n * (variance(residual + c) - variance(residual - c)) / 4 / np.sqrt(n * variance(c))
            for c in x.T
        ]
    )
    assert 0 < np.count_nonzero(gamma) < len(gamma)
    assert slope[gamma != 0] == approx(0.4 * np.sign(gamma[gamma != 0]))
    assert np.abs(slope[gamma == 0]).max() <= 0.4
