"""A request past a limit is refused by name, before anything of its size is made."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from experiments import simulated

import blockreg as br
from blockreg import limits

DATA = simulated([(100, 100)])


def fit(data=DATA):
    return br.ate("y ~ 1", data, treat="z").fit()


def study(**options):
    return br.simulate(br.Population(DATA["y"], DATA["y"]), "unadjusted", **options)


def corrected(reps):
    return br.Trial(DATA, treat="z").effects(["y"]).corrected("romano_wolf", reps=reps)


@pytest.mark.parametrize(
    ("call", "name", "limit"),
    [
        (lambda: fit().randomization_test(reps=10**10), "reps", limits.MOST_REPS),
        (lambda: fit().randomization_test(reps=10**400), "reps", limits.MOST_REPS),
        (lambda: fit().randomization_test(reps=10**8), "reps", limits.MOST_FITS),
        (lambda: fit().randomization_test(n_jobs=10**6), "n_jobs", limits.MOST_WORKERS),
        (
            lambda: fit(simulated([(10**4, 10**4)])).randomization_test(reps=10**7),
            "reps times",
            limits.MOST_REDRAWN,
        ),
        (lambda: corrected(10**10), "reps", limits.MOST_REPS),
        (lambda: corrected(10**8), "reps", limits.MOST_FITS),
        (lambda: br.randomize(DATA).draws(10**10), "reps", limits.MOST_REPS),
        (lambda: br.randomize(DATA).draws(10**7), "reps times", limits.MOST_VALUES),
        (lambda: study(reps=10**10), "reps", limits.MOST_REPS),
        (lambda: study(reps=10**8), "reps times", limits.MOST_FITS),
        (lambda: study(reps=2).power(range(10**10)), "effects", limits.MOST_EFFECTS),
        (lambda: br.Population.from_paper("no_block", n=10**10), "n times", limits.MOST_VALUES),
        (
            lambda: br.Population.from_paper("no_block", n_covariates=10**6),
            "n_covariates",
            limits.MOST_COLUMNS,
        ),
    ],
)
def test_too_much_is_refused(call, name, limit):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}.* limit of {limit:,}\\."):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


def test_a_small_design_is_enumerated_however_many_draws_are_allowed():
    test = fit(simulated([(4, 4)])).randomization_test(reps=limits.MOST_REPS)
    assert test.exact and test.reps == 70 and np.isfinite(test.pvalue)


def test_the_manual_lists_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.rst").read_text()
    stated = [line.split("- ")[-1] for line in page.splitlines()]
    values = [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MOST_")]
    assert all(stated.count(value) >= values.count(value) for value in values)
