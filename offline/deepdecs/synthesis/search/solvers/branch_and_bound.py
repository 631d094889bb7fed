"""Branch and bound over families of controllers, for any chain that has a quotient MDP.

This is abstraction refinement as in PAYNT (Andriushchenko, Češka, Junges, Katoen and Stupinský, CAV 2021), for several
objectives. A controller improves the front only if it lies below one of the front's corners. A family's *depth* is how
far below a corner its cuts still let it reach. The deepest family is cut further, or else split where its best policy
is least like a controller, or enumerated once that is cheaper. When no family has any depth, the front is exact.
"""

import dataclasses
import heapq
import itertools
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from deepdecs.synthesis.results import pareto
from deepdecs.synthesis.results.pareto import pareto_rows, spread_rows
from deepdecs.synthesis.search.problem import Problem, SearchState
from deepdecs.synthesis.search.solvers.column_generation import ColumnGeneration, Target, proven_by
from deepdecs.synthesis.search.solvers.formulation import Goals, Options, Unsuitable
from deepdecs.synthesis.search.solvers.policy_iteration import Relaxation
from deepdecs.synthesis.search.solvers.quotient_mdp import QuotientMdp
from deepdecs_ros.arrays import Array

_NARROWEST = 1e-10


@dataclass(frozen=True)
class Family:
    """A discrete axis keeps its `allowed` options. A mixable one keeps the mixtures of its `corners`.

    Shares *within* the family are on those corners, in the places of the axis's own options.
    """

    options: Options
    allowed: Array  # (options,)
    corners: Mapping[int, Array]  # for each axis that has been split, (its corners, its options)

    @classmethod
    def whole(cls, options: Options) -> "Family":
        return cls(options, np.ones(len(options), dtype=bool), {})

    @property
    def size(self) -> float:
        if self.options.mixable.any():
            return math.inf
        return math.prod(self.options.totals(self.allowed.astype(int)).tolist())

    def members(self) -> Array:
        """(parameters, size): all the controllers of a finite family."""
        options, counts = self.options, self.options.totals(self.allowed.astype(int))
        first = options.controllers(self.allowed[None].astype(float))
        columns, stride = np.repeat(first, int(self.size), axis=1), 1
        for axis in np.flatnonzero(counts > 1).tolist():
            values = options.values[axis][self.allowed[options.of(axis)]]
            period = np.repeat(values.T, stride, axis=1)
            columns[list(options.space.axes[axis].rows)] = np.tile(period, columns.shape[1] // period.shape[1])
            stride *= len(values)
        return columns

    def controllers(self, shares: Array) -> Array:
        """Members (parameters, n) from shares within the family (n, options)."""
        # An axis that the shares never read still needs an option of the family's.
        shares = shares + np.finfo(float).tiny * 1e20 * self.allowed
        for axis, corners in self.corners.items():
            shares[:, self.options.of(axis)] = shares[:, self.options.of(axis)] @ corners
        return self.options.controllers(shares)

    def relaxation(self, mdp: QuotientMdp, hint: Array | None) -> Relaxation:
        allowed = mdp.takes @ ~self.allowed == 0
        return Relaxation(self._narrowed(mdp) if self.corners else mdp, allowed, hint)

    def widths(self) -> Array:
        """(axes,): how much of each is left, from 0 to 1. It is 0 where the axis cannot be split."""
        options = self.options
        widths = (options.totals(self.allowed.astype(int)) - 1) / np.maximum(options.counts - 1, 1)
        for axis, corners in self.corners.items():
            widths[axis] = np.ptp(corners, axis=0).max()
        return np.where(widths > _NARROWEST, widths, 0)

    def split(self, axis: int, shares: Array) -> tuple["Family", "Family"]:
        """Two halves, which part the two options of the axis that these shares (options,) use most."""
        own = self.options.of(axis)
        if self.options.mixable[axis]:
            corners = self.corners.get(axis, np.eye(self.options.counts[axis]))
            # The longest edge, so that the corners close in on one point.
            lengths = np.abs(corners[:, None] - corners).sum(axis=2)
            ends = np.unravel_index(lengths.argmax(), lengths.shape)
            halves = corners.copy(), corners.copy()
            halves[0][ends[0]] = halves[1][ends[1]] = (corners[ends[0]] + corners[ends[1]]) / 2
            low, high = (dataclasses.replace(self, corners={**self.corners, axis: half}) for half in halves)
            return low, high
        left = own.start + np.flatnonzero(self.allowed[own])
        most_used = np.argsort(-shares[left], kind="stable")[:2]
        cut = left[(most_used.sum() + 1) // 2 if shares[left[most_used[1]]] else len(left) // 2]
        below, above = self.allowed.copy(), self.allowed.copy()
        below[cut : own.stop] = above[own.start : cut] = False
        return dataclasses.replace(self, allowed=below), dataclasses.replace(self, allowed=above)

    def _narrowed(self, mdp: QuotientMdp) -> QuotientMdp:
        """The MDP whose choices are the family's corners."""
        rows, columns, entries = [], [], []
        for axes, firsts in mdp.firsts_by_axes.items():
            block: Array = np.ones((1, 1))
            for axis in axes:
                block = np.kron(block, self.corners.get(axis, np.eye(self.options.counts[axis])))
            inside = np.nonzero(block)
            rows.append((firsts[:, None] + inside[0]).ravel())
            columns.append((firsts[:, None] + inside[1]).ravel())
            entries.append(np.tile(block[inside], len(firsts)))
        return mdp.mixed(sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns)))))


