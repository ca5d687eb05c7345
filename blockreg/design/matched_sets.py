"""A propensity score, and the optimal full matching on it."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from blockreg.arrays import Floats, Ints
from blockreg.errors import DataError

_MOST_STEPS = 1000
#: Scores closer than this are equal: identical rows can differ by round-off.
_TIE = 1e-9


def propensity_logits(whitened: Floats, arm: Ints) -> Floats:
    """The linear predictor of Firth's (1993) logistic regression on independent columns.

    It maximises the log-likelihood plus half the log-determinant of the information, by scoring
    with step halving. The maximum is finite even if the columns separate the arms.
    """
    x = np.column_stack([np.ones(len(arm)), whitened])

    def evaluate(logits: Floats) -> tuple[float, Floats]:
        fitted = special.expit(logits)
        weights = fitted * special.expit(-logits)
        information = (x.T * weights) @ x
        sign, log_determinant = np.linalg.slogdet(information)
        if sign <= 0:
            return -np.inf, logits
        spread = x @ np.linalg.inv(information)
        leverage = weights * np.einsum("ij,ij->i", spread, x)
        # Leverage acts as extra trials. Counting them in the step keeps it from overshooting.
        curvature = (x.T * (weights * (1 + leverage))) @ x
        step = x @ np.linalg.solve(curvature, (arm - fitted + leverage * (0.5 - fitted)) @ x)
        return arm @ logits - np.logaddexp(0, logits).sum() + log_determinant / 2, step

    logits = np.full(len(arm), special.logit(arm.mean()))
    value, step = evaluate(logits)
    for _ in range(_MOST_STEPS):
        if np.abs(step).max() <= 1e-8 * (1 + np.abs(logits).max()):
            return logits + step
        new_value, new_step = evaluate(logits + step)
        if new_value >= value - 1e-12 * abs(value):
            logits, value, step = logits + step, new_value, new_step
        else:
            step = step / 2
    raise DataError(
        f"The propensity score did not converge in {_MOST_STEPS:,} steps. Use fewer covariates."
    )


def optimal_sets(scores: Floats, arm: Ints, max_controls: int | None) -> Ints:
    """Each unit's set in a full matching with the least total |treated - control| score.

    A full matching is a cheapest set of treated-control links that touches every unit (Rosenbaum
    1991). On a line it is enough to choose each unit's number of links: joining the arms in sorted
    order is then best. So the problem has O(n) variables, not one for each possible link.
    """
    order = np.argsort(scores, kind="stable")
    gaps = np.diff(scores[order])
    level = np.concatenate([[0], np.cumsum(gaps > _TIE)])
    # A node holds one arm's units at one score, and shares its links evenly among them.
    within = np.argsort(2 * level + arm[order], kind="stable")
    order = order[within]
    nodes, first, node, sizes = np.unique(
        2 * level + arm[order], return_index=True, return_inverse=True, return_counts=True
    )
    each, spare = np.divmod(_count_links(nodes, sizes, gaps[gaps > _TIE], max_controls), sizes)
    links = each[node] + (np.arange(len(arm)) - first[node] < spare[node])
    ends = np.repeat(order, links)
    return _stars(ends[arm[ends] == 1], ends[arm[ends] == 0], len(arm))


def _count_links(nodes: Ints, sizes: Ints, gaps: Floats, max_controls: int | None) -> Ints:
    """The number of links at each node, from a least-cost flow along the line of scores.

    Treated nodes supply links and control nodes take them. The constraints are those of a network,
    so the simplex method's solution is in whole numbers.
    """
    from scipy.optimize import linprog

    level, treated = np.divmod(nodes, 2)
    n_levels = len(gaps) + 1
    supply = sparse.csc_matrix((2.0 * treated - 1, (level, np.arange(len(nodes)))))
    onward = sparse.eye(n_levels, len(gaps), k=-1) - sparse.eye(n_levels, len(gaps))
    # The solver's tolerance is absolute, so the costs are put on a scale well above it.
    costs = gaps * (1e3 / gaps.mean()) if len(gaps) else gaps
    bounds = np.tile([0, np.inf], (len(nodes) + 2 * len(gaps), 1))
    bounds[: len(nodes), 0] = sizes
    if max_controls is not None:
        bounds[: len(nodes), 1] = np.where(treated, sizes * float(max_controls), np.inf)
    solution = linprog(
        np.concatenate([np.zeros(len(nodes)), costs, costs]),
        A_eq=sparse.hstack([supply, onward, -onward], format="csc"),
        b_eq=np.zeros(n_levels),
        bounds=bounds,
        method="highs-ds",
    )
    if not solution.success:
        raise RuntimeError(f"SciPy's solver found no full matching: {solution.message}")
    return np.rint(solution.x[: len(nodes)]).astype(np.intp)


def _stars(treated: Ints, controls: Ints, n_units: int) -> Ints:
    """The sets that links form, without those between units that both have another link.

    Only a link of length zero can be spare in this way, so the total distance stays the same.
    """
    degree = np.bincount(np.concatenate([treated, controls])).tolist()
    kept = []
    for one, other in zip(treated.tolist(), controls.tolist(), strict=True):
        if degree[one] > 1 and degree[other] > 1:
            degree[one] -= 1
            degree[other] -= 1
        else:
            kept.append((one, other))
    centre = np.empty(n_units, dtype=np.intp)
    for one, other in kept:
        centre[one] = centre[other] = one if degree[one] > 1 else other
    return centre
