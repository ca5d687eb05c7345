"""The summary of a fitted experiment."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.checks import check_alpha
from blockreg.design.blocks import Blocks
from blockreg.inference.compliers import WEAK_F, Intention
from blockreg.inference.effects import Effects
from blockreg.report.facts import arm_name, assignment_error, statistics_of
from blockreg.report.grid import INDENT, Align, Grid, Row
from blockreg.report.markup import Text
from blockreg.report.numbers import (
    Number,
    decimals_for,
    format_interval,
    format_level,
    format_number,
    format_pvalue,
)
from blockreg.report.result_notes import listed, notes_on
from blockreg.report.summary import Summary

if TYPE_CHECKING:
    from blockreg.api.results import BlockRegResults


def design_name(blocks: Blocks) -> str:
    """The kind of design that the block sizes show."""
    if blocks.n_blocks == 1:
        return "complete randomization"
    if (blocks.sizes == 2).all():
        return "matched pairs"
    if blocks.fine.all():
        return "fine blocks"
    return "fine and coarse blocks" if blocks.fine.any() else "randomized blocks"


def _span(values: Floats | Ints, form: str) -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (values.min(), values.max())))


def _number(value: float, decimals: int | None) -> Number:
    return Number(format_number(value, decimals))


def _fields(result: BlockRegResults) -> dict[str, object]:
    """The analysis, for the left column, and then the design."""
    names, blocks, statistics = result._names, result._estimate.blocks, statistics_of(result)
    two_arms, adjusted = len(names.arms) == 2, bool(result._estimate.adjustments)
    offered = len(names.covariates)
    if not adjusted:
        covariates = f"{offered:,} offered, none used" if offered else "none"
    elif "selected" in statistics:
        verb = "used" if result.method in ("ols", "ridge") else "selected"
        covariates = f"{statistics['selected']:,} of {offered:,} {verb}"
    else:
        covariates = f"{offered:,}"
    sizes = np.bincount(result._experiment.sample.arm)
    fields = {
        "Outcome": names.outcome,
        "Treatment": names.treat,
        "Contrast": f"{names.arms[1]} vs {names.arms[0]}" if two_arms else None,
        "Control arm": None if two_arms else names.arms[0],
        "Received": names.received,
        "Method": statistics["method"] if result._options.learner is None else result.method,
        "Covariates": covariates,
        "Control mean": _number(statistics["control_mean"], decimals_for(assignment_error(result))),
        "Design": design_name(blocks),
        "Observations": result.nobs,
        "Treated / control": f"{sizes[1]:,} / {sizes[0]:,}" if two_arms else None,
    }
    if names.clusters is not None:
        fields["Clusters"] = f"{len(names.clusters):,}" + f" ({names.cluster})" * bool(
            names.cluster
        )
    if blocks.n_blocks > 1:
        fields["Blocks"] = f"{blocks.n_blocks:,}" + f" ({names.block})" * bool(names.block)
        if blocks.fine.any() and not blocks.fine.all():
            fields["Fine blocks (an arm of one)"] = int(blocks.fine.sum())
        unit = "Units" if names.clusters is None else "Clusters"
        fields[f"{unit} per block"] = _span(blocks.sizes, ",")
        share = "Share treated" if two_arms else "Share in control"
        fields[share] = _span(blocks.counts[:, int(two_arms)] / blocks.sizes, ".2f")
    if not two_arms:
        arms = zip(names.arms, sizes, strict=True)
        fields["Observations by arm"] = listed([f"{arm_name(names, a)} ({n:,})" for a, n in arms])
    return {name: value for name, value in fields.items() if value is not None}


def _grid(header: Row, rows: Sequence[Row]) -> Grid:
    align: list[Align] = ["left"]
    align += ["right"] * (len(header) - 1)
    return Grid([], [header], [rows], align)


def _effects_grid(named: Sequence[tuple[Sequence[str], Effects]], alpha: float) -> Grid:
    """Estimates as statsmodels prints them, with each one's degrees of freedom."""
    rows: list[Row] = []
    use_t = math.isfinite(named[0][1].laws[0].df)
    for names, effects in named:
        decimals = decimals_for(effects.std_errors.min())
        limits, pvalues = effects.intervals(alpha), effects.pvalues
        for j, name in enumerate(names):
            # Under full compliance take-up has no error, and so no degrees of freedom.
            df = effects.laws[j].df if effects.std_errors[j] else math.nan
            rows.append(
                [
                    name,
                    _number(effects.values[j], decimals),
                    _number(effects.std_errors[j], decimals),
                    _number(effects.statistics[j], 2),
                    Number(format_pvalue(pvalues[j])),
                    *(_number(limit, decimals) for limit in limits[j]),
                    *[_number(df, int(df < 100))] * use_t,
                ]
            )
    letter, ends = "t" if use_t else "z", [f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"]
    return _grid(["", "coef", "std err", letter, f"P>|{letter}|", *ends, *["df"] * use_t], rows)


def _comparison_grid(result: BlockRegResults, alpha: float, decimals: int | None) -> Grid:
    frame, contrasts = result.compare(alpha), result._names.contrasts
    several = len(contrasts) > 1
    rows: list[Row] = []
    for contrast in contrasts:
        rows += [[contrast, *[""] * 5]] * several
        for name, row in (frame.loc[contrast] if several else frame).iterrows():
            what_if = math.isnan(row.conf_low)
            rows.append(
                [
                    (INDENT, name) if several else name,
                    _number(row.estimate, decimals),
                    _number(row.std_err, decimals),
                    "(what-if)"
                    if what_if
                    else Number(format_interval(row.conf_low, row.conf_high, decimals)),
                    _number(row.variance_ratio, 3),
                    _number(row.length_ratio, 3),
                ]
            )
    interval = f"{format_level(alpha)} interval"
    return _grid(["", "coef", "std err", interval, "var. ratio", "length ratio"], rows)


def _complier_note(intention: Intention, alpha: float, decimals: int | None) -> Text:
    parts: list[Text] = []
    for low, high in intention.anderson_rubin(alpha):
        parts += [" and " * bool(parts), Number(format_interval(low, high, decimals))]
    strength = _number(intention.first_stage_f, 1 if intention.first_stage_f >= WEAK_F else 3)
    return (
        f"Anderson-Rubin {format_level(alpha)} set: ",
        *parts,
        ". First-stage F: ",
        strength,
        ".",
    )


def summarise(result: BlockRegResults, alpha: float) -> Summary:
    """The design, the estimates, what adjustment gained, and what became of the data."""
    alpha = check_alpha(alpha)
    names, effects, intention = result._names, result._effects, result._estimate.intention
    std_err = effects.std_errors.min() or result._estimate.unadjusted.std_errors.min()
    title = "Average Treatment Effect" + "s" * (len(names.contrasts) > 1)
    tables, notes = [("", _effects_grid([(names.contrasts, effects)], alpha))], notes_on(result)
    if intention is not None:
        title = "Average Treatment Effect on Compliers"
        both = [([names.outcome], intention.outcome), ([str(names.received)], intention.take_up)]
        tables.append(("Intention to treat: the effects of assignment", _effects_grid(both, alpha)))
        # A weak first stage inflates the standard error far beyond the ends of the set.
        decimals = decimals_for(min(std_err, assignment_error(result)))
        notes.insert(len(result._analysis.cautions), _complier_note(intention, alpha, decimals))
    if len(result._analysis.compared) > 1:
        heading = "Comparison with the unadjusted estimate"
        tables.append((heading, _comparison_grid(result, alpha, decimals_for(std_err))))
    fields = _fields(result)
    return Summary(title, fields, tables, notes, left=list(fields).index("Design"))
