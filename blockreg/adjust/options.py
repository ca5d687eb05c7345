"""The arguments of `fit`, checked, in the form that the estimators read."""

from __future__ import annotations

import difflib
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from blockreg.arrays import Bools, Ints

Method = Literal["lasso", "ols", "post_lasso", "ridge", "enet", "unadjusted"]
Penalty = Literal["1se", "min"] | float

#: Cross-validation needs this many folds to have a spread worth the name.
FEWEST_FOLDS = 3


@dataclass(frozen=True)
class Options:
    """How to estimate. With a `learner`, `method` is "learner"."""

    method: Method | Literal["learner"] = "lasso"
    learner: Any = None
    #: For the control arm and for a treated arm.
    penalties: tuple[Penalty, Penalty] = ("1se", "1se")
    n_folds: int = 10
    #: The user's fold of each row of the sample, in place of `n_folds`.
    fold_labels: Ints | None = None
    unpenalized: Bools | None = None
    l1_ratio: float | None = None
    pooled: bool = False
    as_published: bool = False
    seed: int = 0

    @property
    def penalized(self) -> bool:
        """Whether the method is the Lasso or one of its relatives."""
        return self.method in ("lasso", "post_lasso", "ridge", "enet")

    @property
    def tuned(self) -> bool:
        """Whether cross-validation chooses a penalty, or the elastic net's mix."""
        by_rule = any(isinstance(penalty, str) for penalty in self.penalties)
        return self.penalized and (by_rule or (self.method == "enet" and self.l1_ratio is None))

    def on_rows(self, rows: Ints | Bools) -> Options:
        """The options for some of the sample's rows."""
        if self.fold_labels is None:
            return self
        return replace(self, fold_labels=self.fold_labels[rows])


def check_options(
    method: Any,
    *,
    penalty: Any = "1se",
    n_folds: Any = 10,
    fold_labels: Ints | None = None,
    unpenalized: Bools | None = None,
    l1_ratio: Any = None,
    pooled: Any = False,
    as_published: Any = False,
    seed: int = 0,
) -> Options:
    """Refuse bad arguments by name, and gather the rest."""
    name, learner = _check_method(method)
    for flag, value in (("pooled", pooled), ("as_published", as_published)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{flag} must be True or False, not {value!r}.")
    if pooled and as_published:
        raise ValueError("pooled=True is not in the paper, so as_published=True cannot go with it.")
    if unpenalized is not None and not unpenalized.any():
        unpenalized = None
    if learner is not None:
        linear_only = {
            "pooled=True": pooled,
            "as_published=True": as_published,
            "unpenalized=": unpenalized is not None,
            "penalty=": not (isinstance(penalty, str) and penalty == "1se"),
        }
        for argument, given in linear_only.items():
            if given:
                raise ValueError(
                    f"{argument} is for the linear methods; it does not combine with a "
                    "scikit-learn estimator."
                )
    fewest = FEWEST_FOLDS if learner is None else 2
    if not isinstance(n_folds, numbers.Integral) or int(n_folds) < fewest:
        raise ValueError(
            f"folds must be a whole number of at least {fewest}, or one label per row, "
            f"not {n_folds!r}."
        )
    return Options(
        method=name,
        learner=learner,
        penalties=_check_penalties(penalty, pooled),
        n_folds=int(n_folds),
        fold_labels=fold_labels,
        unpenalized=unpenalized,
        l1_ratio=_check_l1_ratio(l1_ratio, name),
        pooled=bool(pooled),
        as_published=bool(as_published),
        seed=seed,
    )


def _check_method(method: Any) -> tuple[Any, Any]:
    known = get_args(Method)
    if isinstance(method, str):
        if method in known:
            return method, None
        close = difflib.get_close_matches(method.lower(), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"method must be one of {', '.join(map(repr, known))} or a scikit-learn estimator, "
            f"not {method!r}.{hint}"
        )
    if isinstance(method, type):
        raise TypeError(f"method needs an estimator, not its class: write {method.__name__}().")
    if not all(hasattr(method, needed) for needed in ("fit", "predict", "get_params")):
        raise TypeError(
            f"method must be a name such as 'lasso', or a scikit-learn regressor or classifier, "
            f"not {method!r}."
        )
    from sklearn.base import clone

    return "learner", clone(method)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _check_penalties(penalty: Any, pooled: bool) -> tuple[Penalty, Penalty]:
    is_pair = np.ndim(penalty) == 1
    given = list(penalty) if is_pair else [penalty, penalty]
    valid = [p in ("1se", "min") if isinstance(p, str) else _is_number(p) and p >= 0 for p in given]
    if len(given) != 2 or not all(valid):
        raise ValueError(
            "penalty must be '1se', 'min', a number of at least 0, or a (control, treated) pair "
            f"of those, not {penalty!r}."
        )
    if is_pair and pooled:
        raise ValueError("pooled=True fits both arms at once, so it takes one penalty, not a pair.")
    checked: list[Any] = [p if isinstance(p, str) else float(p) for p in given]
    return checked[0], checked[1]


def _check_l1_ratio(l1_ratio: Any, method: str) -> float | None:
    if l1_ratio is None:
        return None
    if method != "enet":
        raise ValueError("l1_ratio is for method='enet' only.")
    if not _is_number(l1_ratio) or not 0 <= l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be a number from 0 to 1, or None, not {l1_ratio!r}.")
    return float(l1_ratio)
