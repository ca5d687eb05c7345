"""Awkward data, all the way to an estimate."""

import warnings

import numpy as np
import pandas as pd
import pytest
from input_cases import clean_frame, with_values

import blockreg as br

CLEAN = clean_frame()
METHODS = ["lasso", "ols", "post_lasso", "ridge", "enet"]


def fit(formula, data, method="lasso", **options):
    return br.ate(formula, data, treat="z", block="site").fit(method, **options)


def numbers(result):
    return [result.params.iloc[0], result.bse.iloc[0], result.df_resid]


def by_hand(data):
    """The blocked difference in means, and its standard error when no arm has a single unit."""
    cells = data.groupby(["site", "z"])["y"].agg(["mean", "var", "size"]).unstack()
    shares = cells["size"].sum(axis=1) / len(data)
    variance = shares**2 @ (cells["var"] / cells["size"]).sum(axis=1)
    return [shares @ (cells["mean"][1] - cells["mean"][0]), np.sqrt(variance)]


def as_text(series, rng):
    mark = rng.choice(["", ".", "N/A" if series.name in ("site", "g") else "NA", "n/a"])
    pad = " " * rng.integers(2)
    return series.astype(object).map(lambda v: mark if pd.isna(v) else f"{pad}{v}{pad}")


def disguise(data, rng):
    """The same experiment under random types, labels, row order and index."""
    numeric = [
        lambda s: s.astype("Float64"),
        lambda s: s.astype("float32"),
        lambda s: s.astype("double[pyarrow]"),
        lambda s: s.astype(object).where(s.notna(), pd.NA),
        lambda s: as_text(s, rng),
        lambda s: as_text(s, rng).astype("string"),
    ]
    text = [
        lambda s: s.astype("category").cat.add_categories("unused"),
        lambda s: s.astype("string[pyarrow]"),
        lambda s: s.astype(object).where(s.notna(), None),
        lambda s: as_text(s, rng),
    ]
    arms = [("placebo", "drug"), ("No", "Yes"), (False, True), ("0", "1"), ("Control", "cash")]
    labels = dict(enumerate(arms[rng.integers(len(arms))]))
    sites = {k: f"s{j}" for k, j in enumerate(rng.permutation(8))}
    data = data.assign(z=data["z"].map(labels), site=data["site"].map(sites))
    if labels[0] is False:
        data["z"] = data["z"].astype("boolean")
    for column in data:
        forms = numeric if column in ("y", "x", "k") else text
        if data[column].dtype != "boolean":
            data[column] = forms[rng.integers(len(forms))](data[column])
    data = data.iloc[rng.permutation(len(data)), rng.permutation(data.shape[1])]
    return data.set_axis(rng.integers(0, 50, len(data)))


@pytest.mark.parametrize("seed", range(40))
def test_random_disguises_give_the_clean_result_or_an_error(seed):
    rng = np.random.default_rng(seed)
    data = clean_frame(seed=seed)
    data = data.mask(rng.random(data.shape) < 0.03)
    messy = disguise(data, rng)

    # The clean frame is made without the package: no gaps, and its own dummies.
    clean = data.dropna(subset=["y", "z", "site"])
    plain = clean[["y", "z", "site"]].copy()
    for column in ("x", "k"):
        plain[column] = clean[column].fillna(clean[column].mean())
        plain[f"no_{column}"] = clean[column].isna().astype(float)
    plain = plain.join(pd.get_dummies(clean["g"].fillna("d"), drop_first=True, dtype=float))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BlockRegWarning)
        got, expected = (fit("y ~ .", d, "ols", pooled=True) for d in (messy, plain))
        assert numbers(got) == pytest.approx(numbers(expected), rel=1e-9)
        assert numbers(fit("y ~ .", messy, "unadjusted"))[:2] == pytest.approx(by_hand(clean))
        column = rng.choice(["y", "x", "k"])
        row = got._experiment.rows[0]
        with pytest.raises(br.DataError, match=f"'{column}'"):
            fit("y ~ .", with_values(messy, column, [row], rng.choice(["3,5", "inf", "12%"])))


@pytest.mark.parametrize("method", METHODS)
def test_no_covariate_or_one(method):
    assert numbers(fit("y ~ 1", CLEAN, method))[:2] == pytest.approx(by_hand(CLEAN))
    assert fit("y ~ x", CLEAN, method).selected == ["x"]


