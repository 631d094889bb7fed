"""From a parametric model and requirements to their Pareto front."""

import hashlib
import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from deepdecs.feedback import log, progress
from deepdecs.model.language.program import Program
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.front import APPROXIMATE, EXACT, INTERRUPTED, ON_GRID, Front, SearchInterrupted
from deepdecs.synthesis.results.requirements import Requirements, holds
from deepdecs.synthesis.search.exhaustive import enumerate_all, measure_rate
from deepdecs.synthesis.search.problem import Archive, Problem
from deepdecs.synthesis.search.progress import SearchState
from deepdecs.synthesis.search.recheck import Rechecker
from deepdecs.synthesis.search.space import build_space
from deepdecs_ros.errors import InfeasibleError, InputError
from deepdecs_ros.workers import Workers

DEFAULT_BUDGET = 120.0
_SEED_GRIDS = (0.1, 0.25, 0.5, 1.0)
_MAX_SEED_GRID = 2_000_000
_WORTH_COMPILING_SECONDS = 1.0


@dataclass(frozen=True)
class SearchOptions:
    """Without `grid`, continuous parameters are searched off any grid. `budget` is in seconds."""

    grid: float | None = None
    budget: float = DEFAULT_BUDGET
    seed: int = 0
    cluster: str | None = None
    checkpoint: Path | None = None
    recheck_seconds: float = 3.0
    thorough: bool = True  # False stops NSGA-II after one generation, for the many searches that tuning makes

    def __post_init__(self) -> None:
        if self.grid is not None and not 1e-9 <= self.grid < math.inf:
            raise InputError(f"the grid step must be a positive number, not {self.grid:g}")
        if not 0 < self.budget < math.inf or self.seed < 0:
            raise InputError("the budget must be a positive number of seconds, and the seed at least 0")


def build_problem(program: Program, requirements: Requirements, grid: float | None) -> Problem:
    evaluator = Evaluator(program, requirements.queries)
    return Problem(evaluator, requirements, build_space(program, evaluator.used, evaluator.distributions, grid))


def find_front(program: Program, requirements: Requirements, options: SearchOptions) -> Front:
    """Raises InfeasibleError if no controller meets the constraints, and SearchInterrupted on Ctrl-C."""
    recheck_seconds = min(options.recheck_seconds, options.budget / 10)
    deadline = time.monotonic() + 0.95 * options.budget - recheck_seconds
    problem = build_problem(program, requirements, options.grid)
    evaluator = problem.evaluator
    dropped = [name for name in evaluator.parameters if name not in evaluator.used]
    if dropped:
        more = f" and {len(dropped) - 12} more" if len(dropped) > 12 else ""
        log.info(f"dropped from the search, since their situations never occur: {', '.join(dropped[:12])}{more}")
    for row in evaluator.storm_rows:
        log.info(f"Storm evaluates `{requirements.queries[row].text}` for each controller, which is slower")
    identity = repr((program.source.text, requirements, problem.space))
    state = SearchState(problem, options.checkpoint, hashlib.sha256(identity.encode()).hexdigest())
    try:
        with Workers(
            problem, processes=False, count=1 if evaluator.storm_rows else None, cluster=options.cluster
        ) as workers:
            method = _search(problem, state, workers, deadline, options)
    except KeyboardInterrupt:
        state.save()
        method, recheck_seconds = INTERRUPTED, 0
    if state.archive.invalid and (len(state.archive) or state.archive.miss):
        log.warning(f"some values of the parameters were left out, because with them {state.archive.invalid}")
    archive, rechecked = Rechecker(program, requirements).confirm_front(problem, state.archive, recheck_seconds)
    front = Front(
        [objective.name for objective in requirements.objectives],
        [objective.maximise for objective in requirements.objectives],
        archive.values[: len(requirements.objectives)].T.copy(),
        [evaluator.named(column) for column in archive.columns.T],
        method,
        archive.evaluated,
        rechecked,
        dropped,
    )
    if method == INTERRUPTED:
        raise SearchInterrupted(front)
    state.discard_checkpoint()
    if not len(front):
        raise _why_none(problem, state.archive, method)
    return front


def _search(problem: Problem, state: SearchState, workers: Workers, deadline: float, options: SearchOptions) -> str:
    space, rate = problem.space, measure_rate(problem)
    if _WORTH_COMPILING_SECONDS * rate < space.size < math.inf and not problem.evaluator.storm_rows:
        problem.evaluator.accelerate()
        rate = measure_rate(problem)
    affordable = max(rate * workers.count * (deadline - time.monotonic()), problem.evaluator.batch_size)
    if space.enumerable and space.size - state.enumerated <= affordable:
        with progress(f"trying all {space.size:,} controllers", space.size) as advance:
            advance(state.enumerated)
            for count in enumerate_all(problem, space, state, workers, rate):
                advance(count)
        return ON_GRID if space.gridded else EXACT
    from deepdecs.synthesis.search.heuristic import evolve, refine  # pymoo is slow to import

    began = time.monotonic()
    seconds = max(deadline - began, 0.001)
    with progress("NSGA-II and local search", seconds) as advance:

        def run(steps: Iterator[object], share: float) -> None:
            last = time.monotonic()
            for _ in steps:
                advance(-last + (last := time.monotonic()))
                if last > began + share * seconds:
                    break

        grids = (space.on_grid(share) for share in _SEED_GRIDS)
        coarse = next((grid for grid in grids if grid.size <= min(affordable / 5, _MAX_SEED_GRID)), None)
        if coarse:
            run(enumerate_all(problem, coarse, state, workers, rate), 0.4)
        run(itertools.islice(evolve(problem, state, workers, options.seed), None if options.thorough else 1), 0.7)
        run(refine(problem, state, workers), 1.0)
    return APPROXIMATE


def _why_none(problem: Problem, archive: Archive, method: str) -> Exception:
    requirements = problem.requirements
    if len(archive):
        column, values = archive.columns[:, 0], archive.values[:, 0]
    elif archive.miss:
        _, column, values = archive.miss
    else:
        return InputError(archive.invalid or "no values of the parameters lie within their ranges and sum to 1")
    scope = {EXACT: "exists", ON_GRID: "is on the grid"}.get(method, "was found by the approximate search")
    lines = [f"no controller that meets the constraints {scope}. The nearest miss:"]
    for constraint, row in zip(requirements.constraints, requirements.constraint_rows, strict=True):
        state = "holds" if holds(constraint, values[row]) else "FAILS"
        if len(archive) and math.isclose(values[row], constraint.threshold, rel_tol=1e-10):
            state = "on the threshold, and may FAIL in exact arithmetic"
        lines.append(f"  {constraint.text}: {state}, at {values[row]:.10g}")
    named = ", ".join(f"{name}={value:.10g}" for name, value in problem.evaluator.named(column).items())
    return InfeasibleError("\n".join([*lines, f"  with {named or 'no parameters'}"]))
