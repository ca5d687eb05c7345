"""What summaries, tables and plots all say about one of our results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.experiment import Names
from blockreg.inference.compliers import WEAK_F
from blockreg.inference.diagnostics import control_mean
from blockreg.report.columns import Column, estimates_of

if TYPE_CHECKING:
    from blockreg.results import BlockRegResults

_METHODS = {
    "unadjusted": "Unadjusted",
    "ols": "OLS",
    "lasso": "Lasso",
    "post_lasso": "Post-Lasso",
    "ridge": "Ridge",
    "enet": "Elastic net",
}


def method_name(result: BlockRegResults) -> str:
    """The method as a reader knows it."""
    return _METHODS.get(result.method, result.method) + ", pooled" * result._options.pooled


def arm_name(names: Names, label: str) -> str:
    """An arm's label, with the treatment's name where the label alone says nothing."""
    bare = label in ("True", "False") or label.replace(".", "").lstrip("-").isdigit()
    return f"{names.treat} = {label}" if bare and label in names.arms else label


def contrast_name(names: Names, treated: int) -> str:
    """A contrast in words."""
    return f"{arm_name(names, names.arms[treated])} vs {names.arms[0]}"


def covariate_spreads(result: BlockRegResults, columns: Ints) -> Floats:
    """Some covariates' standard deviations, which make their coefficients comparable."""
    return result._experiment.sample.covariates[:, columns].std(axis=0)


def selected_by_size(result: BlockRegResults) -> list[str]:
    """The selected covariates, by decreasing coefficient per standard deviation."""
    coefs = np.abs([adjustment.coef for _, _, adjustment in result._linear_fits()])
    columns = np.flatnonzero(coefs.any(axis=0))
    sizes = coefs[:, columns].max(axis=0) * covariate_spreads(result, columns)
    return [result._names.covariates[j] for j in columns[np.argsort(-sizes, kind="stable")]]


def statistics_of(result: BlockRegResults) -> dict[str, Any]:
    """The rows that a table prints under the estimates."""
    names, found = result._names, result._estimate
    ratios = (result._effects.std_errors / found.unadjusted.std_errors) ** 2
    statistics: dict[str, Any] = {
        "control_mean": control_mean(result._experiment, found.blocks),
        "nobs": result.nobs,
        "blocks": found.blocks.n_blocks,
        "method": method_name(result),
        "offered": len(names.covariates) if found.adjustments else 0,
        "variance_ratio": dict(zip(names.contrasts, ratios.tolist(), strict=True)),
    }
    if result._options.learner is None:
        statistics["selected"] = len(result.selected)
    if names.clusters is not None:
        statistics["clusters"] = len(names.clusters)
    if found.intention is not None:
        statistics["first_stage"] = float(found.intention.take_up.values[0])
    return statistics


def as_column(result: BlockRegResults, alpha: float) -> Column:
    """A result as a column of a table."""
    names, intention = result._names, result._estimate.intention
    remarks = []
    if intention is not None:
        remarks.append("the estimate is the effect on compliers")
        if intention.first_stage_f < WEAK_F:
            remarks.append(f"the first stage is weak (F = {intention.first_stage_f:.2f})")
    if names.clusters is not None:
        remarks.append("inference allows for assignment by cluster")
    if result._effects.rerandomized is not None:
        remarks.append("inference allows for rerandomization")
    estimates = estimates_of(result, alpha)
    return Column(names.outcome, estimates, statistics_of(result), tuple(remarks), ours=True)