@pytest.mark.parametrize("method", ["lasso", "ols"])
def test_useless_columns_cost_no_degrees_of_freedom(method):
    padded = fit("y ~ x + C(site) + one + none", CLEAN.assign(one=1, none=np.nan), method)
    assert numbers(padded) == pytest.approx(numbers(fit("y ~ x", CLEAN, method)))


@pytest.mark.parametrize("pooled", [False, True])
def test_collinear_columns(pooled):
    data = CLEAN.assign(twin=CLEAN["x"], total=CLEAN["x"] + CLEAN["k"])
    result = fit("y ~ x + k + twin + total", data, "ols", pooled=pooled)
    assert numbers(result) == pytest.approx(numbers(fit("y ~ x + k", data, "ols", pooled=pooled)))
    assert result.selected == ["x", "k"]
    assert "twin" in str(result.summary()) and "total" in str(result.summary())
    doubled, single = (fit(f, data, pooled=pooled) for f in ("y ~ x + twin + k", "y ~ x + k"))
    assert numbers(doubled) == pytest.approx(numbers(single), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_constants_within_an_arm_or_a_fold(method):
    one_row = (np.arange(96) == np.flatnonzero(CLEAN["z"])[0]).astype(float)
    data = CLEAN.assign(y=CLEAN["y"] * CLEAN["z"], rare=one_row)
    result = fit("y ~ x + rare", data, method)
    assert np.isfinite(numbers(result)).all()
    assert not result.coef.iloc[:, 0].any()
    assert np.isfinite(numbers(fit("rare ~ x + k", data, method))).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pooled", [False, True])
def test_scales_and_origins(method, pooled):
    data = CLEAN.assign(w=np.random.default_rng(0).integers(-16, 16, 96) / 8)
    data["y"] += 2 * data["w"]
    moved = data.assign(x=data["x"] * 1e-8, k=data["k"] * 1e12, w=data["w"] + 1e9, y=data.y + 1e9)
    got, expected = (fit("y ~ x + k + w", d, method, pooled=pooled) for d in (moved, data))
    assert numbers(got) == pytest.approx(numbers(expected), rel=1e-6)


def test_ols_with_too_many_covariates():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(96, 45))).add_prefix("n")
    with pytest.raises(br.DataError, match=r"(?i)lasso"):
        fit("y ~ .", CLEAN.join(noise), "ols")


def pairs(n_pairs):
    return CLEAN[: 2 * n_pairs].assign(site=lambda d: d.index // 2, z=lambda d: d.index % 2)


def test_too_few_units_for_ten_folds():
    assert np.isfinite(numbers(fit("y ~ x", pairs(6)))).all()
    with pytest.warns(br.BlockRegWarning, match="unadjusted"):
        result = fit("y ~ x", pairs(2))
    first, second = np.diff(pairs(2)["y"])[::2]
    # Two pairs are too few for the paired formula: each is compared with the other.
    expected = [(first + second) / 2, abs(first - second) / np.sqrt(2), 1]
    assert numbers(result) == pytest.approx(expected)
    with pytest.raises(br.DataError):
        fit("y ~ 1", pairs(1))


def test_one_pair_among_large_blocks():
    data = pd.concat([CLEAN, pd.DataFrame({"y": [1.0, 9.0], "z": [0, 1], "site": 99})])
    estimate, std_err = by_hand(CLEAN)
    variance = (96 / 98 * std_err) ** 2 + (2 / 98 * (8 - estimate)) ** 2
    expected = [(96 * estimate + 2 * 8) / 98, np.sqrt(variance)]
    assert numbers(fit("y ~ 1", data))[:2] == pytest.approx(expected)


def test_pairs_mixed_with_triplets():
    sizes = np.array([2, 2, 2, 3, 3])
    site = np.repeat(np.arange(5), sizes)
    data = CLEAN[:12].assign(site=site, z=np.diff(site, prepend=-1))
    means = data.groupby(["site", "z"])["y"].mean().unstack()
    effects, weights = means[1] - means[0], sizes**2 / (12 - 2 * sizes)
    estimate = sizes @ effects / 12
    variance = weights @ (effects - estimate) ** 2 / (12 + weights.sum())
    assert numbers(fit("y ~ 1", data))[:2] == pytest.approx([estimate, np.sqrt(variance)])


def test_row_order_does_not_matter_with_fold_labels():
    data = CLEAN.assign(fold=np.arange(96) % 5)
    shuffled = data.sample(frac=1, random_state=0)
    got, expected = (fit("y ~ x + k + g", d, folds=d["fold"]) for d in (shuffled, data))
    assert numbers(got) == pytest.approx(numbers(expected), rel=1e-6)
