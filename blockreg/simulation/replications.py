"""One population under one design: draw an assignment, and fit it as a user would."""

from __future__ import annotations

import contextlib
import copy
import inspect
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockreg.adjust.methods import METHODS
from blockreg.api.model import BlockReg, experiment_of, model_of
from blockreg.arrays import Floats, Ints
from blockreg.design.design import Design
from blockreg.design.draws import Sampler
from blockreg.errors import DataError, some
from blockreg.simulation.population import Population, model_for
from blockreg.simulation.streams import Use, bits_for

DESIGNS = ("randomized", "rerandomized")
MEASURES = ("estimate", "std_err", "conf_low", "conf_high", "n_selected")

#: A method has this many replications in which to show that it can work at all.
_FIRST_TRIES = 20
#: Warning filters and BLAS's thread count belong to the process, so its threads take turns.
_PROCESS_STATE = threading.RLock()


@dataclass(frozen=True)
class Method:
    """The arguments of `fit`, and the covariates that it is offered (None for all)."""

    arguments: dict[str, Any]
    covariates: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Record:
    """What one fit found: `MEASURES`, or the error that stopped it."""

    values: tuple[float, ...] = (np.nan,) * len(MEASURES)
    error: str | None = None
    warnings: tuple[str, ...] = ()


def read_methods(methods: Any, shared: Mapping[str, Any]) -> dict[str, Method]:
    """Label each method, and merge its own arguments over the `shared` ones."""
    known = [*list(inspect.signature(BlockReg.fit).parameters)[1:], "covariates"]
    if "method" in shared:
        raise TypeError(f"simulate takes methods=, not method=: methods=[{shared['method']!r}].")
    if isinstance(methods, Mapping):
        if any(label in known and not _is_method(label, value) for label, value in methods.items()):
            raise ValueError(
                "The keys of methods= are labels, and its values the methods. Write "
                f"methods={{'a label': {dict(methods)!r}}}."
            )
        labelled = [(str(label), method) for label, method in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        labelled = [(_label(method), method) for method in listed]
    labels = [label for label, _ in labelled]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"methods= needs at least one method, each with a label of its own, not {labels}. "
            "To choose the labels, give a dict from label to method."
        )
    read = {}
    for label, method in labelled:
        arguments = {**shared, **(method if isinstance(method, Mapping) else {"method": method})}
        if "rng" in arguments:
            raise ValueError("Each replication seeds its own fits. Give rng= to simulate instead.")
        if unknown := [name for name in arguments if name not in known]:
            raise TypeError(
                f"{unknown[0]!r} is not an argument of simulate or of fit. A method takes "
                f"{some([name for name in known if name != 'rng'], len(known))}."
            )
        names = arguments.pop("covariates", None)
        names = names if names is None else tuple([names] if isinstance(names, str) else names)
        read[label] = Method(copy.deepcopy(arguments), names)
    return read


def _is_method(label: str, value: Any) -> bool:
    """Whether an entry that is named like an argument, such as "pooled", is a labelled method."""
    if label == "method":
        return False
    return isinstance(value, Mapping) or hasattr(value, "fit") or str(value) in METHODS


def _label(method: Any) -> str:
    if not isinstance(method, Mapping):
        return method if isinstance(method, str) else type(method).__name__
    details = [
        f"{name}={value!s}" if np.isscalar(value) else name
        for name, value in method.items()
        if name != "method"
    ]
    return ", ".join([_label(method.get("method", "lasso")), *details])


