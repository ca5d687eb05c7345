"""Seeds, workers, failures and bad requests."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

import blockreg as br


@pytest.fixture(scope="module")
def population():
    return br.Population.from_paper("hybrid_unequal", n=60, n_covariates=30)


def run(population, **changes):
    settings = {"balance": "x1 + x2", "p_accept": 0.05, "reps": 7, "rng": 3}
    return br.simulate(population, **settings | changes)


def assert_identical(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)


@pytest.mark.parametrize(
    ("backend", "n_jobs"), [("loky", 2), ("threading", 5), ("multiprocessing", 2)]
)
def test_workers_do_not_change_the_result(population, backend, n_jobs):
    with joblib.parallel_config(backend):
        shared = run(population, n_jobs=n_jobs)
    alone = run(population)
    assert_identical(shared.replications, alone.replications)
    assert_identical(shared.tidy(), alone.tidy())


def test_a_dask_cluster_gives_the_same_result(population):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,  # With only one, joblib would work in this process.
            processes=True,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **local,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config("dask"):
            shared = run(population)
        ran_here = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(ran_here.values()) > 0
    assert_identical(shared.replications, run(population).replications)


def test_the_recorded_seed_repeats_a_study(population):
    study = run(population, methods="unadjusted", rng=None)
    again, other = (run(population, methods="unadjusted", rng=study.seed + k) for k in (0, 1))
    assert_identical(study.replications, again.replications)
    assert not study.replications["estimate"].equals(other.replications["estimate"])


def test_a_larger_study_keeps_the_replications_of_a_smaller_one(population):
    small = br.simulate(population, "lasso", reps=3, rng=3).replications
    large = run({"other": br.Population.from_paper("no_block", n=20), "this": population})
    same = "population == 'this' and design == 'randomized' and method == 'lasso'"
    rows = large.replications.query(f"{same} and replication < 3").reset_index(drop=True)
    assert_identical(rows.drop(columns="population"), small)


def test_a_study_pickles(population):
    study = run(population)
    copy = pickle.loads(pickle.dumps(study))
    assert_identical(copy.tidy(), study.tidy())
    assert copy.assignment(2, design="rerandomized").equals(
        study.assignment(2, design="rerandomized")
    )


def test_failed_replications_are_counted_and_reported():
    # The standard error is zero just when the first two pairs treat their second unit.
    y0 = np.array([0, 1, 0, 1, 0, 0.0])
    population = br.Population(y0, y0 + np.array([0, 0, 0, 0, 1, 1]), block=np.arange(6) // 2)
    with pytest.warns(br.BlockRegWarning) as caught:
        study = br.simulate(population, "unadjusted", reps=40)
    doomed = [study.assignment(i).iloc[[1, 3]].all() for i in range(40)]
    rows, sentence = study.replications, f"{sum(doomed)} of 40 fits by 'unadjusted' failed"
    assert 0 < sum(doomed) == study.tidy()["failed"].item()
    assert rows["error"].notna().tolist() == rows["estimate"].isna().tolist() == doomed
    assert study.tidy()["bias"].item() == pytest.approx(rows["estimate"].mean() - 1 / 3)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert sentence in str(caught[0].message) and "standard error of zero" in str(caught[0].message)
    assert sentence in " ".join(str(study).split())
    assert study.table().as_frame()["Failed"].item() == str(sum(doomed))


class Fickle(LinearRegression):
    def fit(self, x, y):
        if (x > 2).sum() > 1:
            raise ArithmeticError("too large")
        warnings.warn(f"I saw {len(y)} rows", stacklevel=1)
        return super().fit(x, y)


def test_a_learners_errors_and_warnings_spare_the_other_methods():
    x = np.r_[3, 3, np.sin(np.arange(22))]
    population = br.Population(x + np.cos(np.arange(24)), x, x)
    with pytest.warns(br.BlockRegWarning, match="ArithmeticError: too large.*I saw") as caught:
        study = br.simulate(population, {"plain": "unadjusted", "mine": Fickle()}, reps=20, folds=3)
    failed = study.tidy()["failed"]["randomized"]
    assert failed["plain"] == 0 < failed["mine"] < 20
    assert len(caught) == 1 and str(caught[0].message).count("I saw") == 1


def test_a_method_that_cannot_work_stops_the_study_at_once(population):
    with pytest.raises(br.DataError, match=r"'ols' failed in each.* of 'wide'.*room for"):
        br.simulate({"wide": population}, ["unadjusted", "ols"], reps=10**9)


def test_an_unreachable_threshold_is_an_error():
    y = np.sqrt(np.arange(8.0))
    population = br.Population(y, y, np.arange(8) == 0)
    with pytest.raises(br.DataError, match="No acceptable assignment"):
        br.simulate(population, "unadjusted", balance="x1", reps=5)


def test_a_classifier_has_no_power_curve():
    x = np.linspace(-2, 2, 40)
    y = (x + np.cos(7 * x) > 0).astype(int)
    study = br.simulate(br.Population(y, y, x), LogisticRegression(), reps=2, folds=2)
    with pytest.raises(ValueError, match="classifier"):
        study.power([0.1])


def test_a_model_of_counts_is_refitted_for_each_effect():
    x = np.linspace(-1, 1, 40)
    y = np.random.default_rng(0).poisson(np.exp(1 + 2 * x))
    study, moved = (
        br.simulate(br.Population(y, y + effect, x), PoissonRegressor(), reps=10, folds=2)
        for effect in (0, 2)
    )
    assert study.power([2]).squeeze() == moved.tidy()["power"].item()
    with pytest.raises(ValueError, match="needs a positive outcome"):
        study.detectable_effect()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"population": [1, 2]}, TypeError, "Population or a dict"),
        ({"population": {}}, TypeError, "empty dict"),
        ({"methods": []}, ValueError, "at least one method"),
        ({"methods": ["lasso", "lasso"]}, ValueError, "label of its own"),
        ({"methods": "laso"}, ValueError, "Did you mean 'lasso'"),
        ({"methods": {"method": "lasso"}}, ValueError, "keys of methods= are labels"),
        ({"methods": {"penalty": "min"}}, ValueError, "keys of methods= are labels"),
        ({"methods": [{"rng": 1}]}, ValueError, "seeds its own"),
        ({"covariates": ["x0"]}, br.DataError, "x0"),
        ({"balance": "age"}, br.DataError, "age"),
        ({"p_accept": 0.1}, ValueError, "balance="),
        ({"balance": "x1", "p_accept": 0}, ValueError, "p_accept"),
        ({"method": "ols"}, TypeError, "takes methods="),
        ({"replications": 5}, TypeError, "'replications' is not an argument"),
        ({"reps": 1}, ValueError, "reps must be"),
        ({"reps": 10.5}, ValueError, "reps must be"),
        ({"alpha": 95}, ValueError, "alpha"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"rng": -1}, ValueError, "rng"),
    ],
)
def test_bad_requests_are_refused_by_name(population, arguments, error, message):
    with pytest.raises(error, match=message):
        br.simulate(**{"population": population, "reps": 2} | arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.assignment(2), "from 0 to 1"),
        (lambda study: study.assignment(-1), "replication must be"),
        (lambda study: study.assignment(0, design="rerandomized"), "design must be"),
        (lambda study: study.assignment(0, population="a"), "population must be left out"),
        (lambda study: study.power([]), "effects must be"),
        (lambda study: study.power([np.nan]), "effects must be"),
        (lambda study: study.detectable_effect(80), "power must"),
        (lambda study: study.table(columns=["mse"]), "columns must be"),
        (lambda study: study.table(scale=0), "scale must be"),
        (lambda study: study.table(digits=-1), "digits must be"),
    ],
)
def test_bad_questions_to_a_study_are_refused_by_name(population, call, message):
    with pytest.raises(ValueError, match=message):
        call(br.simulate(population, "unadjusted", reps=2))
