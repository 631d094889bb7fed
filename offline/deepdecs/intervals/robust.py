"""Robust synthesis: the front of the controllers whose constraints hold over their whole confidence intervals.

An interval contains its estimate, so if the whole estimated front is robust, it is the answer. Otherwise a dominated
controller may be the best robust one, because it relies on better measured numbers. Then all controllers are tried if
time allows. If not, thresholds tightened by the intervals' margins give starting points for local search.

An interval costs about a thousand estimates, but a point of the confidence region that rules out one controller rules
out most of its neighbours. Such points are kept as scenarios, as in a cutting-plane method, and only a controller that
passes them all gets its intervals.
"""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import progress, quietly
from deepdecs.intervals.region import confidence_region
from deepdecs.intervals.uncertain import Bounds, Controller, UncertainModel
from deepdecs.model.language.program import Program
from deepdecs.model.queries.pctl import Query
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.front import APPROXIMATE, EXACT, INTERRUPTED, ON_GRID, Front, SearchInterrupted
from deepdecs.synthesis.results.pareto import clear_dominated
from deepdecs.synthesis.results.requirements import Requirements, holds
from deepdecs.synthesis.search.enumeration import enumerate_all, measure_rate
from deepdecs.synthesis.search.heuristic import Heuristics
from deepdecs.synthesis.search.problem import Archive, Problem, Rechecker, SearchState
from deepdecs.synthesis.search.solvers.structure import Structure
from deepdecs.synthesis.search.strategy import SearchOptions, build_problem, find_front
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InfeasibleError, InputError
from deepdecs_ros.workers import Workers

_MAX_GROWTH = 2.0**16
_CANDIDATES = 3


class Failure(NamedTuple):
    constraint: Query
    row: int
    end: float  # of the interval, on the wrong side of the threshold


def shortfall(failures: Sequence[Failure]) -> float:
    """How far the thresholds are missed, each as a share of itself."""
    return sum(min(abs(end - one.threshold) / (abs(one.threshold) or 1), 1e12) for one, _, end in failures)


class RobustConstraints:
    """`constraints` pairs each threshold with the row of the model's query that it is about.

    The intervals are those of the confidence region, unless tighter `bounds` at that confidence are given.
    """

    def __init__(
        self,
        model: UncertainModel,
        constraints: Sequence[tuple[Query, int]],
        confidence: float,
        bounds: Bounds | None = None,
    ) -> None:
        for constraint, row in constraints:
            if not model.has_interval(row):
                raise InputError(f"`{constraint.text}` cannot be required at a confidence: only Storm can evaluate it")
        self.model, self.constraints, self.confidence = model, constraints, confidence
        self._bounds = bounds or model.bounds_at(confidence)

    def ends(self, controller: Controller) -> list[float]:
        """For each constraint, the end of the interval that must meet it."""
        return [self._bounds(controller, row)[one.is_upper_bound] for one, row in self.constraints]

    def failures(self, controller: Controller) -> list[Failure]:
        ends = zip(self.constraints, self.ends(controller), strict=True)
        return [Failure(one, row, end) for (one, row), end in ends if not holds(one, np.array(end))]

    def infeasible(self, scope: str, controllers: Sequence[Controller], classes: Sequence[str]) -> InfeasibleError:
        """The error that no controller in `scope` is robust, with the nearest miss and the data needed."""
        misses = sorted(((one, self.failures(one)) for one in controllers), key=lambda miss: shortfall(miss[1]))
        lines = [
            f"no controller {scope} meets the constraints at {100 * self.confidence:g} % confidence. The nearest miss:"
        ]
        lines += [f"  {one.text}: FAILS, since its interval reaches {end:.6g}" for one, _, end in misses[0][1]]
        advice = _SampleSizeAdvice(self.model, self.confidence, misses[:_CANDIDATES]).advice(classes)
        return InfeasibleError("\n".join([*lines, advice]))


