"""Pareto dominance among costs (n, objectives), all minimised, and how far a front can be from the best one.

Values that differ only by rounding count as equal. A *bound* is a set of costs such that every feasible controller is
matched or beaten, in all objectives at once, by one of them; so an empty bound proves infeasibility. The *gap* is how
far the front must move to cover the bound: the additive ε-indicator (Zitzler et al., 2003), in units of `spans`.
"""

import heapq

import numpy as np

from deepdecs.compiled import Kernel
from deepdecs_ros.arrays import Array

TOLERANCE = 1e-12


@Kernel
def _loosened(cost: float) -> float:
    return cost * (1 + TOLERANCE if cost > 0 else 1 - TOLERANCE)


@Kernel
def _covers(front: Array, row: int, costs: Array, other: int) -> bool:
    covered = True
    for objective in range(front.shape[1]):
        covered &= front[row, objective] <= _loosened(costs[other, objective])
    return covered


@Kernel
def clear_dominated(front: Array, costs: Array, alive: Array) -> None:
    """Clear `alive` for each row of `costs` that a point of `front`, sorted by `pareto_rows`, matches or beats."""
    if not len(front):
        return
    hint = 0  # neighbours in a batch tend to fall to the same point
    for row in range(len(costs)):
        if not alive[row]:
            continue
        if not _covers(front, hint, costs, row):
            no_higher = int(np.searchsorted(front[:, 0], _loosened(costs[row, 0]), side="right"))
            hint = max(no_higher - 1, 0)
            while front.shape[1] > 2 and hint > 0 and not _covers(front, hint, costs, row):
                hint -= 1
        alive[row] = not _covers(front, hint, costs, row)


@Kernel
def _sweep(costs: Array) -> Array:
    kept, count = np.empty(len(costs), np.int64), 0
    for row in range(len(costs)):
        covered = False
        oldest = 0 if costs.shape[1] > 2 else max(count - 1, 0)  # of two objectives, only the last can cover it
        for index in range(count - 1, oldest - 1, -1):
            covered = _covers(costs, kept[index], costs, row)
            if covered:
                break
        if covered:
            continue
        # A point may have been sorted ahead of this one by rounding alone.
        first = count
        while first > 0 and costs[row, 0] <= _loosened(costs[kept[first - 1], 0]):
            first -= 1
        for index in range(first, count):
            if not _covers(costs, row, costs, kept[index]):
                kept[first] = kept[index]
                first += 1
        kept[first], count = row, first + 1
    return kept[:count]


def pareto_rows(costs: Array) -> Array:
    """One row for each point of the Pareto front, in order of the first cost."""
    if not costs.shape[1]:
        return np.arange(min(len(costs), 1))
    order = np.lexsort(costs.T[::-1])
    return np.asarray(order[_sweep(np.ascontiguousarray(costs[order]))])


def spread_rows(costs: Array, count: int) -> Array:
    """At most `count` rows, in order, that keep the front's ends and cover it evenly."""
    if len(costs) <= count:
        return np.arange(len(costs))
    finite = np.where(np.isfinite(costs), costs, 0)
    scaled = (finite - finite.min(axis=0)) / np.maximum(np.ptp(finite, axis=0), 1e-300)
    ends, boxes = costs.argmin(axis=0), float(count)
    while True:
        cells = np.floor(scaled * boxes)
        by_merit = np.argsort((scaled * boxes - cells).sum(axis=1), kind="stable")
        rows = np.union1d(by_merit[np.unique(cells[by_merit], axis=0, return_index=True)[1]], ends)
        if len(rows) <= count or boxes < 1:
            return rows
        boxes *= 0.8


def thinned_rows(costs: Array, count: int) -> Array:
    """Like `spread_rows`, but of two objectives it drops the points that add the least hypervolume, one by one."""
    if costs.shape[1] != 2 or not np.isfinite(costs).all():
        return spread_rows(costs, count)
    first, second = costs.T.tolist()
    before, after = list(range(-1, len(costs) - 1)), list(range(1, len(costs) + 1))

    def area(row: int) -> float:
        return (first[after[row]] - first[row]) * (second[before[row]] - second[row])

    kept, queue = np.ones(len(costs), dtype=bool), sorted((area(row), row) for row in range(1, len(costs) - 1))
    for _ in range(len(costs) - max(count, 2)):
        # A point's area only grows as its neighbours go, so an entry that is out of date is merely early.
        known, row = heapq.heappop(queue)
        while area(row) > known:
            known, row = heapq.heappushpop(queue, (area(row), row))
        kept[row], after[before[row]], before[after[row]] = False, after[row], before[row]
    return np.flatnonzero(kept)


def spans(costs: Array, bound: Array | None = None) -> Array:
    """(objectives,): what a gap is a share of.

    For one objective that is its value on the front. For several it is each one's range, from the best on the front or
    the bound to the worst on the front.
    """
    found = np.ones(costs.shape[1])
    for objective, own in enumerate(costs.T):
        own = own[np.isfinite(own)]
        both = own if bound is None else np.concatenate([own, bound[np.isfinite(bound[:, objective]), objective]])
        if len(own):
            size, extent = np.abs(own).max(), own.max() - both.min()
            # An objective that hardly varies would make its rounding look like a gap.
            found[objective] = extent if costs.shape[1] > 1 and extent > 1e-6 * size else size or extent or 1.0
    return found


def gap(costs: Array, bound: Array) -> float:
    """Infinite if the bound says nothing."""
    return float(shortfalls(costs, bound, spans(costs, bound)).max(initial=0.0))


@Kernel
def shortfalls(costs: Array, bound: Array, units: Array) -> Array:
    """(bound's points,): by how many `units` the nearest of `costs` fails to cover each, or else 0."""
    found = np.full(len(bound), np.inf)
    for point in range(len(bound)):
        for row in range(len(costs)):
            short = 0.0
            for objective in range(costs.shape[1]):
                if costs[row, objective] > bound[point, objective]:
                    short = max(short, (costs[row, objective] - bound[point, objective]) / units[objective])
            found[point] = min(found[point], short)
    return found


def uncovered(costs: Array, points: Array) -> Array:
    """(points,): which are better in some objective than each of `costs`."""
    return np.asarray(shortfalls(costs, points, np.ones(costs.shape[1])) > 0)


def corners(costs: Array) -> Array:
    """The inner corners of a front's staircase: a point improves on the front just if it lies strictly below one.

    These are the local upper bounds of Klamroth, Lacour and Vanderpooten (2015). Infinity stands for no limit.
    """
    objectives = costs.shape[1]
    costs = costs[pareto_rows(costs)] if len(costs) else costs
    if objectives == 2:
        found = np.column_stack([np.append(costs[:, 0], np.inf), np.insert(costs[:, 1], 0, np.inf)])
        return np.asarray(found[(found > -np.inf).all(axis=1)])
    found = np.full((1, objectives), np.inf)
    for point in costs:
        struck = (point < found).all(axis=1)
        parts = [found[~struck]]
        for objective in range(objectives):
            lowered = found[struck]
            lowered[:, objective] = point[objective]
            # A corner below another adds nothing, and only one on the same face can be above it.
            others = np.vstack([lowered, parts[0][parts[0][:, objective] == point[objective]]])
            below = (lowered[:, None] <= others).all(axis=2) & (lowered[:, None] < others).any(axis=2)
            parts.append(np.unique(lowered[~below.any(axis=1)], axis=0))
        found = np.vstack(parts)
    return np.asarray(found[(found > -np.inf).all(axis=1)])
