"""From a parametric model and requirements to their Pareto front: by enumeration, or by solvers and heuristics."""

from __future__ import annotations

import functools
import hashlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from deepdecs.feedback import Advance, log, progress
from deepdecs.interrupts import abandonable
from deepdecs.model.language.program import Program
from deepdecs.synthesis.evaluation.evaluator import CIRCUIT_LIMIT, QUICK_CIRCUIT_LIMIT, Evaluator
from deepdecs.synthesis.results import pareto
from deepdecs.synthesis.results.front import APPROXIMATE, EXACT, INTERRUPTED, ON_GRID, Front, SearchInterrupted
from deepdecs.synthesis.results.pareto import thinned_rows
from deepdecs.synthesis.results.requirements import Requirements, holds
from deepdecs.synthesis.search.enumeration import (
    enumerate_all,
    enumerate_tiny,
    is_tiny,
    measure_enumeration_rate,
    measure_rate,
    start_screening,
)
from deepdecs.synthesis.search.problem import MAX_POINTS, Archive, ExactThresholds, Problem, Rechecker, SearchState
from deepdecs.synthesis.search.space import build_space
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InfeasibleError, InputError
from deepdecs_ros.workers import Workers

# These bring SciPy and HiGHS, which take longer to import than many an enumeration takes to run.
if TYPE_CHECKING:
    from deepdecs.synthesis.search.heuristic import Heuristics
    from deepdecs.synthesis.search.solvers.structure import Solver, Structure


DEFAULT_BUDGET = 120.0


class WarmStarts(NamedTuple):
    """Controllers that the front will be no worse than. They are asked for unless a solver proves it at once."""

    controllers: Callable[[], Sequence[Mapping[str, float]]]
    have_own_budget: bool = False  # the time that finding them takes is not the search's


@dataclass(frozen=True)
class SearchOptions:
    """Without `grid`, continuous parameters are searched off any grid. `budget` is in seconds."""

    grid: float | None = None
    budget: float = DEFAULT_BUDGET
    seed: int = 0
    cluster: str | None = None
    checkpoint: Path | None = None
    recheck_seconds: float = 3.0
    thorough: bool = True  # False makes one short pass with no branching, for the many searches that tuning makes
    starts: WarmStarts | None = None

    def __post_init__(self) -> None:
        if self.grid is not None and not 1e-9 <= self.grid < math.inf:
            raise InputError(f"the grid step must be a positive number, not {self.grid:g}")
        if not 0 < self.budget < math.inf or self.seed < 0:
            raise InputError("the budget must be a positive number of seconds, and the seed at least 0")


_LEAST_RECHECK_SECONDS = 0.5
#: A search must be at least this large and this long to repay the seconds that the longest circuits take to build.
_REPAYING_CONTROLLERS, _REPAYING_SECONDS = 100_000, 30.0


def build_problem(
    program: Program, requirements: Requirements, grid: float | None, budget: float = DEFAULT_BUDGET
) -> Problem:
    """With no `budget` it is for a few candidates, which would not repay compiling a circuit."""
    evaluator = Evaluator(program, requirements.queries, circuit_limit=QUICK_CIRCUIT_LIMIT if budget else 0)
    space = build_space(program, evaluator.used, evaluator.distributions, grid)
    if space.size >= _REPAYING_CONTROLLERS and budget >= _REPAYING_SECONDS:
        evaluator.compile(CIRCUIT_LIMIT)
    return Problem(evaluator, requirements, space, ExactThresholds(program, requirements, evaluator))