class _SampleSizeAdvice:
    """How much more data, at the measured rates, would make one of the near misses robust."""

    def __init__(
        self, model: UncertainModel, confidence: float, misses: Sequence[tuple[Controller, list[Failure]]]
    ) -> None:
        self._model, self._confidence, self._misses = model, confidence, misses
        self._present = model.bounds_at(confidence)

    def advice(self, classes: Sequence[str]) -> str:
        sizes = self._model.evidence.counts.sum(axis=(0, 2))
        plans = []
        for chosen in [*np.eye(len(sizes), dtype=bool), np.ones(len(sizes), dtype=bool)]:
            if growth := self._growth_needed(chosen, constants=False):
                plans.append(chosen * sizes * (growth - 1))
        if plans:
            more = min(plans, key=sum)
            wanted = " and ".join(
                f"{_roughly(n)} more test inputs of class '{name}'" for n, name in zip(more, classes, strict=True) if n
            )
            return f"About {wanted} would settle it, if the rates stay as measured."
        if self._model.evidence.samples and (growth := self._growth_needed(sizes > 0, constants=True)):
            return (
                "More test inputs alone would not settle it: "
                f"the measured constants too need about {_roughly(growth)} times the samples."
            )
        return "More test inputs would not settle it, because the estimate itself is on the threshold."

    def _growth_needed(self, classes: np.ndarray, *, constants: bool) -> float | None:
        """The factor by which these classes' counts must grow."""

        def suffices(factor: float) -> bool:
            grown = self._model.evidence.scaled(np.where(classes, factor, 1), factor if constants else 1)
            bounds = self._model.bounds_at(self._confidence, grown)
            return any(all(self._satisfies(bounds, one, failure) for failure in found) for one, found in self._misses)

        low, high = 1.0, _MAX_GROWTH
        if not suffices(high):
            return None
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if suffices(middle) else (middle, high)
        return high

    def _satisfies(self, grown: Bounds, controller: Controller, failure: Failure) -> bool:
        """An interval that is not the region's is taken to shrink in proportion to the region's."""
        constraint, row, end = failure
        present, future = (bounds(controller, row)[constraint.is_upper_bound] for bounds in (self._present, grown))
        if end != present and math.isfinite(present + end):
            value = self._model.response(controller, row).value(self._model.numbers.estimates())
            future = value + (future - value) * (end - value) / (present - value or 1)
        return bool(holds(constraint, np.array(future)))


def _roughly(amount: float) -> str:
    """Rounded up to two figures."""
    unit = 10 ** max(0, math.floor(math.log10(max(amount, 1))) - 1)
    return f"{math.ceil(amount / unit) * unit:,}"


_MAX_SCENARIOS = 32
_MAX_ATTEMPTS = 200


class ScenarioFilter:
    """Selects robust controllers, which are the columns of an array with a row for each parameter."""

    def __init__(self, robust: RobustConstraints, evaluator: Evaluator, deadline: float) -> None:
        self._robust, self._evaluator, self._deadline = robust, evaluator, deadline
        self._region = confidence_region(robust.model.numbers, robust.confidence)
        self._scenarios: list[Array] = []
        # Only a model with one set of cells, and no query for Storm, can be evaluated in bulk at a scenario.
        in_bulk = len(self._region.numbers.table.cases) == 1 and not evaluator.storm_rows
        self._open = robust.model.evaluator if in_bulk else None
        self._attempts_left = _MAX_ATTEMPTS if in_bulk else 0
        position = {name: row for row, name in enumerate([*evaluator.parameters, *self._region.numbers.names])}
        self._open_rows = [position[name] for name in self._open.parameters] if self._open else []
        #: Whether some controllers were passed over, because time was up.
        self.is_cut_short = False

    def select(self, found: Archive) -> tuple[Array, tuple[float, int] | None]:
        """The rows of the best that are robust. If there is none, also the shortfall and row of a near miss."""
        order = np.lexsort(found.costs.T[::-1]) if found.costs.size else np.arange(len(found))
        missed = np.zeros(len(found))  # how far each is known to miss the constraints, at least
        waiting, scenarios_used = np.ones(len(found), dtype=bool), 0
        kept, misses = [], []
        while waiting.any():
            for scenario in self._scenarios[scenarios_used:]:
                missed[waiting] = self._missed_at(scenario, found.columns[:, waiting])
                waiting &= missed == 0
                scenarios_used += 1
            if not waiting.any():
                break
            if time.monotonic() > self._deadline:
                self.is_cut_short = True
                break
            row = int(order[waiting[order].argmax()])
            waiting[row] = False
            if failures := self._failures(found.columns[:, row]):
                misses.append((shortfall(failures), row))
            else:
                kept.append(row)
                clear_dominated(found.costs[row : row + 1], found.costs, waiting)
        if not kept and missed.any():
            row = int(np.where(missed > 0, missed, np.inf).argmin())
            misses.append((shortfall(self._failures(found.columns[:, row])), row))
        return np.array(kept, dtype=int), None if kept else min(misses, default=None)

    def _failures(self, column: Array) -> list[Failure]:
        """Also looks for a scenario that would have shown one of them."""
        controller = self._evaluator.named(column)
        failures = self._robust.failures(controller)
        is_learning = failures and self._attempts_left > 0 and len(self._scenarios) < _MAX_SCENARIOS
        if is_learning and not any(self._missed_at(scenario, column[:, None])[0] for scenario in self._scenarios):
            self._attempts_left -= 1
            self._learn_from(controller, column, failures[0])
        return failures

    def _learn_from(self, controller: Controller, column: Array, failure: Failure) -> None:
        response, side = (
            self._robust.model.response(controller, failure.row),
            1 if failure.constraint.is_upper_bound else -1,
        )
        _, worst = self._region.highest(lambda at: side * response.value(at), lambda at: side * response.gradient(at))
        if self._missed_at(worst, column[:, None])[0]:
            self._scenarios.append(worst)

    def _missed_at(self, scenario: Array, columns: Array) -> Array:
        """(n,): how far each controller misses the constraints if the scenario is true; 0 if it meets them."""
        assert self._open, "there are no scenarios without it"
        numbers = np.broadcast_to(scenario[:, None], (len(scenario), columns.shape[1]))
        values = self._open.values(np.vstack([columns, numbers])[self._open_rows])
        missed = np.zeros(columns.shape[1])
        for constraint, row in self._robust.constraints:
            gap = np.abs(values[row] - constraint.threshold) / (abs(constraint.threshold) or 1)
            missed += np.where(holds(constraint, values[row]) | np.isnan(gap), 0, np.minimum(gap, 1e12))
        return missed


