"""Equal-sized groups of points with a small sum of squares within groups.

The exact problem is NP-hard beyond pairs. Repeated halving gives a start, and simulated annealing
improves it by exchanges between near neighbours. Importing this module loads numba.
"""

from __future__ import annotations

import numba
import numpy as np
from scipy.spatial import KDTree

from blockreg.arrays import Floats, Ints

#: Exchanges are tried with this many of a point's neighbours, beyond the size of a group.
_SPARE_NEIGHBOURS, _MOST_NEIGHBOURS = 6, 30
#: Bounds on the exchanges tried per point, and the total that decides between them.
_FEWEST_SWEEPS, _MOST_SWEEPS, _EXCHANGES = 50, 3000, 10**7
#: The first temperature, over the squared distance that is usual between a point's neighbours.
_HEAT = 1.0


def close_groups(points: Floats, size: int) -> Ints:
    """Each point's group. There are n // size groups, whose sizes differ by at most one."""
    n_points, n_groups = len(points), len(points) // size
    sizes = np.diff(np.arange(n_groups + 1) * n_points // n_groups)
    start = _halve(points, sizes)
    # In this order neighbours are close in memory too.
    order = np.argsort(start, kind="stable")
    points, group = np.ascontiguousarray(points[order]), start[order]

    n_neighbours = min(size + _SPARE_NEIGHBOURS, _MOST_NEIGHBOURS, n_points - 1)
    # An exact search of many dimensions would visit nearly every point.
    slack = points.shape[1] / 10 if n_points > 2000 else 0
    distances, neighbours = KDTree(points).query(points, n_neighbours + 1, eps=slack)
    heat = _HEAT * np.mean(distances[:, 1:] ** 2, axis=1) / points.shape[1]
    sweeps = int(np.clip(_EXCHANGES // n_points, _FEWEST_SWEEPS, _MOST_SWEEPS))
    neighbours = np.ascontiguousarray(neighbours[:, 1:])
    best = _anneal(points, group, neighbours, heat, sweeps, np.random.default_rng(0))
    return best[np.argsort(order)]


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


@numba.njit(cache=True)
def _anneal(
    points: Floats,
    group: Ints,
    neighbours: Ints,
    heat: Floats,
    sweeps: int,
    rng: np.random.Generator,
) -> Ints:
    """The best grouping after any sweep, from the start `group`, which comes sorted.

    A point tries to join a neighbour's group. It changes places with a member or, if its own group
    is the larger, may simply move. The last tenth of the sweeps take only improvements.
    """
    n_points, n_columns = points.shape
    sizes = np.bincount(group)
    members = np.empty((len(sizes), sizes.max()), dtype=np.int64)
    seat = np.arange(n_points) - np.searchsorted(group, group)
    sums = np.zeros((len(sizes), n_columns))
    for i in range(n_points):
        members[group[i], seat[i]] = i
        for c in range(n_columns):
            sums[group[i], c] += points[i, c]

    best, above_best = group.copy(), 0.0
    for sweep in range(sweeps):
        cooling = max(0.0, 1 - sweep / (0.9 * sweeps))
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
            if rise >= cooling * heat[i] * rng.standard_exponential():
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
            best, above_best = group.copy(), 0.0
    return best