@abandonable()
def find_front(program: Program, requirements: Requirements, options: SearchOptions) -> Front:
    """Raises InfeasibleError if no controller meets the constraints, and SearchInterrupted on Ctrl-C."""
    recheck_seconds = min(options.recheck_seconds, options.budget / 10)
    began = time.monotonic()
    deadline = began + 0.95 * options.budget - recheck_seconds
    problem = build_problem(program, requirements, options.grid, options.budget)
    evaluator = problem.evaluator
    dropped = [name for name in evaluator.parameters if name not in evaluator.used]
    if dropped:
        more = f" and {len(dropped) - 12} more" if len(dropped) > 12 else ""
        log.info(f"dropped from the search, since their situations never occur: {', '.join(dropped[:12])}{more}")
    for row in evaluator.storm_rows:
        log.info(f"Storm evaluates `{requirements.queries[row].text}` for each controller, which is slower")
    identity = repr((program.source.text, requirements, problem.space))
    state = SearchState(problem, options.checkpoint, hashlib.sha256(identity.encode()).hexdigest())
    search, interrupted = SearchPlan(problem, state, deadline, options, time.monotonic() - began), False
    try:
        with Workers(
            problem, processes=False, count=1 if evaluator.storm_rows else None, cluster=options.cluster
        ) as workers:
            search.run(workers)
    except KeyboardInterrupt:
        state.save()
        interrupted, recheck_seconds = True, 0
    if state.archive.invalid and (len(state.archive) or state.archive.miss):
        log.warning(f"some values of the parameters were left out, because with them {state.archive.invalid}")
    due = max(began + options.budget, time.monotonic() + _LEAST_RECHECK_SECONDS)
    archive, rechecked = Rechecker(program, requirements).confirm_front(problem, state.archive, recheck_seconds, due)
    # What is proven is judged after the re-check, on the points that stand.
    exact = ON_GRID if problem.space.gridded else EXACT
    method = INTERRUPTED if interrupted else exact if search.is_exact(archive) else APPROXIMATE
    front = Front(
        [objective.name for objective in requirements.objectives],
        [objective.maximise for objective in requirements.objectives],
        archive.values[: len(requirements.objectives)].T.copy(),
        [evaluator.named(column) for column in archive.columns.T],
        method,
        archive.evaluated,
        rechecked,
        dropped,
        gap=0.0 if method == exact else None,
    )
    if method == INTERRUPTED:
        raise SearchInterrupted(front)
    state.discard_checkpoint()
    if not len(front):
        raise why_none(problem, state.archive, method)
    return front.with_bound(search.bound(archive)) if method == APPROXIMATE else front


def why_none(problem: Problem, archive: Archive, method: str) -> Exception:
    requirements = problem.requirements
    if len(archive):
        column, values = archive.columns[:, 0], archive.values[:, 0]
    elif archive.miss:
        _, column, values = archive.miss
    else:
        return InputError(archive.invalid or "no values of the parameters lie within their ranges and sum to 1")
    scope = {EXACT: "exists", ON_GRID: "is on the grid"}.get(method, "was found, though one may exist")
    lines = [f"no controller that meets the constraints {scope}. The nearest miss:"]
    for constraint, row in zip(requirements.constraints, requirements.constraint_rows, strict=True):
        state = "holds" if holds(constraint, values[row]) else "FAILS"
        if len(archive) and math.isclose(values[row], constraint.threshold, rel_tol=1e-10):
            state = "on the threshold, and may FAIL in exact arithmetic"
        lines.append(f"  {constraint.text}: {state}, at {values[row]:.10g}")
    named = ", ".join(f"{name}={value:.10g}" for name, value in problem.evaluator.named(column).items())
    return InfeasibleError("\n".join([*lines, f"  with {named or 'no parameters'}"]))


Controller = Mapping[str, float]


def front_of_candidates(
    problem: Problem,
    rechecker: Rechecker,
    candidates: Sequence[Controller],
    *,
    method: str,
    admits: Callable[[Controller], bool] = lambda _: True,
) -> Front:
    """The front of a list of controllers, keeping the first of equals. `admits` further tests its points.

    `method` says in words what was searched. Raises InfeasibleError if none meets the constraints.
    """
    evaluator, requirements, admitted = problem.evaluator, problem.requirements, set()
    columns = np.array([[one[name] for one in candidates] for name in evaluator.parameters], dtype=float)
    values, left = evaluator.values(columns), np.ones(len(candidates), dtype=bool)
    while True:
        empty = problem.empty()
        found = empty.joined(problem.nondominated(columns[:, left], empty.costs, values[:, left]))
        untested = [column for column in found.columns.T if column.tobytes() not in admitted]
        failing = [column for column in untested if not admits(evaluator.named(column))]
        admitted |= {column.tobytes() for column in untested}
        for column in failing:
            left &= (column != columns.T).any(axis=1)
        if not (failing and left.any()):
            break
    archive, rechecked = rechecker.confirm_front(problem, found, 0, due=0) if not failing else (empty, 0)
    if not len(archive):
        raise why_none(problem, found, method)
    return Front(
        [objective.name for objective in requirements.objectives],
        [objective.maximise for objective in requirements.objectives],
        archive.values[: len(requirements.objectives)].T.copy(),
        [evaluator.named(column) for column in archive.columns.T],
        method,
        len(candidates),
        rechecked,
        [name for name in evaluator.parameters if name not in evaluator.used],
    )