@dataclass(frozen=True)
class RobustProblem(Problem):
    """Only robust controllers are feasible, and a miss is measured at the ends of its intervals."""

    scenarios: ScenarioFilter
    #: If given, only controllers that one of these costs (points, objectives) covers are of interest.
    lost: Array | None = None

    def nondominated(self, columns: Array, front: Array, values: Array | None = None) -> Archive:
        found = super().nondominated(columns, front, values)
        if self.lost is not None and len(front):
            elsewhere = np.ones(len(found), dtype=bool)
            clear_dominated(self.lost, found.costs, elsewhere)
            found = found.only(~elsewhere)
        kept, nearest = self.scenarios.select(found)
        miss = None
        if nearest and not len(front):
            missed_by, row = nearest
            miss = (missed_by, found.columns[:, row].copy(), found.values[:, row].copy())
        return dataclasses.replace(found.only(kept), miss=miss)


#: Of the budget, kept for the search with intervals.
_LEAST_SHARE = 0.25
_POLISHING_SHARE = 0.05
_TIGHTENINGS = 4
#: Up to this many controllers are all tried without starting points.
_FEW = 200_000


def find_robust_front(
    program: Program,
    requirements: Requirements,
    options: SearchOptions,
    robust: RobustConstraints,
    classes: Sequence[str],
) -> Front:
    """Raises InfeasibleError, with advice on the amount of data, if no controller is robust."""
    began = time.monotonic()
    estimated = find_front(
        program, requirements, dataclasses.replace(options, budget=(1 - _LEAST_SHARE) * options.budget)
    )
    failed = [point for point, controller in enumerate(estimated.controllers) if robust.failures(controller)]
    if not failed:
        return estimated
    deadline = max(began + 0.9 * options.budget, time.monotonic() + _LEAST_SHARE * options.budget)
    search = _Search(program, requirements, options, robust, deadline)
    try:
        method = search.run(estimated, failed)
    except KeyboardInterrupt:
        raise SearchInterrupted(search.front(estimated, INTERRUPTED)) from None
    front = search.front(estimated, method)
    if not len(front):
        scope = {EXACT: "at all", ON_GRID: "on the grid"}.get(method, "that the approximate search found")
        raise robust.infeasible(scope, [*search.nearest_miss(), *estimated.controllers], classes)
    return front