@dataclass(frozen=True)
class Setting:
    """All that a worker needs to run any replication of one population under one design."""

    #: One of `DESIGNS`.
    name: str
    design: Design
    sampler: Sampler
    y0: Floats
    y1: Floats
    #: By label: the model of some assignment, with covariates already cleaned, and its arguments.
    fits: dict[str, tuple[BlockReg, dict[str, Any]]]
    alpha: float
    seed: int

    def run(self, replications: range) -> list[list[Record]]:
        """For each replication, one record per method."""
        with _one_thread():
            return [self._replicate(number) for number in replications]

    def check(self, where: str) -> None:
        """Raise at once what would stop a method in every replication."""
        with _one_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for label in self.fits:
                errors: list[Exception] = []
                for number in range(_FIRST_TRIES):
                    drawn = self.draw(number)
                    try:
                        self._fit(label, *drawn)
                        break
                    except Exception as error:
                        errors.append(error)
                else:
                    if not isinstance(errors[0], DataError):
                        raise errors[0]
                    raise DataError(
                        f"The method {label!r} failed in each of the first {_FIRST_TRIES} "
                        f"replications{where}: {errors[0]}"
                    ) from errors[0]

    def draw(self, number: int) -> tuple[Ints, int]:
        """A replication's assignment, and the seed of its fits."""
        arm = self.sampler.draw(bits_for(self.seed, Use.ASSIGNMENT, *self._key(number)))
        return arm[self.design.unit], self.fit_seed(number)

    def fit_seed(self, number: int) -> int:
        """The `rng` of a replication's fits: small enough to survive a float or a spreadsheet."""
        return int(bits_for(self.seed, Use.FIT, *self._key(number)).random_raw()) >> 32

    def _key(self, number: int) -> tuple[int, int]:
        return DESIGNS.index(self.name), number

    def _fit(self, label: str, arm: Ints, seed: int) -> tuple[float, ...]:
        template, arguments = self.fits[label]
        model = reassigned(template, arm, np.where(arm == 1, self.y1, self.y0))
        result = model.fit(**arguments, rng=seed)
        low, high = result.conf_int(self.alpha).to_numpy()[0]
        return result.params.iloc[0], result.bse.iloc[0], low, high, len(result.selected)

    def _replicate(self, number: int) -> list[Record]:
        try:
            drawn = self.draw(number)
        except DataError as error:
            return [Record(error=_describe(error))] * len(self.fits)
        records = []
        for label in self.fits:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    record = Record(self._fit(label, *drawn))
                except Exception as error:  # A learner may raise anything.
                    record = Record(error=_describe(error))
            messages = tuple(dict.fromkeys(str(warning.message) for warning in caught))
            records.append(replace(record, warnings=messages))
        return records


def make_settings(
    population: Population,
    methods: Mapping[str, Method],
    balance: Any,
    p_accept: float,
    alpha: float,
    seed: int,
) -> list[Setting]:
    """The population under plain randomization and, with `balance`, under rerandomization."""
    subsets = dict.fromkeys(m.covariates for m in methods.values() if m.covariates is not None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The population gave these when it read its covariates.
        designs = [{c: model_for(population, c) for c in (None, *subsets)}]
        if balance is not None:
            full = model_for(population, None, balance, p_accept)
            designs.append({None: full} | {c: _with_balance(designs[0][c], full) for c in subsets})
    y0, y1 = population.units[["y0", "y1"]].to_numpy().T
    settings = []
    for name, models in zip(DESIGNS, designs, strict=False):
        design = experiment_of(models[None]).assigned
        fits = {label: (models[m.covariates], m.arguments) for label, m in methods.items()}
        settings.append(Setting(name, design, design.sampler(), y0, y1, fits, alpha, seed))
    return settings


def _with_balance(model: BlockReg, rerandomized: BlockReg) -> BlockReg:
    """The model under another's rerandomization, with the balance covariates that it lacks."""
    own, other = experiment_of(model), experiment_of(rerandomized)
    balance = other.assigned.balance
    assert balance is not None
    offered = own.sample.covariates.T
    lacking = {
        name: column
        for name, column in zip(other.names.balance, balance.T, strict=True)
        if name in other.names.covariates and not (offered == column).all(axis=1).any()
    }
    sample = replace(other.sample, covariates=np.column_stack([offered.T, *lacking.values()]))
    names = replace(
        own.names, covariates=(*own.names.covariates, *lacking), balance=other.names.balance
    )
    return model_of(replace(other, sample=sample, respondents=sample, names=names))


def reassigned(
    model: BlockReg, arm: Ints, outcome: Floats, received: Floats | None = None
) -> BlockReg:
    """The model of another assignment. Neither cleaning nor the criterion depends on which."""
    experiment = experiment_of(model)
    design, assigned = (
        replace(d, arm=arm) for d in (experiment.sample.design, experiment.assigned)
    )
    sample = replace(experiment.sample, design=design, outcome=outcome, received=received)
    return model_of(replace(experiment, sample=sample, assigned=assigned, respondents=sample))


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Compute on one thread, as sums split among several would round differently."""
    import scipy.linalg  # noqa: F401  (Only a BLAS that is already loaded can be limited.)
    from threadpoolctl import threadpool_limits

    with _PROCESS_STATE, threadpool_limits(1):
        yield