#: An enumeration this short is not worth a look at the structure, and one this long is worth screening.
_QUICK_SECONDS, _SCREENING_SECONDS = 0.3, 1.0
#: The quotient MDP and the solvers' imports take about this many times as long as building the evaluator did.
_BUILDS_FOR_STRUCTURE = 4
#: About as long as a relaxation takes, so a family that can be tried in this time is not cut any further.
_LEAF_SECONDS, _MAX_LEAF, _MAX_LEAF_VALUES = 0.005, 100_000, 2e7
_BRIEF_SECONDS, _LAST_REFINEMENT_SECONDS = 2.0, 0.2
_SEED_GRIDS = (0.1, 0.25, 0.5, 1.0)
_MAX_SEED_GRID = 2_000_000
#: However little time is left, the structure may take this long to find, and an enumeration to finish.
_GRACE_SECONDS = 1.0
_SHORTEST_BATCH_SECONDS = 0.1
_KEPT_FOR_SEARCHING = 0.25  # of the budget
_TURNS = 40
#: The solver's share of each turn: of an LP, and of branching before and after the heuristics' first pass.
_LP_SHARE, _EARLY_SHARE, _LATE_SHARE = 0.7, 0.12, 0.6


class SearchPlan:
    """`run` fills the state's archive. Afterwards, `is_exact` and `bound` say what was proven of it."""

    def __init__(
        self, problem: Problem, state: SearchState, deadline: float, options: SearchOptions, build_seconds: float = 0.0
    ) -> None:
        self._quick_seconds = max(_QUICK_SECONDS, min(_BUILDS_FOR_STRUCTURE * build_seconds, options.budget / 4))
        self._problem, self._state, self._deadline, self._options = problem, state, deadline, options
        self._batch_seconds = max(options.budget / 100, _SHORTEST_BATCH_SECONDS)
        self._solvers: list[Solver] = []
        self._starts = problem.empty()
        self._enumerated = self._settled = False
        self._share = _EARLY_SHARE
        self._advance: Advance = lambda _: None

    def run(self, workers: Workers) -> None:
        """Raises KeyboardInterrupt on Ctrl-C, and InputError if a controller reaches a fault of the model."""
        if is_tiny(self._problem):
            enumerate_tiny(self._problem, self._state)
            self._enumerated = True
            return
        self._workers, self._rate = workers, measure_rate(self._problem, self._batch_seconds)
        self._enumeration_rate = measure_enumeration_rate(self._problem, self._rate)
        self._search()
        if not (len(self._state.archive) or self._enumerated):
            # A solver may prove that no controller will do without trying one, and the user is shown the nearest miss.
            self._advance = lambda _: None
            self._spend(self._heuristics().evolve(briefly=True), math.inf)
            self._spend(self._heuristics().refine(), _LAST_REFINEMENT_SECONDS)

    def _search(self) -> None:
        one_optimum = len(self._problem.requirements.objectives) < 2 and not self._state.enumerated
        if self._enumeration_seconds() > self._quick_seconds and one_optimum and self._solve_for_one_optimum():
            return
        if self._problem.evaluator.can_screen and _SCREENING_SECONDS * self._rate < self._problem.space.size < math.inf:
            self._rate = self._enumeration_rate = start_screening(self._problem, self._state)
        if self._enumeration_seconds() <= max(self._left(), 0.0):
            self._enumerate()
        if self._enumerated:
            return
        with progress("solving and searching", max(self._left(), 0.001)) as self._advance:
            self._take_turns()
        archive = self._state.archive
        if not self.is_exact(archive):
            thinned = archive.only(thinned_rows(archive.costs, MAX_POINTS)) if len(archive) > MAX_POINTS else archive
            # Thinning must not leave the front behind the one that it started from.
            self._state.archive = thinned.joined(self._starts)

    def is_exact(self, archive: Archive) -> bool:
        """Whether no controller improves on these points, or with none, whether no controller meets the constraints."""
        if self._enumerated:
            return True
        if len(archive) and not archive.costs.shape[1]:
            return True  # any controller that meets the constraints is the answer
        reach = archive.costs - self._structure.goals.slack(archive.costs)
        return any(
            (solver.traced and len(archive) == len(self._state.archive)) or not pareto.uncovered(reach, bound).any()
            for solver, bound in self._bounds()
        )

    def bound(self, archive: Archive) -> Array | None:
        """The solvers' bound that leaves the least gap."""
        found = [bound for _, bound in self._bounds() if pareto.gap(archive.costs, bound) < math.inf]
        return min(found, key=functools.partial(pareto.gap, archive.costs), default=None)

    def _bounds(self) -> Iterator[tuple[Solver, Array]]:
        """A bound that a controller beats is wrong, perhaps through a solver's tolerances, and is not believed."""
        costs = self._state.archive.costs
        for solver in list(self._solvers):
            bound = solver.bound()
            if bound is not None and pareto.uncovered(bound, costs + self._structure.goals.slack(costs)).any():
                log.warning("a solver's bound was beaten by a controller, so it is not used")
                self._solvers.remove(solver)
            elif bound is not None:
                yield solver, bound

    def _left(self) -> float:
        return self._deadline - time.monotonic()

    def _enumeration_seconds(self) -> float:
        space = self._problem.space
        if not space.enumerable:
            return math.inf
        waiting = space.size - self._state.enumerated
        return (
            0.0
            if waiting <= self._problem.evaluator.batch_size
            else waiting / (self._enumeration_rate * self._workers.count)
        )

    def _enumerate(self) -> None:
        """Enumerates, but stops in time for another search if it proves slower than estimated."""
        space, budget, began, done = self._problem.space, self._options.budget, time.monotonic(), 0
        with progress(f"trying all {space.size:,} controllers", space.size) as advance:
            advance(self._state.enumerated)
            for count in enumerate_all(self._problem, space, self._state, self._workers, self._rate):
                advance(count)
                done += count
                to_go = (space.size - self._state.enumerated) * (time.monotonic() - began) / done
                if self._left() < _KEPT_FOR_SEARCHING * budget and to_go > max(self._left(), 0) + _GRACE_SECONDS:
                    return
        self._enumerated = True

    def _solve_for_one_optimum(self) -> bool:
        """Whether a solver proved it, in a time that leaves enough for enumeration if that fits."""
        scalarisation, thorough = self._structure.scalarisation(self._state), self._options.thorough
        solver = scalarisation or (self._branching if thorough else None)
        if not solver:
            return False
        if scalarisation:
            self._solvers.append(scalarisation)
        seconds = (0.8 if scalarisation else 0.15) * self._left()
        enumeration = self._enumeration_seconds()
        if enumeration <= self._left():
            seconds = min(enumeration / 2, self._left() - enumeration)
        seconds = seconds if thorough else min(seconds, _BRIEF_SECONDS)
        with progress("solving", max(seconds, 0.001)) as self._advance:
            self._spend(solver.steps(time.monotonic() + seconds), seconds)
            if scalarisation and not self._structure.options.continuous:
                # Only HiGHS's word stands behind this bound, so the optimum's neighbours get a chance to beat it.
                self._spend(self._heuristics().refine(), _LAST_REFINEMENT_SECONDS)
        return self.is_exact(self._state.archive)

    @functools.cached_property
    def _branching(self) -> Solver | None:
        leaf_size = min(self._rate * _LEAF_SECONDS, _MAX_LEAF, _MAX_LEAF_VALUES / len(self._problem.space.defaults))
        branching = self._structure.branching(self._state, int(leaf_size))
        if branching:
            self._solvers.append(branching)
        return branching

    @functools.cached_property
    def _structure(self) -> Structure:
        from deepdecs.synthesis.search.solvers.structure import Structure

        return Structure(self._problem, max(self._left() / 4, _GRACE_SECONDS))

    def _heuristics(self) -> Heuristics:
        from deepdecs.synthesis.search.heuristic import Heuristics

        return Heuristics(self._problem, self._state, self._workers, self._structure, self._rate, self._options.seed)

    def _take_turns(self) -> None:
        """Alternates solvers and heuristics until the front is proven, time is up, or both are exhausted."""
        turn = min(max(self._left() / _TURNS, 0.05), 3.0)
        solving, heuristics = self._solving(), self._heuristics()
        # The solvers go first, since they may need no help.
        solvers_left = self._left() > -_GRACE_SECONDS and self._spend(solving, turn)
        if self._settled and self.is_exact(self._state.archive):
            return
        self._offer_starts()
        if self._settled:
            return
        searching, searches_left = self._searching(heuristics), True
        while True:
            share = self._share if self._share == _LP_SHARE or not heuristics.restarts else _LATE_SHARE
            searches_left = searches_left and self._spend(searching, (1 - share) * turn)
            solvers_left = solvers_left and self._left() > 0 and self._spend(solving, share * turn)
            if self._settled or self._left() <= 0 or not (solvers_left or searches_left):
                return

    def _solving(self) -> Iterator[None]:
        """The LP if there is one, and then branching for whatever that leaves open."""
        structure, state, thorough = self._structure, self._state, self._options.thorough
        scalarisation = structure.scalarisation(state) if structure.goals.objectives == 2 else None
        if scalarisation and (thorough or structure.options.continuous):
            self._solvers.append(scalarisation)
            self._share = _LP_SHARE
            yield from scalarisation.steps(self._deadline)
            self._share = _EARLY_SHARE
            full = structure.options.continuous and len(state.archive) >= MAX_POINTS
            self._settled = full or self.is_exact(state.archive)
        branching = self._branching if thorough and not self._settled else None
        if branching:
            yield from branching.steps(self._deadline)
            self._settled = self.is_exact(state.archive)

    def _offer_starts(self) -> None:
        if not self._options.starts:
            return
        if not self._options.starts.have_own_budget and self._solvers and self._left() < self._options.budget / 4:
            return  # an LP has had most of the budget, and has left too little for searches of other setups
        began = time.monotonic()
        starts = self._options.starts.controllers()
        if self._options.starts.have_own_budget:
            self._deadline += time.monotonic() - began
        if starts:
            problem, space = self._problem, self._problem.space
            defaults = dict(zip(problem.evaluator.parameters, space.defaults, strict=True))
            columns = np.array([[one.get(name, default) for one in starts] for name, default in defaults.items()])
            found = problem.nondominated(columns, problem.empty().costs)
            self._state.add(found)
            self._starts = Archive(found.columns, found.values, found.costs)

    def _searching(self, heuristics: Heuristics) -> Iterator[object]:
        problem, began, seconds = self._problem, time.monotonic(), self._left()

        def until(share: float, steps: Iterator[object]) -> Iterator[object]:
            for step in steps:
                yield step
                if time.monotonic() > began + share * seconds:
                    return

        affordable = max(self._rate * self._workers.count * seconds, problem.evaluator.batch_size)
        grids = (problem.space.on_grid(share) for share in _SEED_GRIDS)
        coarse = next((grid for grid in grids if grid.size <= min(affordable / 5, _MAX_SEED_GRID)), None)
        if coarse:
            yield from until(0.4, enumerate_all(problem, coarse, self._state, self._workers, self._rate))
        thorough = self._options.thorough
        yield from until(0.5, heuristics.evolve(briefly=not thorough))
        yield from heuristics.refine()
        if thorough:
            yield from heuristics.restart()

    def _spend(self, steps: Iterator[object], seconds: float) -> bool:
        """Take at least one step, and more for so long. Returns whether any are left."""
        last = time.monotonic()
        stop = min(last + seconds, self._deadline)
        for _ in steps:
            now = time.monotonic()
            self._advance(now - last)
            last = now
            if now > stop:
                return True
        return False
