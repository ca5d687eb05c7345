"""Equal-sized groups of points with a small sum of squares within groups.

The exact problem is NP-hard beyond pairs. Repeated halving gives a start, and simulated annealing
improves it by exchanges between near neighbours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.jit import Kernel
from blockreg.seeds import order_with_shuffled_ties

#: Exchanges are tried with this many of a point's neighbours, beyond the size of a group.
_SPARE_NEIGHBOURS, _MOST_NEIGHBOURS = 6, 30
#: Bounds on the exchanges tried per point, and the total that decides between them.
_FEWEST_SWEEPS, _MOST_SWEEPS, _EXCHANGES = 50, 3000, 10**7
#: The points whose neighbours are sought, and the values swept, between chances to interrupt.
_BATCH_POINTS, _BATCH_VALUES = 256, 2**19


def close_groups(points: Floats, kind: Ints, size: int) -> Ints:
    """Each point's group. There are n // size groups, whose sizes differ by at most one.

    Points of one `kind` are identical, and a seeded shuffle decides which of them goes where.
    """
    n_points, n_groups = len(points), len(points) // size
    sizes = np.diff(np.arange(n_groups + 1, dtype=np.int64) * n_points // n_groups)
    by_kind, counts, least = np.argsort(kind, kind="stable"), np.bincount(kind), sizes.min()
    rank = np.empty_like(by_kind)
    rank[by_kind] = np.arange(n_points) - np.repeat(np.cumsum(counts) - counts, counts)
    # A common kind fills groups by itself, and leaves one or two groups' worth to the search.
    smallest = np.flatnonzero(sizes == least)
    filling = by_kind[(rank >= least + counts[kind] % least)[by_kind]][: least * len(smallest)]
    filled = smallest[: len(filling) // least]
    searched, group = np.delete(np.arange(n_points), filling), np.empty_like(by_kind)
    group[filling] = n_groups + np.arange(len(filling)) // least
    group[searched] = _search(points[searched], rank[searched], np.delete(sizes, filled), size)
    group[order_with_shuffled_ties(kind)] = group[by_kind]
    return group


def _search(points: Floats, rank: Ints, sizes: Ints, size: int) -> Ints:
    """Each point's group, of these sizes. `rank` tells identical points apart."""
    from scipy.spatial import KDTree

    start = _halve(points, sizes)
    # In this order neighbours are close in memory too.
    order = np.argsort(start, kind="stable")
    points, group = np.ascontiguousarray(points[order]), start[order]
    n_points, n_columns = points.shape

    n_neighbours = min(size + _SPARE_NEIGHBOURS, _MOST_NEIGHBOURS, n_points - 1)
    # An exact search of many dimensions would visit nearly every point.
    slack = n_columns / 10 if n_points > 2000 else 0
    # A tree cannot divide identical points, and would compare each of them with all the others.
    tree = KDTree(points + 1e-10 * rank[order, None])
    neighbours, heat = np.empty((n_points, n_neighbours), dtype=np.intp), np.empty(n_points)
    for first in range(0, n_points, _BATCH_POINTS):
        batch = slice(first, first + _BATCH_POINTS)
        distances, nearest = tree.query(tree.data[batch], n_neighbours + 1, eps=slack)
        neighbours[batch] = nearest[:, 1:]
        # The first temperature is the squared distance that is usual between neighbours.
        heat[batch] = np.mean(distances[:, 1:] ** 2, axis=1) / n_columns
    return _anneal(points, group, neighbours, heat)[np.argsort(order)]


def _halve(points: Floats, sizes: Ints) -> Ints:
    """Cut every set of groups in two across its widest coordinate, until each is one group."""
    bounds = np.concatenate([[0], np.cumsum(sizes)])
    order, cuts = np.arange(len(points)), np.array([0, len(sizes)])
    while len(cuts) <= len(sizes):
        starts, counts = bounds[cuts[:-1]], np.diff(bounds[cuts])
        part, sorted_points = np.repeat(np.arange(len(starts)), counts), points[order]
        means = np.add.reduceat(sorted_points, starts) / counts[:, None]
        widest = np.add.reduceat((sorted_points - means[part]) ** 2, starts).argmax(axis=1)
        order = order[np.lexsort((points[order, widest[part]], part))]
        cuts = np.union1d(cuts, (cuts[:-1] + cuts[1:]) // 2)
    return np.repeat(np.arange(len(sizes)), sizes)[np.argsort(order)]


def _anneal(points: Floats, group: Ints, neighbours: Ints, heat: Floats) -> Ints:
    """The best grouping after any sweep, from the start `group`, which comes sorted.

    The last tenth of the sweeps take only improvements.
    """
    sizes, seat = np.bincount(group), np.arange(len(group)) - np.searchsorted(group, group)
    members = np.empty((len(sizes), sizes.max()), dtype=np.intp)
    members[group, seat] = np.arange(len(group))
    sums = np.column_stack([np.bincount(group, column) for column in points.T])
    sweeps = int(np.clip(_EXCHANGES // len(group), _FEWEST_SWEEPS, _MOST_SWEEPS))
    cooling = np.maximum(0, 1 - np.arange(sweeps) / (0.9 * sweeps))
    best, above_best, rng = group.copy(), 0.0, np.random.default_rng(0)
    state, step = (group, seat, members, sizes, sums, best), max(1, _BATCH_VALUES // points.size)
    for first in range(0, sweeps, step):
        batch = cooling[first : first + step]
        above_best = _sweep(points, neighbours, heat, batch, rng, state, above_best)
    return best


@Kernel
def _sweep(
    points: Floats,
    neighbours: Ints,
    heat: Floats,
    cooling: Floats,
    rng: np.random.Generator,
    state: tuple[Any, ...],
    above_best: float,
) -> float:
    """Update `state` by a sweep for each `cooling`, and return how far it ends above the best.

    Each point tries to join a neighbour's group. It changes places with a member or, if its own
    group is the larger, may simply move.
    """
    (n_points, n_columns), (group, seat, members, sizes, sums, best) = points.shape, state
    for cooled in cooling:
        for i in range(n_points):
            a, b = group[i], group[neighbours[i, int(rng.random() * neighbours.shape[1])]]
            if a == b:
                continue
            place = int(rng.random() * max(sizes[a], sizes[b]))
            moves = int(place == sizes[b])
            j = i if moves else members[b, place]
            # The sum of squares within groups is a constant less each |sum|^2 / size.
            old_a = old_b = new_a = new_b = 0.0
            for c in range(n_columns):
                shift = points[i, c] - (1 - moves) * points[j, c]
                old_a += sums[a, c] ** 2
                old_b += sums[b, c] ** 2
                new_a += (sums[a, c] - shift) ** 2
                new_b += (sums[b, c] + shift) ** 2
            rise = old_a / sizes[a] + old_b / sizes[b]
            rise -= new_a / (sizes[a] - moves) + new_b / (sizes[b] + moves)
            if rise >= cooled * heat[i] * rng.standard_exponential():
                continue
            above_best += rise
            for c in range(n_columns):
                shift = points[i, c] - (1 - moves) * points[j, c]
                sums[a, c] -= shift
                sums[b, c] += shift
            if moves:
                sizes[a] -= 1
                sizes[b] += 1
                j = members[a, sizes[a]]
            members[a, seat[i]], seat[j], group[j] = j, seat[i], a
            members[b, place], seat[i], group[i] = i, place, b
        if above_best < 0:
            above_best = 0.0
            for i in range(n_points):
                best[i] = group[i]
    return above_best
