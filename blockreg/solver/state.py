"""Where each fit stands on its path, and the products that the compiled solvers share."""

from typing import NamedTuple

import numpy as np

from blockreg.solver.factor import factor_size
from blockreg.solver.lanes import combine, inlined, keep_small, products
from blockreg.solver.problem import LANE, Problem, aligned, padded

#: Values of `State.shift`: the factor must be rebuilt; the fit has outgrown it.
STALE, OUTGROWN = -1.0, -2.0


class State(NamedTuple):
    """M is the padded length of a row of `Problem.data`, and W exceeds P by some lanes."""

    beta: np.ndarray  # (F, P): standardised coefficients
    gradient: np.ndarray  # (F, M or W): the unscaled columns' products with the residual
    residual: np.ndarray  # (F, M): zero on the rows left out. Tall: the same array as `gradient`
    active: np.ndarray  # (F, P): the columns in use, in the factor's order
    n_active: np.ndarray  # (F,)
    factor: np.ndarray  # (F, .): of the active columns' cross-products plus `shift` times I
    shift: np.ndarray  # (F,)
    room: int  # the most columns that a factor holds
    indices: np.ndarray  # (2, W): the terms of `expand`, and the candidates
    vectors: np.ndarray  # (9, W): the weights of `expand`, and scratch
    image: np.ndarray  # (M,): scratch
    errors: np.ndarray  # (M,): out-of-fold residuals
    losses: np.ndarray  # (G,): each group's sum of their squares
    pending: np.ndarray  # (F,): the fits that are not yet known to be optimal


def start(problem: Problem, room: int) -> State:
    """The state in which nothing is selected."""
    n_fits, width = problem.inverse_norm.shape
    length, wide = problem.data.shape[2], padded(width + len(problem.base)) + LANE
    rows = aligned(n_fits + 2, length)
    vectors = aligned(9 if problem.tall else 9 + n_fits, wide)
    return State(
        beta=np.zeros((n_fits, width)),
        gradient=rows[2:] if problem.tall else vectors[9:],
        residual=rows[2:],
        active=np.empty((n_fits, width), np.int64),
        n_active=np.zeros(n_fits, np.int64),
        factor=aligned(n_fits, factor_size(room), np.empty),  # unused pages cost nothing
        shift=np.full(n_fits, STALE),
        room=room,
        indices=np.empty((2, wide), np.int64),
        vectors=vectors[:9],
        image=rows[0],
        errors=rows[1],
        losses=np.zeros(len(problem.groups) - 1),
        pending=np.empty(n_fits, np.bool_),
    )


@inlined
def expand(problem: Problem, state: State, k: int, count: int, out: np.ndarray) -> int:
    """Put a combination of fit k's standardised columns in `out`.

    The first `count` of `indices[0]` and `vectors[0]` give the columns and their weights. They
    become the same combination's terms in unscaled columns, whose number is returned. The rows
    left out go to `errors`. For a tall problem `out` gets the products with the columns instead.
    """
    keep_small()
    terms, weights = state.indices[0], state.vectors[0]
    for t in range(count):
        weights[t] *= problem.inverse_norm[k, terms[t]]
    for b in range(len(problem.base)):
        total = 0.0
        for t in range(count):
            total -= weights[t] * problem.loadings[k, terms[t], b]
        terms[count + b], weights[count + b] = problem.base[b], total
    count += len(problem.base)
    combine(problem.data[k * problem.tall], terms, count, weights, out)
    if not problem.tall:
        for i in range(problem.bounds[k], problem.bounds[k + 1]):
            state.errors[i], out[i] = out[i], 0.0
    return count


@inlined
def correlate(
    problem: Problem, k: int, columns: np.ndarray, count: int, v: np.ndarray, out: np.ndarray
) -> None:
    """The products of fit k's standardised `columns` with a vector made by `expand`."""
    keep_small()
    if not problem.tall:
        products(problem.data[0], columns, count, v, out)
    for t in range(count):
        out[t] = (v[columns[t]] if problem.tall else out[t]) * problem.inverse_norm[k, columns[t]]
