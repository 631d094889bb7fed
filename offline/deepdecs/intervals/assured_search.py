"""The front of the controllers whose constraints hold over their whole intervals.

An interval holds its estimate, so only controllers that meet the constraints by the estimate can be assured, and if all
of the estimated front is assured, it is the answer. Otherwise a controller that the estimates call dominated may be the
best that is assured, because it leans on better measured numbers. Then every controller is tried if time allows. If
not, thresholds tightened by the intervals' margins give starting points, and local search goes on from those.
"""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from deepdecs.feedback import progress, quietly
from deepdecs.intervals.assurance import Assurance, AssuredProblem, Screen, is_ceiling
from deepdecs.model.language.program import Program
from deepdecs.synthesis.results.front import APPROXIMATE, EXACT, INTERRUPTED, ON_GRID, Front, SearchInterrupted
from deepdecs.synthesis.results.requirements import Requirements
from deepdecs.synthesis.search.enumeration import enumerate_all, measure_rate
from deepdecs.synthesis.search.heuristic import Heuristics
from deepdecs.synthesis.search.problem import Rechecker, SearchState
from deepdecs.synthesis.search.solvers.structure import Structure
from deepdecs.synthesis.search.strategy import SearchOptions, build_problem, find_front
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InfeasibleError
from deepdecs_ros.workers import Workers

#: Of the budget, kept for the search on the bound.
_LEAST_SHARE = 0.25
_POLISHING_SHARE = 0.05
_TIGHTENINGS = 4
#: Up to this many controllers are all tried without starting points.
_FEW = 200_000


def find_assured_front(
    program: Program, requirements: Requirements, options: SearchOptions, assurance: Assurance, classes: Sequence[str]
) -> Front:
    """Raises InfeasibleError, with advice on the amount of data, if no controller is assured."""
    began = time.monotonic()
    estimated = find_front(
        program, requirements, dataclasses.replace(options, budget=(1 - _LEAST_SHARE) * options.budget)
    )
    failed = [point for point, controller in enumerate(estimated.controllers) if assurance.failures(controller)]
    if not failed:
        return estimated
    deadline = max(began + 0.9 * options.budget, time.monotonic() + _LEAST_SHARE * options.budget)
    search = _Search(program, requirements, options, assurance, deadline)
    try:
        method = search.run(estimated, failed)
    except KeyboardInterrupt:
        raise SearchInterrupted(search.front(estimated, INTERRUPTED)) from None
    front = search.front(estimated, method)
    if not len(front):
        scope = {EXACT: "at all", ON_GRID: "on the grid"}.get(method, "that the approximate search found")
        raise assurance.refusal(scope, [*search.nearest_miss(), *estimated.controllers], classes)
    return front


class _Search:
    def __init__(
        self,
        program: Program,
        requirements: Requirements,
        options: SearchOptions,
        assurance: Assurance,
        deadline: float,
    ) -> None:
        self._program, self._requirements, self._options = program, requirements, options
        self._assurance, self._deadline = assurance, deadline
        plain = build_problem(program, requirements, options.grid, options.budget)
        screen = Screen(assurance, plain.evaluator, deadline)
        self._problem = AssuredProblem(plain.evaluator, requirements, plain.space, plain.thresholds, screen)
        self._state = SearchState(self._problem, None, "")

    def run(self, estimated: Front, failed: list[int]) -> str:
        """`failed` are the estimated front's points that are not assured. Gives the method of the result."""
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
        """Keeps the points that are assured. Gives the values (queries, points) of all."""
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
        row, ceiling = requirements.constraint_rows[number], is_ceiling(requirements.constraints[number])
        return row < len(requirements.objectives) and requirements.objectives[row].maximise != ceiling

    def _margins(self, front: Front) -> Array:
        """For each constraint, the estimate less the interval's end, at the point whose estimate is worst."""
        values, margins = self._offer(front), []
        for number, (constraint, row) in enumerate(self._assurance.constraints):
            worst = int(values[row].argmax() if is_ceiling(constraint) else values[row].argmin())
            margins.append(values[row, worst] - self._assurance.ends(front.controllers[worst])[number])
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
            with progress(f"trying all {space.size:,} controllers on the bound", space.size) as advance:
                _until(self._deadline, map(advance, enumerate_all(problem, space, self._state, workers, rate)))
        return self._state.enumerated == space.size and not problem.screen.is_cut_short


def _costs(front: Front) -> Array:
    return np.asarray(front.values * np.where(front.maximise, -1.0, 1.0))


def _workers(problem: AssuredProblem) -> Workers:
    """Threads, which share the scenarios that any of them finds."""
    return Workers(problem, processes=False, count=1 if problem.evaluator.storm_rows else None)


def _until(deadline: float, steps: Iterator[object]) -> None:
    for _ in steps:
        if time.monotonic() > deadline:
            return
