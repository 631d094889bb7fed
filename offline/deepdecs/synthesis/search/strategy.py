"""From a parametric model and requirements to their Pareto front."""

import hashlib
import math
import time

from deepdecs.feedback import log
from deepdecs.model.language.program import Program
from deepdecs.synthesis.evaluation.evaluator import CIRCUIT_LIMIT, Evaluator
from deepdecs.synthesis.results.front import APPROXIMATE, EXACT, INTERRUPTED, ON_GRID, Front, SearchInterrupted
from deepdecs.synthesis.results.requirements import Requirements, holds
from deepdecs.synthesis.search.plan import SearchPlan
from deepdecs.synthesis.search.problem import Archive, Problem
from deepdecs.synthesis.search.recheck import Rechecker
from deepdecs.synthesis.search.search_options import DEFAULT_BUDGET as DEFAULT_BUDGET
from deepdecs.synthesis.search.search_options import SearchOptions as SearchOptions
from deepdecs.synthesis.search.search_state import SearchState
from deepdecs.synthesis.search.space import build_space
from deepdecs.synthesis.search.thresholds import ThresholdJudge
from deepdecs_ros.errors import InfeasibleError, InputError
from deepdecs_ros.workers import Workers

_LEAST_RECHECK_SECONDS = 0.5
#: A search must be at least this large and this long to repay the seconds that the longest circuits take to build.
_REPAYING_CONTROLLERS, _REPAYING_SECONDS = 100_000, 30.0


def build_problem(
    program: Program, requirements: Requirements, grid: float | None, budget: float = DEFAULT_BUDGET
) -> Problem:
    evaluator = Evaluator(program, requirements.queries)
    space = build_space(program, evaluator.used, evaluator.distributions, grid)
    if space.size >= _REPAYING_CONTROLLERS and budget >= _REPAYING_SECONDS:
        evaluator.compile(CIRCUIT_LIMIT)
    return Problem(evaluator, requirements, space, ThresholdJudge(program, requirements, evaluator))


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
    search, interrupted = SearchPlan(problem, state, deadline, options), False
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