#: By the number of objectives, the most points whose corners are worked out.
_MAX_POINTS = (1, 1, 10_000, 600, 60)
#: An infinite cost on the front, as opposed to a corner's infinity, which sets no limit at all.
_ENDLESS = 1e200
#: A family is split once its depth is known to within this share.
_KNOWN_WELL = 0.1
_MAX_CUTS = 48
_GRACE_SECONDS = 0.5
_TIE_BREAK = 1e-3


@dataclass
class _Open:
    """A family that may hold a better controller. All its controllers have `weights @ costs >= bounds`."""

    family: Family
    weights: Array  # (cuts, goals)
    bounds: Array  # (cuts,)
    policy: Array | None = None  # the last one found, for it or its parent


class BranchAndBound:
    traced = False

    def __init__(self, problem: Problem, state: SearchState, mdp: QuotientMdp, goals: Goals, leaf_size: int) -> None:
        """Families of up to `leaf_size` controllers are tried in full."""
        if goals.objectives >= len(_MAX_POINTS):
            raise Unsuitable
        self._problem, self._state, self._mdp, self._goals = problem, state, mdp, goals
        self._leaf_size, self._tickets = max(leaf_size, 1), itertools.count()
        self._queue: list[tuple[float, int, _Open]] = []
        self._unsplittable: list[_Open] = []
        #: The best of all points ever seen, since the archive may be thinned after a family was dropped on its word.
        self._seen = np.zeros((0, goals.objectives))
        self._front_seen: Array | None = None
        self._corners, self._units = goals.limits[None], np.zeros(len(goals))
        self._stale, self._next_refresh = True, 0.0
        self._push(_Open(Family.whole(mdp.options), np.zeros((0, len(goals))), np.zeros(0)), math.inf)

    def steps(self, deadline: float) -> Iterator[None]:
        while self._queue:
            self._refresh()
            _, _, node = heapq.heappop(self._queue)
            for one, depth in self._examined(node, deadline):
                self._push(one, depth)
            yield

    def bound(self) -> Array | None:
        self._refresh(force=True)
        objectives, depths = self._goals.objectives, np.zeros(len(self._corners))
        for node in [*(node for _, _, node in self._queue), *self._unsplittable]:
            depths = np.maximum(depths, self._depths(node))
        if not depths.any():
            return np.asarray(self._seen - self._goals.slack(self._seen) / 2)
        if not np.isfinite(depths).all() or not len(self._seen):
            return None
        # Nothing lies below these, so everything lies above one of the corners between them.
        empty_below = (self._corners - depths[:, None] * self._units)[:, :objectives]
        points = np.vstack([-pareto.corners(-empty_below), self._seen])
        points[points > _ENDLESS / 2] = math.inf
        return np.asarray(points[pareto_rows(points)])

    def _push(self, node: _Open, depth: float) -> None:
        # Of equal depths the newest comes first, which dives for a controller while there is none.
        heapq.heappush(self._queue, (-depth, -next(self._tickets), node))

    def _examined(self, node: _Open, deadline: float) -> list[tuple[_Open, float]]:
        """The nodes that replace this family, each with its depth."""
        depths = self._depths(node)
        if depths.max(initial=0) <= 0:
            return []
        if node.family.size <= self._leaf_size:
            self._offer(node.family.members())
            return []
        constraints = self._goals.limits < math.inf
        relaxation = node.family.relaxation(self._mdp, node.policy)
        relaxation.deadline = deadline + _GRACE_SECONDS
        master = ColumnGeneration(relaxation, self._goals, constraints)
        if not len(node.bounds):
            depths = self._cut_off_the_ends(node, master)
            if depths.max(initial=0) <= 0:
                return []
        next_depth = -self._queue[0][0] if self._queue and len(self._seen) else 0.0
        while True:
            corner = self._corners[depths.argmax()]
            depth, shares = self._cut(node, master, corner, deadline)
            node.policy = relaxation.hint
            if depth > 0 and shares is not None:
                least_regret = self._mdp.options.cheapest(_regrets(node.family, master))
                self._offer(node.family.controllers(np.array([shares, least_regret])))
            depths = self._depths(node)
            deepest = depths.max(initial=0)
            if deepest <= 0:
                return []
            if deepest < next_depth / 2 or time.monotonic() > deadline:
                return [(self._trimmed(node), deepest)]
            still_there = (self._corners[depths.argmax()] == corner).all()
            if still_there or depth * (1 - 2 * _KNOWN_WELL) <= deepest <= depth * (1 + _KNOWN_WELL):
                break
            if len(master.cut_bounds) > _MAX_CUTS:
                break
        node = self._trimmed(node)
        halves = _halves(node.family, master, shares)
        if not halves:
            self._unsplittable.append(node)
        return [(_Open(half, node.weights, node.bounds, node.policy), deepest) for half in halves]

    def _cut_off_the_ends(self, node: _Open, master: ColumnGeneration) -> Array:
        """Bound each objective by itself, so that the very first step leaves a finite gap. Returns the depths."""
        for objective in range(self._goals.objectives):
            master.probe(self._goals.only(objective))
        node.weights, node.bounds = np.reshape(master.cut_weights, (-1, len(self._goals))), np.array(master.cut_bounds)
        if master.policies:
            self._offer(node.family.controllers(np.array([policy.shares for policy in master.policies])))
        return self._depths(node)

    def _cut(self, node: _Open, master: ColumnGeneration, corner: Array, deadline: float) -> tuple[float, Array | None]:
        """Add the cuts that bear on one corner. Returns its depth, and the shares that come nearest to it."""
        goals, known = self._goals, len(master.cut_bounds)
        limited, shares = corner < _ENDLESS / 2, None
        if limited.any():
            # The weights that served the parent best are likely to serve here.
            proven = proven_by(node.weights, node.bounds, corner[None], self._units)[:, 0]
            first = node.weights[proven.argmax()][limited] if proven.max(initial=-math.inf) > -math.inf else None
            if first is None or not first.any():
                first = 1 / np.where(self._units > 0, self._units, math.inf)[limited]
            target = Target(np.eye(len(goals))[limited], corner[limited], self._units[limited])
            first = first if first.any() else np.ones(limited.sum())
            shares = master.reach(target, first=first, enough=0, within=_KNOWN_WELL, deadline=deadline).shares
        if not limited[: goals.objectives].any() and goals.objectives:
            # Nothing is on the front yet, or nothing finite. Any good policy is a start.
            master.probe((np.arange(len(goals)) < goals.objectives).astype(float))
            shares = master.policies[-1].shares if shares is None and master.policies else shares
        node.weights, node.bounds = (
            np.vstack([node.weights, *master.cut_weights[known:]]),
            np.append(node.bounds, master.cut_bounds[known:]),
        )
        return -float(proven_by(node.weights, node.bounds, corner[None], self._units).max()), shares

    def _depths(self, node: _Open) -> Array:
        """(corners,)"""
        return np.asarray(
            -proven_by(node.weights, node.bounds, self._corners, self._units).max(axis=0, initial=-np.inf)
        )

    def _trimmed(self, node: _Open) -> _Open:
        """Keeps only the cuts that are the best for some corner, the newest, and the root's for each objective."""
        proven = proven_by(node.weights, node.bounds, self._corners, self._units)
        kept = np.union1d(proven.argmax(axis=0), [*range(self._goals.objectives), len(proven) - 1])
        return _Open(node.family, node.weights[kept], node.bounds[kept], node.policy)

    def _offer(self, columns: Array) -> None:
        self._state.add(self._problem.nondominated(columns, self._state.archive.costs))
        self._refresh()

    def _refresh(self, *, force: bool = False) -> None:
        """Take note of the archive. Corners that are out of date only leave more room, so they need not keep up."""
        goals, front = self._goals, self._state.archive.costs
        if front is not self._front_seen:
            both = np.vstack([self._seen, front])
            self._front_seen, self._seen = front, both[pareto_rows(both)] if len(both) else both
            self._stale = True
        room, began = _MAX_POINTS[goals.objectives], time.monotonic()
        crowded = len(self._seen) > room and len(self._corners) > 1
        if not self._stale or crowded or not (force or goals.objectives < 3 or began > self._next_refresh):
            return
        points = np.minimum(self._seen[spread_rows(self._seen, room)], _ENDLESS)
        corners = pareto.corners(points - goals.slack(points) / 2)
        self._corners = np.hstack([corners, np.tile(goals.limits[goals.objectives :], (len(corners), 1))])
        self._units[: goals.objectives] = pareto.spans(self._seen)
        self._stale, self._next_refresh = False, began + 10 * (time.monotonic() - began)


def _regrets(family: Family, master: ColumnGeneration) -> Array:
    """(options,), of the newest policy. An option that is not the family's has the most."""
    return np.where(family.allowed, np.minimum(master.policies[-1].regrets, _ENDLESS), math.inf)


def _halves(family: Family, master: ColumnGeneration, shares: Array | None) -> tuple[Family, ...]:
    """Split the axis on which one option for all states would cost most, or else the one whose options mix most."""
    options, widths = family.options, family.widths()
    if not widths.any():
        return ()
    if shares is None:
        return family.split(int(widths.argmax()), np.zeros(len(options)))
    loss = options.least(_regrets(family, master))
    largest_share = -options.least(-shares)
    mixing = (options.totals(shares) - largest_share) * widths
    # The loss decides. Where there is none the mixing does, and where there is none of that either, the width.
    merit = _scaled_to_one(loss) + _TIE_BREAK * (_scaled_to_one(mixing) + _TIE_BREAK * widths)
    merit[widths == 0] = -1
    return family.split(int(merit.argmax()), shares)


def _scaled_to_one(numbers: Array) -> Array:
    return np.asarray(numbers / (numbers.max() or 1))
