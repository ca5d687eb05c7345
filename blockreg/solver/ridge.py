"""Ridge regression in closed form, from one eigendecomposition for each fit."""

import numpy as np

from blockreg.solver.problem import Problem


def ridge_path(problem: Problem, penalties: np.ndarray) -> tuple[list, np.ndarray]:
    """Each fit's coefficients as a pair (weights by penalty, directions), and the groups' losses."""
    n_fits, width = problem.inverse_norm.shape
    p = width - 2
    pairs = []
    errors = np.zeros((len(penalties), problem.data.shape[2]))
    losses = np.zeros((len(penalties), len(problem.groups) - 1))
    for k in range(n_fits):
        scale, loadings = problem.inverse_norm[k], problem.loadings[k]
        data = problem.data[k * problem.tall]
        z = (data - loadings @ data[problem.base]) * scale[:, None]
        l2 = penalties[:, None] / problem.response_scale[k]
        rows = slice(problem.bounds[k], problem.bounds[k + 1])
        if problem.tall:
            gram = z * scale
        else:
            held = z[:, rows].copy()
            z[:, rows] = 0
        if problem.tall or p <= z.shape[1]:
            values, vectors = np.linalg.eigh(gram[:p, :p] if problem.tall else z[:p] @ z[:p].T)
            weights = problem.correlation[k, :p] @ vectors / (np.abs(values) + l2)
        else:
            values, vectors = np.linalg.eigh(z[:p].T @ z[:p])
            weights = z[p] @ vectors / (np.abs(values) + l2)
            vectors = z[:p] @ vectors
        directions = np.zeros((vectors.shape[1], width))
        directions[:, :p] = vectors.T * (scale[:p] > 0)
        pairs.append((weights, directions))
        if not problem.tall:
            errors[:, rows] = (held[p] - weights @ (directions @ held)) / scale[p]
        elif k < n_fits - 1:
            v = -(weights @ directions) * (scale / scale[p])
            v[:, p] = 1
            v[:, problem.base] = -v @ loadings
            losses[:, k] = np.abs((v @ problem.fold_moments[k] * v).sum(1))
    if not problem.tall and n_fits > 1:
        losses = np.add.reduceat(errors**2, problem.groups[:-1], axis=1)
    return pairs, losses
