"""`randomize`, `make_blocks` and `full_match` read data by the same rules as `ate`."""

import numpy as np
import polars as pl
import pytest
from input_cases import clean_frame, with_values

import blockreg as br

CLEAN = clean_frame()
CALLS = {
    "randomize": lambda d, right: (
        br.randomize(d, block="site", balance=right, p_accept=0.1, rng=1).treat
    ),
    "make_blocks": lambda d, right: br.make_blocks(d, right),
    "full_match": lambda d, right: br.full_match(f"z ~ {right}", d),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=list(CALLS))


@each_call
@pytest.mark.parametrize(
    "disguise",
    [
        lambda d: d.astype(str),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"k": "int8", "x": "float32", "g": "category"}),
        lambda d: d.assign(z=np.where(d["z"], "drug", "placebo"), site=9 - d["site"]),
        lambda d: d.set_axis(["same"] * len(d)),
        pl.from_pandas,
    ],
)
def test_disguises_give_the_clean_design(call, disguise):
    right = "x + I(k**2) + g"
    np.testing.assert_array_equal(call(disguise(CLEAN), right), call(CLEAN, right))


@each_call
@pytest.mark.parametrize(
    ("data", "right", "message"),
    [
        (with_values(CLEAN, "x", [3], "3,5"), "x", "'x' looks like numbers"),
        (with_values(CLEAN, "x", [3], np.inf), "x", "'x' is infinite"),
        (CLEAN, "xx + k", "Did you mean 'x'"),
        (CLEAN.assign(who=[f"p{k}" for k in range(96)]), ".", "- who"),
    ],
)
def test_refusals(call, data, right, message):
    with pytest.raises(br.DataError, match=message):
        call(data, right)
