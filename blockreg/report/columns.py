"""What a table or a coefficient plot needs from a fitted model, ours or statsmodels'."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blockreg.checks import check_alpha
from blockreg.errors import some
from blockreg.report.grid import as_label
from blockreg.report.markup import Text, to_plain


@dataclass(frozen=True)
class Estimate:
    """One coefficient, with the p-value and interval that its own model gives."""

    value: float
    std_err: float
    pvalue: float
    low: float
    high: float


@dataclass(frozen=True)
class Column:
    """One fitted model."""

    outcome: str
    estimates: dict[str, Estimate]
    #: Values by the keys of `STATISTICS`. A dict holds one value per contrast.
    statistics: dict[str, Any] = field(default_factory=dict)
    #: What a reader of the estimates must be told, as clauses.
    remarks: tuple[str, ...] = ()
    #: Whether it is a result of this package, all of whose coefficients are treatment effects.
    ours: bool = False
    #: The standard error of the effect of assignment, which sets the control mean's decimals.
    precision: float = 0.0


#: The rows that can stand under the estimates, in order, with their titles.
STATISTICS = {
    "control_mean": "Control mean",
    "first_stage": "First stage",
    "nobs": "Observations",
    "clusters": "Clusters",
    "blocks": "Blocks",
    "method": "Method",
    "offered": "Covariates offered",
    "selected": "Covariates selected",
    "variance_ratio": "Variance / unadjusted",
    "r_squared": "R-squared",
}


def estimates_of(result: Any, alpha: float) -> dict[str, Estimate]:
    """A result's coefficients by name."""
    names = getattr(result.params, "index", None)
    if names is None:
        names = result.model.exog_names
    values = [result.params, result.bse, result.pvalues, result.conf_int(alpha)]
    rows = np.column_stack([np.asarray(part, dtype=float) for part in values])
    return {str(name): Estimate(*row) for name, row in zip(names, rows.tolist(), strict=True)}


def _statsmodels_column(result: Any, alpha: float) -> Column:
    model = getattr(result, "model", None)
    statistics: dict[str, Any] = {}
    if model is not None:
        statistics["method"] = type(model).__name__
    if hasattr(result, "nobs"):
        statistics["nobs"] = round(result.nobs)
    if hasattr(result, "rsquared"):
        statistics["r_squared"] = float(result.rsquared)
    if (
        getattr(result, "cov_type", "") == "cluster"
        and np.ndim(getattr(result, "n_groups", ())) == 0
    ):
        statistics["clusters"] = int(result.n_groups)
    return Column(str(getattr(model, "endog_names", "")), estimates_of(result, alpha), statistics)


@functools.singledispatch
def column_of(result: Any, alpha: float) -> Column:
    """Read one of statsmodels' results. Ours register their own readers."""
    if not all(hasattr(result, name) for name in ("params", "bse", "pvalues", "conf_int")):
        cure = " Call its fit() first." if hasattr(result, "fit") else ""
        raise TypeError(
            f"Expected a result of blockreg or statsmodels, not {type(result).__name__}.{cure}"
        )
    if np.ndim(result.params) != 1:
        raise TypeError("A result with several equations cannot stand in one column.")
    return _statsmodels_column(result, alpha)


def as_list(value: Any) -> list[Any]:
    """The items of a collection; any other value is the only item."""
    many = hasattr(value, "__iter__") and not isinstance(value, str)
    return list(value) if many else [value]


def one_each(values: Any, count: int, name: str) -> list[Any]:
    """Check that an argument has one entry per result."""
    items = as_list(values)
    if len(items) != count:
        raise ValueError(
            f"{name} needs one entry for each of the {count} results, not {len(items)}."
        )
    return items


def read_results(results: Any, titles: Any, alpha: float) -> tuple[list[Column], list[Text] | None]:
    """Read one result, a list of them or a mapping from their titles; return the titles too."""
    check_alpha(alpha)
    if isinstance(results, Mapping):
        results, titles = results.values(), list(results) if titles is None else titles
    columns = [column_of(result, alpha) for result in as_list(results)]
    if not columns:
        raise ValueError("There are no results to show.")
    if titles is None:
        return columns, None
    return columns, [as_label(title) for title in one_each(titles, len(columns), "titles")]


def check_labels(labels: object) -> Mapping[Any, Any]:
    """Return the user's labels, or refuse them."""
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(
            "labels must be a dict from names to what is printed, such as {'z': 'Treated'}. "
            "Column headings go in titles=, and a LaTeX reference key in label=."
        )
    return labels or {}


def aligned_rows(
    columns: Sequence[Column], keep: Any, labels: Mapping[Any, Any]
) -> dict[Text, list[Estimate | None]]:
    """Each row's estimates, by its label. Names that share a label share a row."""
    ours_first = sorted(columns, key=lambda column: not column.ours)
    names = list(dict.fromkeys(name for column in ours_first for name in column.estimates))
    if keep is not None:
        wanted = as_list(keep)
        unknown = [name for name in wanted if name not in names]
        if unknown or not wanted:
            problem = f"No result has {some(unknown)}" if unknown else "keep is empty"
            raise ValueError(f"{problem}. The coefficients are {some(names, 12)}.")
        names = list(dict.fromkeys(wanted))
    else:
        names.sort(key=lambda name: name in ("Intercept", "const"))
    rows: dict[Text, list[Estimate | None]] = {}
    for name in names:
        label = as_label(labels.get(name, name))
        row = rows.setdefault(label, [None] * len(columns))
        for j, column in enumerate(columns):
            if name in column.estimates:
                if row[j] is not None:
                    raise ValueError(
                        f"labels gives two coefficients of result {j + 1} the label "
                        f"{to_plain(label)!r}; give each its own."
                    )
                row[j] = column.estimates[name]
    return rows
