"""`simulate`: check the request, share out the replications, and gather them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from blockreg.checks import check_alpha, check_count
from blockreg.design.balance import check_p_accept
from blockreg.seeds import Rng, resolve_seed
from blockreg.simulation.population import Population
from blockreg.simulation.replications import make_settings, read_methods
from blockreg.simulation.study import Study
from blockreg.simulation.workers import Workers


def simulate(
    population: Population | Mapping[str, Population],
    methods: Any = ("unadjusted", "lasso"),
    *,
    balance: str | Sequence[str] | None = None,
    p_accept: float | None = None,
    reps: int = 1000,
    alpha: float = 0.05,
    rng: Rng = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    **fit_arguments: Any,
) -> Study:
    """Assign a population many times, and analyse each assignment by every method.

    Parameters
    ----------
    population : Population or dict
        One population, or several by name.
    methods : list or dict
        Each method is a name, a scikit-learn estimator, or a dict of arguments for
        `BlockReg.fit`. That dict may also hold ``"covariates"``, the columns that the method is
        offered. To choose the labels, give a dict from label to method.
    balance : str or list of str, optional
        Covariates to rerandomize on. The study then compares two designs, ``"randomized"`` and
        ``"rerandomized"``. Under the second, every fit is given `balance` and `p_accept`.
    p_accept : float, optional
        The acceptance probability of the rerandomized design; 0.001 by default.
    reps : int
        The number of assignments for each population and design. All methods see the same ones.
    alpha : float
        Intervals have level 1 - `alpha`.
    rng : int, numpy.random.Generator or None
        Seeds the assignments and the folds. The study records it as `seed`.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.
    progress : bool
        Whether to show a progress bar, once the study has run for two seconds.
    **fit_arguments
        Arguments for every method, such as ``as_published=True``. A method's own come first.

    Returns
    -------
    Study
        A fit that fails is counted there, and the statistics cover the others. Failures and
        warnings are summed up in one warning at the end.

    Examples
    --------
    >>> import blockreg as br
    >>> population = br.Population.from_paper("small_equal", n=100, n_covariates=20)
    >>> study = br.simulate(population, ["unadjusted", "lasso"], reps=100)
    >>> rmse = study.tidy()["rmse"]["randomized"]
    >>> bool(rmse["lasso"] < rmse["unadjusted"])
    True
    """
    populations = _read_populations(population)
    chosen = read_methods(methods, fit_arguments)
    if balance is None and p_accept is not None:
        raise ValueError("p_accept= is for a rerandomized design: name its covariates in balance=.")
    p_accept = check_p_accept(0.001 if p_accept is None else p_accept)
    alpha, seed = check_alpha(alpha), resolve_seed(rng)
    workers = Workers(check_count(reps, "reps", 2), n_jobs, bool(progress))
    settings = []
    for name, one in populations.items():
        for setting in make_settings(one, chosen, balance, p_accept, alpha, seed):
            setting.check("" if name is None else f" of {name!r}")
            settings.append((name, setting))
    return Study(populations, settings, workers)


def _read_populations(population: Any) -> dict[str | None, Population]:
    several = isinstance(population, Mapping)
    named = {str(name): one for name, one in population.items()} if several else {None: population}
    wrong = [one for one in named.values() if not isinstance(one, Population)]
    if wrong or not named:
        raise TypeError(
            "population must be a Population or a dict of them, not "
            f"{type(wrong[0]).__name__ if wrong else 'an empty dict'}. Make one with "
            "br.Population(y0, y1, ...), br.Population.from_result(res) or "
            "br.Population.from_paper(scenario)."
        )
    if several and len(named) < len(population):
        raise ValueError("Two populations have the same name as text. Give each its own.")
    return dict(named.items())
