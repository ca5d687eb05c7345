"""What summaries, tables and plots all say about one of our results."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.data.experiment import Names
from blockreg.inference.compliers import WEAK_F
from blockreg.inference.diagnostics import control_mean
from blockreg.report.columns import Column, estimates_of
from blockreg.report.designs import design_in_words, method_in_words

if TYPE_CHECKING:
    from blockreg.api.results import BlockRegResults

_CHUNK = 2**16
METHOD_NAMES = {
    "unadjusted": "Unadjusted",
    "ols": "OLS",
    "lasso": "Lasso",
    "post_lasso": "Post-Lasso",
    "ridge": "Ridge",
    "enet": "Elastic net",
}


def method_name(result: BlockRegResults) -> str:
    """The method as a reader knows it: a RandomForestRegressor is a "Random forest"."""
    options = result._options
    if options.learner is not None:
        name = re.sub(r"(?<=.)(Regressor|Classifier)$", "", result.method)
        return re.sub(r"(?<=.)[A-Z](?=[a-z])", lambda m: f" {m[0].lower()}", name)
    suffix = ", pooled" * options.pooled + ", as published" * options.as_published
    return METHOD_NAMES[result.method] + suffix


def arm_name(names: Names, label: str) -> str:
    """An arm's label, with the treatment's name where the label alone says nothing."""
    bare = label in ("True", "False") or label.replace(".", "").lstrip("-").isdigit()
    if not bare or label not in names.arms:
        return label
    return "\N{NO-BREAK SPACE}".join([names.treat, "=", label])


def contrast_name(names: Names, treated: int) -> str:
    """A contrast in words."""
    return f"{arm_name(names, names.arms[treated])} vs {names.arms[0]}"


def covariate_spreads(result: BlockRegResults, columns: Ints) -> Floats:
    """Some covariates' standard deviations, which make their coefficients comparable."""
    covariates = result._experiment.sample.covariates
    # A few rows at a time, so that a large matrix is never copied.
    step = max(1, _CHUNK // max(1, len(columns)))
    origin, sums = covariates[0, columns], np.zeros((2, len(columns)))
    for start in range(0, len(covariates), step):
        part = covariates[start : start + step].take(columns, axis=1) - origin
        sums += part.sum(axis=0), np.einsum("ij,ij->j", part, part)
    mean, square = sums / len(covariates)
    return np.sqrt(np.maximum(square - mean**2, 0))


def assignment_error(result: BlockRegResults) -> float:
    """A standard error in the outcome's units, which a weak first stage does not inflate."""
    found = result._estimate
    effects = result._effects if found.intention is None else found.intention.outcome
    return float(effects.std_errors.min() or found.unadjusted.std_errors.min())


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
            remarks.append(f"the first stage is weak (F = {intention.first_stage_f:.3g})")
    if names.clusters is not None:
        remarks.append("inference allows for assignment by cluster")
    if result._effects.rerandomized is not None:
        remarks.append("inference allows for rerandomization")
    return Column(
        names.outcome,
        estimates_of(result, alpha),
        statistics_of(result),
        tuple(remarks),
        precision=assignment_error(result),
        treat=names.treat,
        received=names.received,
        design=design_in_words(
            result._estimate.blocks,
            clustered=names.clusters is not None,
            rerandomized=result.rerandomization is not None and result.rerandomization.accepted,
        ),
        method=method_in_words(method_name(result)),
        errors="design-based",
    )