class _Search:
    def __init__(
        self,
        program: Program,
        requirements: Requirements,
        options: SearchOptions,
        robust: RobustConstraints,
        deadline: float,
    ) -> None:
        self._program, self._requirements, self._options = program, requirements, options
        self._robust, self._deadline = robust, deadline
        plain = build_problem(program, requirements, options.grid, options.budget)
        scenarios = ScenarioFilter(robust, plain.evaluator, deadline)
        self._problem = RobustProblem(plain.evaluator, requirements, plain.space, plain.thresholds, scenarios)
        self._state = SearchState(self._problem, None, "")

    def run(self, estimated: Front, failed: list[int]) -> str:
        """`failed` are the estimated front's points that are not robust. Gives the method of the result."""
        space = self._problem.space
        self._offer(estimated)
        is_large = space.size > _FEW
        if is_large:
            self._tighten(estimated)
            self._refine(_costs(estimated)[failed])
        if self._tried_all():
            return ON_GRID if space.gridded else EXACT
        if not is_large:  # but slow to evaluate
            self._refine(_costs(estimated)[failed])
        return APPROXIMATE

    def front(self, estimated: Front, method: str) -> Front:
        problem, seconds = self._problem, 0 if method == INTERRUPTED else self._options.recheck_seconds
        archive, rechecked = Rechecker(self._program, self._requirements).confirm_front(
            problem, self._state.archive, min(seconds, self._options.budget / 10)
        )
        is_exact = method in (EXACT, ON_GRID)
        return dataclasses.replace(
            estimated,
            values=archive.values[: len(estimated.objectives)].T.copy(),
            controllers=[problem.evaluator.named(column) for column in archive.columns.T],
            method=method,
            evaluated=int(problem.space.size) if is_exact else estimated.evaluated + archive.evaluated,
            rechecked=rechecked,
            gap=0.0 if is_exact else None,
            bound=None,
        )

    def nearest_miss(self) -> list[dict[str, float]]:
        miss = self._state.archive.miss
        return [self._problem.evaluator.named(miss[1])] if miss else []

    def _offer(self, front: Front) -> Array:
        """Keeps the points that are robust. Gives the values (queries, points) of all."""
        names = self._problem.evaluator.parameters
        columns = np.array([[one[name] for one in front.controllers] for name in names], dtype=float)
        columns = columns.reshape(len(names), len(front))
        self._state.add(self._problem.nondominated(columns, self._state.archive.costs))
        return self._problem.evaluator.values(columns)

    def _tighten(self, front: Front) -> None:
        """Search with each threshold moved by the margin of the last front's worst point, until the margins settle."""
        if all(map(self._is_an_objective, range(len(self._requirements.constraints)))):
            return  # the fronts of tighter thresholds are then parts of the estimated one
        margins, tried = self._margins(front), np.zeros(len(self._requirements.constraints))
        for _ in range(_TIGHTENINGS):
            seconds = (self._deadline - time.monotonic()) / (2 * _TIGHTENINGS)
            if seconds <= 0 or not np.isfinite(margins).all() or np.allclose(margins, tried, rtol=0.01, atol=0):
                return
            options = dataclasses.replace(
                self._options, budget=seconds, checkpoint=None, recheck_seconds=0, thorough=False, starts=None
            )
            try:
                with quietly():
                    front = find_front(self._program, self._tightened(margins), options)
            except InfeasibleError:
                margins = (margins + tried) / 2
            else:
                tried, margins = margins, self._margins(front)

    def _is_an_objective(self, number: int) -> bool:
        """Whether this constraint is about an objective, and asks it to be good."""
        requirements = self._requirements
        row, is_upper = requirements.constraint_rows[number], requirements.constraints[number].is_upper_bound
        return row < len(requirements.objectives) and requirements.objectives[row].maximise != is_upper

    def _margins(self, front: Front) -> Array:
        """For each constraint, the estimate less the interval's end, at the point whose estimate is worst."""
        values, margins = self._offer(front), []
        for number, (constraint, row) in enumerate(self._robust.constraints):
            worst = int(values[row].argmax() if constraint.is_upper_bound else values[row].argmin())
            margins.append(values[row, worst] - self._robust.ends(front.controllers[worst])[number])
        return np.array(margins)

    def _tightened(self, margins: Array) -> Requirements:
        pairs = zip(self._requirements.constraints, margins.tolist(), strict=True)
        constraints = [dataclasses.replace(one, threshold=one.threshold + margin) for one, margin in pairs]
        return dataclasses.replace(self._requirements, constraints=constraints)

    def _refine(self, lost: Array) -> None:
        """Local search for what can take the place of the points with the costs `lost`."""
        problem, deadline = dataclasses.replace(self._problem, lost=lost), self._deadline
        if problem.space.size == math.inf:  # there is always a little more to gain
            deadline = min(deadline, time.monotonic() + _POLISHING_SHARE * self._options.budget)
        with _workers(problem) as workers:
            rate, seed = measure_rate(problem), self._options.seed
            _until(deadline, Heuristics(problem, self._state, workers, Structure(problem), rate, seed).refine())

    def _tried_all(self) -> bool:
        problem, space = self._problem, self._problem.space
        if not space.enumerable:
            return False
        with _workers(problem) as workers:
            rate = measure_rate(problem)
            affordable = rate * workers.count * (self._deadline - time.monotonic())
            if space.size > max(affordable, problem.evaluator.batch_size):
                return False
            with progress(f"trying all {space.size:,} controllers with their intervals", space.size) as advance:
                _until(self._deadline, map(advance, enumerate_all(problem, space, self._state, workers, rate)))
        return self._state.enumerated == space.size and not problem.scenarios.is_cut_short


def _costs(front: Front) -> Array:
    return np.asarray(front.values * np.where(front.maximise, -1.0, 1.0))


def _workers(problem: RobustProblem) -> Workers:
    """Threads, which share the scenarios that any of them finds."""
    return Workers(problem, processes=False, count=1 if problem.evaluator.storm_rows else None)


def _until(deadline: float, steps: Iterator[object]) -> None:
    for _ in steps:
        if time.monotonic() > deadline:
            return
