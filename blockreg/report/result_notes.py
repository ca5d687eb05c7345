"""The sentences under a result's summary."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from blockreg.inference.diagnostics import block_share
from blockreg.report.facts import arm_name, selected_by_size
from blockreg.report.markup import Text
from blockreg.report.numbers import Number, count_of, format_alone

if TYPE_CHECKING:
    from blockreg.api.results import BlockRegResults

#: A list stops once it is this many characters long.
_LONGEST_LIST = 200
_RULES = {"1se": "one-standard-error rule", "min": "least cross-validation error"}


def listed(items: Sequence[str], separator: str = ", ") -> str:
    """As many items as fill two or three lines, and a count of the rest."""
    length = 0
    for count, item in enumerate(items):
        length += len(item) + len(separator)
        if length > _LONGEST_LIST and 0 < count < len(items) - 1:
            return f"{separator.join(items[:count])} and {len(items) - count:,} more"
    return separator.join(items)


def _three_figures(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _rerandomization(result: BlockRegResults) -> Iterable[Text]:
    standing = result.rerandomization
    if standing is None:
        return
    yield (
        f"Rerandomization on {listed(result._names.balance)} (rank {standing.rank}, acceptance "
        f"probability {standing.p_accept:g}): the distance ",
        Number(format_alone(standing.distance)),
        f" {'is within' if standing.accepted else 'exceeds'} the threshold ",
        Number(format_alone(standing.threshold)),
        f". These covariates explain {standing.r_squared:.0%} of the unadjusted variance.",
    )
    if result._effects.rerandomized is not None:
        yield "The standard error, p-value and interval follow the law under rerandomization."


def _selection(result: BlockRegResults) -> Iterable[Text]:
    if not result._linear_fits():
        return
    names, kept = selected_by_size(result), result._options.unpenalized
    verb = "Adjusted for" if result.method in ("ols", "ridge") else "Selected"
    if names:
        yield f"{verb}{', strongest first' * (len(names) > 1)}: {listed(names)}."
    else:
        yield "No covariate was selected, so the estimate equals the unadjusted one."
    if kept is not None and result._options.penalized:
        covariates = zip(result._names.covariates, kept, strict=True)
        yield f"Not penalised: {listed([name for name, free in covariates if free])}."


def _tuning(result: BlockRegResults) -> Iterable[Text]:
    options, names, fits = result._options, result._names, result._linear_fits()
    if options.penalized:
        rules = [_RULES[p] if isinstance(p, str) else "as given" for p in options.penalties]
        entries = []
        for name, labels, adjustment in fits:
            parts = [
                _three_figures(regression.fit.penalty)
                + f" for {arm_name(names, label)}" * (not options.pooled)
                + f" (l1_ratio {regression.l1_ratio})" * (options.method == "enet")
                for label, regression in zip(labels, adjustment.regressions, strict=True)
                if regression.fit is not None
            ]
            entries.append(f"{name}: " * (len(fits) > 1) + ", ".join(parts))
        yield f"Penalty ({'; '.join(dict.fromkeys(rules))}): {listed(entries, '; ')}."
    if result._estimate.plan.folds is not None:
        use = "Cross-validation" if options.learner is None else "Cross-fitting"
        source = "as given" if options.fold_labels is not None else f"drawn with rng={options.seed}"
        yield f"{use}: {options.n_folds} folds, {source}."


def _cleaning(result: BlockRegResults) -> Iterable[Text]:
    cleaning, names = result._experiment.cleaning, result._names
    for reason, by_arm in cleaning.dropped_rows.items():
        counts = [f"{arm_name(names, arm)}: {count:,}" for arm, count in by_arm.items()]
        yield f"Dropped {count_of(sum(by_arm.values()), 'row')}, {reason} ({listed(counts, '; ')})."
    if blocks := cleaning.dropped_blocks:
        yield (
            f"Dropped {count_of(len(blocks), 'block')} without every arm "
            f"({names.block or 'block'}: {listed(blocks)}). "
            "The estimate covers the other blocks."
        )
    if cleaning.imputed:
        counts = [f"{name} ({count:,})" for name, count in cleaning.imputed.items()]
        yield f"Missing values filled in: {listed(counts)}."
    left_out: dict[str, list[str]] = {}
    for name, reason in cleaning.left_out.items():
        left_out.setdefault(reason, []).append(name)
    if collinear := result._estimate.plan.collinear:
        left_out["collinear with earlier columns"] = [names.covariates[j] for j in collinear]
    for reason, columns in left_out.items():
        yield f"Left out ({reason}): {listed(columns)}."
    yield from cleaning.notes


def _advice(result: BlockRegResults) -> Iterable[Text]:
    found, options = result._estimate, result._options
    if found.plan.variance_map.fallback:
        yield (
            "Blocks with a single unit in an arm are too few or too unequal to compare among "
            "themselves. Each is compared with all other blocks, so the variance is conservative."
        )
    if result._linear_fits() and not options.pooled and (share := block_share(found)) > 0.5:
        instead = " in place of as_published=True" * options.as_published
        yield (
            f"Blocks explain {share:.0%} of the outcome's variance, which is noise to the fit by "
            f"arm. pooled=True{instead} is blind to block effects, and may be more precise."
        )


def notes_on(result: BlockRegResults) -> list[Text]:
    """Warnings first, then how the fit was made, what became of the data, and advice."""
    notes: list[Text] = [f"Warning: {caution}" for caution in result._analysis.cautions]
    for part in (_rerandomization, _selection, _tuning, _cleaning, _advice):
        notes += part(result)
    return notes
