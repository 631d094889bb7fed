"""How far a front can be from the best one.

A *bound* is a set of costs (points, objectives) such that no controller which meets the constraints is better than all
of them: each is matched or beaten, in every objective at once, by some point of the bound. So an empty bound says that
there is no such controller. The *gap* is how far the front must be moved to cover the bound, the additive ε-indicator
of Zitzler, Thiele, Laumanns, Fonseca and da Fonseca (2003), in units of `spans`.
"""

import numpy as np

from deepdecs.compiled import Kernel
from deepdecs.synthesis.results.dominance import best_rows
from deepdecs_ros.arrays import Array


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
    costs = costs[best_rows(costs)] if len(costs) else costs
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
            rivals = np.vstack([lowered, parts[0][parts[0][:, objective] == point[objective]]])
            below = (lowered[:, None] <= rivals).all(axis=2) & (lowered[:, None] < rivals).any(axis=2)
            parts.append(np.unique(lowered[~below.any(axis=1)], axis=0))
        found = np.vstack(parts)
    return np.asarray(found[(found > -np.inf).all(axis=1)])
