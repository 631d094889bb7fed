"""The optimum, or the front of two objectives, from a solver that minimises one weighted sum.

A continuous, piecewise linear front is traced corner by corner, by weighted sums (Aneja and Nair, 1979). Any other
gets the ε-constraint method: limits cut the second cost into strips, each with a lower bound on the first. The strips
that the front covers worst are halved first, so the gap is small whenever the time runs out.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from deepdecs.synthesis.results import pareto
from deepdecs.synthesis.results.pareto import pareto_rows
from deepdecs.synthesis.search.problem import MAX_POINTS, Problem, SearchState
from deepdecs.synthesis.search.solvers.formulation import Goals, Options, WeightedSumSolver
from deepdecs_ros.arrays import Array

#: From a limit on the second cost and a gap, as for an LP, to a floor for the first. None if nothing is that low.
LeastFirst = Callable[[float, float | None], float | None]


class EpsilonConstraint:
    def __init__(
        self, ideal: Array, state: SearchState, goals: Goals, least_first: LeastFirst, continuous: bool
    ) -> None:
        """`ideal` is a bound on each cost by itself. `least_first` also offers the controllers that it finds."""
        self._state, self._goals, self._least_first, self._continuous = state, goals, least_first, continuous
        #: (strips, 2): each strip's floor, and its start. It reaches up to the next one's start, and includes that.
        self.bound = ideal[None].copy()
        self._unimproved: set[float] = set()  # the starts of strips in which a probe found nothing new
        self._stuck: set[float] = set()  # and of those about which a further one proved nothing

    def probes(self) -> Iterator[None]:
        while np.isfinite(self.bound[:, 1]).all():
            if self._continuous and len(self._state.archive) >= MAX_POINTS:
                return
            units = pareto.spans(self._state.archive.costs, self.bound)
            depths = self._depths(self.bound, units)
            depths[np.isin(self.bound[:, 1], list(self._stuck)) | (depths == math.inf)] = 0
            if not depths.any():
                return
            # Measuring all the strips is slow, so each round probes several.
            count = min(np.count_nonzero(depths > 0.7 * depths.max()), 1 + len(depths) // 4)
            for start in self.bound[np.argsort(-depths)[:count], 1]:
                self._probe(start, units)
                yield

    def _probe(self, start: float, units: Array) -> None:
        """Minimise the first cost up to the middle of a strip or, where that was in vain, up to its top."""
        front, before = self._state.archive.costs, self.bound
        depth = self._depth(start, units)
        if not depth:
            return
        strip = int(np.searchsorted(self.bound[:, 1], start))
        floor, stop = self.bound[strip, 0], self._stops()[strip]
        # From `top` on, some point of the front already covers the strip twice as well.
        covering = front[front[:, 0] <= floor + depth * units[0] / 2]
        top = min(stop, (covering - self._goals.slack(covering) / 2)[:, 1].min(initial=math.inf))
        limit = top if start in self._unimproved or top == math.inf else (start + top) / 2
        if start < limit < stop:
            self.bound = np.insert(self.bound, strip + 1, [floor, limit], axis=0)
        # The LP is tried first, since it costs a hundredth of the MILP.
        for gap in [None] if self._continuous else [None, depth * units[0] / 8]:
            self._raise_floors(limit, self._least_first(limit, gap))
            if self._depth(start, units) <= 0.75 * depth:
                break
        if self._state.archive.costs is front:
            if start in self._unimproved and np.array_equal(before, self.bound):
                self._stuck.add(start)
            self._unimproved.update((start, limit))

    def _raise_floors(self, limit: float, floor: float | None) -> None:
        below = self._stops() <= limit
        if floor is None:
            self.bound = self.bound[~below]
        else:
            self.bound = np.where(below[:, None], np.maximum(self.bound, [floor, -math.inf]), self.bound)

    def _stops(self) -> Array:
        return np.append(self.bound[1:, 1], math.inf)

    def _depth(self, start: float, units: Array) -> float:
        """0 if the strip is gone."""
        return float(self._depths(self.bound[self.bound[:, 1] == start], units).max(initial=0))

    def _depths(self, strips: Array, units: Array) -> Array:
        front = self._state.archive.costs
        return np.asarray(pareto.shortfalls(front - self._goals.slack(front), strips, units))


#: An optimum on a threshold may fall on its wrong side when rounded. It is then sought again this far inside, as a
#: share of the threshold. The first is clear of the band in which Storm must decide in exact arithmetic.
_MARGINS = (2e-10, 1e-8, 1e-6, 1e-4)
_NARROWEST_MARGIN = 4e-12


class _Point(NamedTuple):
    bound: float
    shares: Array | None = None  # of a controller that meets the constraints
    costs: Array = np.zeros(0)  # (objectives,)


class Scalarisation:
    def __init__(
        self, problem: Problem, state: SearchState, lp: WeightedSumSolver, options: Options, goals: Goals
    ) -> None:
        self._problem, self._state, self._lp = problem, state, lp
        self._options, self._goals, self._deadline = options, goals, math.inf
        self._bound: Array | None = None
        self.traced = False

    def bound(self) -> Array | None:
        return self._bound

    def steps(self, deadline: float) -> Iterator[None]:
        self._deadline, goals = deadline, self._goals
        if goals.objectives == 1:
            for gap in [0.0] if self._options.continuous else [None, 0.0]:
                bound = self._attain(goals.only(0), gap=gap, closely=True).bound
                self._bound = np.array([[bound]]) if self._bound is None else np.maximum(self._bound, bound)
                yield
                best = self._state.archive.costs
                if (best - goals.slack(best) <= self._bound).any():
                    break
        elif goals.objectives == 2:
            ends = [self._attain(goals.only(objective), gap=None) for objective in (0, 1)]
            self._bound = np.array([[end.bound for end in ends]])
            yield
            if self._lp.straight and self._options.continuous:
                yield from self._trace(ends)
        # The bounds so far speak only of finite costs.
        if not len(self._state.archive) and self._attain(np.zeros(len(goals)), gap=0.0).bound == math.inf:
            self._bound = np.zeros((0, goals.objectives))
        elif goals.objectives == 2 and not self.traced:
            yield from self._close_in()

    def _attain(
        self,
        weights: Array,
        *,
        gap: float | None,
        second: float = math.inf,
        closely: bool = False,
        until: float = math.inf,
    ) -> _Point:
        """Minimise a sum with the second objective at most `second`, and offer the controller to the archive."""
        goals, limits, deadline = self._goals, self._goals.limits.copy(), min(self._deadline, until)
        limits[1:2] = np.minimum(limits[1:2], second)
        solution = self._lp.minimise(weights, limits, gap=gap, deadline=deadline)
        sizes = np.where(goals.limits < math.inf, np.abs(goals.limits), 0)

        def inside(margin: float) -> Array | None:
            # A threshold of 0 has no size of its own.
            shift = margin * np.where((goals.limits == 0) & (margin > _MARGINS[0]), 1e-3, sizes)
            return self._lp.minimise(weights, limits - shift, gap=gap, deadline=deadline).shares

        if solution.shares is None:
            return _Point(solution.bound)
        # Rounding the mixed options of a discrete axis moves a controller much further than any margin.
        may_retry = gap is not None or self._options.continuous
        found = self._offer(solution.shares, unless_on_threshold=may_retry)
        for margin in _MARGINS if may_retry else ():
            if found is not None or (shares := inside(margin)) is None:
                break
            found = self._offer(shares)
        if found is None and may_retry:
            found = self._offer(solution.shares)
        if found is None:
            return _Point(solution.bound)
        _, costs = found
        margin_cost_exactness = closely and weights[0] * (costs - goals.slack(costs))[0] > solution.bound
        if margin_cost_exactness and self._options.continuous and (shares := inside(_NARROWEST_MARGIN)) is not None:
            self._offer(shares)
        return _Point(solution.bound, *found)

    def _offer(self, shares: Array, *, unless_on_threshold: bool = False) -> tuple[Array, Array] | None:
        """The shares and the objectives' costs, if the controller meets the constraints."""
        problem, options = self._problem, self._options
        column = options.controllers(shares[None])
        values = problem.evaluator.values(column)
        mixes = (options.mixable & (options.totals((shares > 0).astype(int)) > 1)).any()
        if unless_on_threshold and mixes and problem.requirements.borderline(values).any():
            return None
        found = problem.nondominated(column, problem.empty().costs, values)
        self._state.add(found)
        return (shares, found.costs[0]) if len(found) else None

    def _trace(self, ends: list[_Point]) -> Iterator[None]:
        """The sum that is level between two points finds a corner below their line, or proves that there is none."""
        slack = self._goals.slack
        for objective, end in enumerate(ends):
            if end.shares is None or not np.isfinite(end.costs).all():
                return
            if (end.costs - slack(end.costs))[objective] > end.bound:
                return
        proven, waiting = [ends[0]], [ends[1]]
        while waiting:
            left, right = proven[-1], waiting[-1]
            across = np.array([left.costs[1] - right.costs[1], right.costs[0] - left.costs[0]])
            if (across > 0).all():
                across /= across.sum()
                point = self._attain(np.append(across, np.zeros(len(self._goals) - 2)), gap=None)
                level = across @ left.costs
                if point.bound < level - min(across @ slack(left.costs), across @ slack(right.costs)) / 2:
                    if point.shares is None or not across @ point.costs < level:
                        return
                    waiting.append(point)
                    yield
                    continue
            proven.append(waiting.pop())
        self._fill([proven[row] for row in pareto_rows(np.array([point.costs for point in proven]))])

    def _fill(self, corners: list[_Point]) -> None:
        """Make the archive the corners and points between them, if the evaluator finds those where they should be."""
        problem, slack, state = self._problem, self._goals.slack, self._state
        costs, shares = np.array([one.costs for one in corners]), np.array([one.shares for one in corners])
        # With points in proportion to the root of each piece's area, the staircase through them all loses the least.
        merits = np.sqrt(np.abs(np.diff(costs, axis=0)).prod(axis=1))
        counts = 1 + (merits / (merits.sum() or 1) * max(MAX_POINTS - len(corners), 0)).astype(int)
        places = np.concatenate([*(piece + np.arange(n) / n for piece, n in enumerate(counts)), [len(counts)]])
        mixtures = np.maximum(1 - np.abs(places[:, None] - np.arange(len(corners))), 0)  # (points, corners)
        found = problem.nondominated(self._options.controllers(mixtures @ shares), problem.empty().costs)
        state.add(found)
        on_line = mixtures @ costs
        if len(found) < len(places) or (np.abs(found.costs - on_line) > slack(on_line)).any():
            return
        known = state.archive.costs + slack(state.archive.costs)
        line = np.interp(known[:, 0], costs[:, 0], costs[:, 1], left=math.inf)
        if (known[:, 1] < line - slack(costs)[:, 1].min()).any():
            return  # a controller that was found earlier beats the line
        # Other points may lie between two of these and yet above the line, so they must go.
        state.archive = dataclasses.replace(problem.empty().joined(found), evaluated=state.archive.evaluated)
        front = state.archive.costs
        inner = np.column_stack([front[:-1, 0], front[1:, 1]]) if len(front) > 1 else front
        self._bound, self.traced = inner - slack(inner), True

    def _close_in(self) -> Iterator[None]:
        assert self._bound is not None

        def least_first(limit: float, gap: float | None) -> float | None:
            patience = time.monotonic() + (self._deadline - time.monotonic()) / 8
            floor = self._attain(self._goals.only(0), gap=gap, second=limit, until=patience).bound
            if floor < math.inf:
                return floor
            anything = self._attain(np.zeros(len(self._goals)), gap=gap, second=limit, until=patience)
            return None if anything.bound == math.inf else floor

        method = EpsilonConstraint(self._bound[0], self._state, self._goals, least_first, self._options.continuous)
        for _ in method.probes():
            self._bound = method.bound
            yield
