"""A user's fit: the estimate, its standing under rerandomization, and the warnings it earns."""

from __future__ import annotations

from dataclasses import dataclass

from blockreg.adjust.options import FEWEST_FOLDS, Options
from blockreg.data.experiment import Experiment
from blockreg.design.balance import Criterion
from blockreg.design.blocks import first_rows
from blockreg.design.clusters import evenness
from blockreg.errors import DataError, warn
from blockreg.inference.compliers import WEAK_F
from blockreg.inference.effects import Effects
from blockreg.inference.estimate import Estimate, estimate
from blockreg.inference.rerandomization import Rerandomization, rerandomized

#: The design's own check may have rounded differently.
_THRESHOLD_SLACK = 1e-9
#: Clusters earn a warning when their effective number is below this share of them, and this count.
_UNEVEN, _FEW_CLUSTERS = 0.6, 40


@dataclass(frozen=True)
class Analysis:
    """What a result is made of."""

    estimate: Estimate
    #: The effects that the result reports.
    effects: Effects
    #: The rows of the comparison: "unadjusted", and any "rerandomized" and "adjusted".
    compared: dict[str, Effects]
    rerandomization: Rerandomization | None
    #: The warnings that the fit gave, which the summary repeats.
    cautions: tuple[str, ...]


def check_combination(experiment: Experiment, options: Options | None = None) -> None:
    """Refuse by name the features that do not go together."""
    sample = experiment.sample
    several_arms = len(experiment.names.arms) > 2
    for name, given in (("balance=", experiment.balance), ("received=", sample.received)):
        if several_arms and given is not None:
            raise DataError(
                f"{name} does not combine with several arms. Keep the control and one other arm."
            )
    beyond_paper = {
        "several arms": several_arms,
        "cluster=": sample.cluster is not None,
        "received=": sample.received is not None,
    }
    for name, used in beyond_paper.items():
        if used and options is not None and options.as_published:
            raise DataError(
                f"as_published=True does not combine with {name}, which the paper does not cover."
            )


def analyse(
    experiment: Experiment, options: Options, criterion: Criterion | None, p_accept: float | None
) -> Analysis:
    """Fit the experiment, and warn of whatever the user should know."""
    found = estimate(experiment.sample, options)
    effects, compared, standing = found.effects, {"unadjusted": found.unadjusted}, None
    if criterion is not None and p_accept is not None:
        compared["rerandomized"], standing = _judge(experiment, found, criterion, p_accept)
        if standing.accepted and not found.adjustments:
            effects = compared["rerandomized"]
    if found.adjustments:
        compared["adjusted"] = effects
    cautions = _cautions(found, standing, evenness(experiment.sample.cluster))
    for caution in cautions:
        warn(caution)
    return Analysis(found, effects, compared, standing, tuple(cautions))


def _judge(
    experiment: Experiment, found: Estimate, criterion: Criterion, p_accept: float
) -> tuple[Effects, Rerandomization]:
    assigned, effects = experiment.assigned, rerandomized(found, experiment, criterion)
    assert effects.rerandomized is not None
    arm = assigned.arm if assigned.cluster is None else assigned.arm[first_rows(assigned.cluster)]
    distance = criterion.distance(arm)
    return effects, Rerandomization(
        distance=distance,
        threshold=criterion.threshold,
        r_squared=effects.rerandomized.r_squared,
        accepted=distance <= criterion.threshold * (1 + _THRESHOLD_SLACK),
        rank=criterion.rank,
        p_accept=p_accept,
    )


def _cautions(found: Estimate, standing: Rerandomization | None, even: float) -> list[str]:
    cautions, n_units = [], found.blocks.n_units
    if even < _UNEVEN and even * n_units < _FEW_CLUSTERS:
        cautions.append(
            f"The {n_units} clusters differ so much in size that they count as about "
            f"{even * n_units:.0f}, and the interval may be too short. Check it with "
            "randomization_test()."
        )
    if found.plan.leaky_folds:
        cautions.append(
            "The labels in folds= split pairs or other tiny blocks, whose units give one another "
            "away, so the interval may be too short. Give each such block one label."
        )
    if found.plan.too_few_folds:
        cautions.append(
            f"The design has too few units or blocks for {FEWEST_FOLDS} folds, so the estimate "
            "is unadjusted. method='ols' needs no folds."
        )
    if not found.converged:
        cautions.append(
            "The penalised fit did not converge, so its coefficients are approximate. Use a larger "
            "penalty, or leave out covariates that nearly duplicate others."
        )
    if (found.effects.std_errors < 1e-7 * found.unadjusted.std_errors).any():
        cautions.append(
            "The covariates predict the outcome exactly. Check that none of them was computed "
            "from it."
        )
    if standing is not None and not standing.accepted:
        cautions.append(
            f"The assignment fails the balance criterion (distance {standing.distance:.4g}, "
            f"threshold {standing.threshold:.4g}), so the experiment was not rerandomized in this "
            "way. The 'rerandomized' row is only a what-if, and nothing else relies on it."
        )
    if found.intention is not None and found.intention.first_stage_f < WEAK_F:
        cautions.append(
            f"The first stage is weak (F = {found.intention.first_stage_f:.3g}, below {WEAK_F}), "
            "so the interval may mislead. Report anderson_rubin() instead."
        )
    return cautions
