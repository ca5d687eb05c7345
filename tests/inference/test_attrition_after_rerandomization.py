"""Rerandomization balances all who were assigned, and so the respondents only in part."""

import numpy as np
import pytest
from experiments import simulated
from pytest import approx

import blockreg as br


@pytest.mark.parametrize("counts", [[(120, 80), (60, 140)], [(1, 1)] * 200])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_variance_is_that_of_the_redrawn_estimates(counts, clustered):
    """The outcome adds up balanced covariates, so that all of the variance is due to lost rows."""
    data = simulated(counts)
    data["y"] = (data["x0"] + data["x1"]).mask((data.index % 7 == 0) | (data["x0"] > 2))
    design = {"block": "block", "balance": "x0 + x1", "p_accept": 0.01}
    if clustered:
        data = data.loc[data.index.repeat(2)].rename_axis("cluster").reset_index()
        design["cluster"] = "cluster"
    prob = data.groupby("block")["z"].transform("mean")
    plan = br.randomize(data.assign(prob=prob), prob="prob", rng=0, **design)
    with pytest.warns(br.BlockRegWarning):
        res = br.ate("y ~ 1", data.assign(z=plan.treat), treat="z", **design).fit("unadjusted")

    seen = data["y"].notna().to_numpy()
    y, block = data["y"].to_numpy()[seen], data["block"].to_numpy()[seen]
    estimates = []
    for z in plan.draws(2000)[:, seen]:
        sizes, totals = (
            np.bincount(2 * block + z, values, 2 * len(counts)).reshape(-1, 2)
            for values in (None, y)
        )
        usable = sizes.min(axis=1) > 0
        differences = np.diff(totals[usable] / sizes[usable]).ravel()
        estimates.append(np.average(differences, weights=sizes[usable].sum(axis=1)))
    # Full credit for the balance would give less than a third of this.
    assert res.bse["z"] == approx(np.std(estimates), rel=0.1)
