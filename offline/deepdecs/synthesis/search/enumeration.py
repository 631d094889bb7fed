"""Trying every controller, in flat memory."""

import dataclasses
import time
from collections.abc import Iterator

import numpy as np

from deepdecs.compiled import interpreted
from deepdecs.synthesis.search.problem import Archive, Problem, SearchState
from deepdecs.synthesis.search.space import Space
from deepdecs_ros.arrays import Array
from deepdecs_ros.workers import Workers

_TASK_SECONDS, _BATCH_SECONDS = 0.1, 1.0
_PROBES = 4
_WARM_UP, _FIRST_FRONT_FROM = 8, 256  # controllers
#: Plain Python does this many operations, and sorts this many controllers, in less time than Numba takes to load.
_INTERPRETED_WORK, _INTERPRETED_CONTROLLERS = 600_000, 1000


def is_tiny(problem: Problem) -> bool:
    size = problem.space.size
    return size <= _INTERPRETED_CONTROLLERS and size * problem.evaluator.work <= _INTERPRETED_WORK


def enumerate_tiny(problem: Problem, state: SearchState) -> None:
    """Evaluates all controllers in one batch, without compiling."""
    with interpreted():
        columns = problem.space.enumerated(state.enumerated, int(problem.space.size))
        state.add(problem.nondominated(columns, state.archive.costs))
    state.enumerated = int(problem.space.size)


def measure_rate(problem: Problem, batch_seconds: float = _BATCH_SECONDS) -> float:
    """Controllers a second on one worker. Where a batch takes longer than `batch_seconds`, batches are made smaller."""
    evaluator = problem.evaluator
    columns = _sample(problem.space, evaluator.batch_size)

    def timed(count: int) -> tuple[float, float]:
        """Seconds of work, and seconds on the clock, which a busy machine stretches."""
        work, clock = time.thread_time(), time.perf_counter()
        evaluator.values(columns[:, :count])
        return time.thread_time() - work, time.perf_counter() - clock

    for count in sorted({min(size, evaluator.batch_size) for size in (1, _WARM_UP, 64, evaluator.batch_size)}):
        if count <= _WARM_UP:
            timed(count)  # loads or compiles the code
        work, clock = timed(count)
        if work > batch_seconds:
            break
    evaluator.batch_size = count
    return count / clock


def measure_enumeration_rate(problem: Problem, rate: float) -> float:
    """Consecutive controllers share most of their states, so a large chain solves them faster than `rate`."""
    space, batch = problem.space, problem.evaluator.batch_size
    if problem.evaluator.storm_rows or not space.enumerable or space.size < max(rate, 8 * _PROBES * batch):
        return rate
    if _PROBES * batch > rate * _BATCH_SECONDS:
        return rate
    starts = np.random.default_rng(0).integers(int(space.size) // batch, size=_PROBES) * batch
    batches = [space.enumerated(start, start + batch) for start in starts.tolist()]
    problem.evaluator.values(batches[0])  # loads or compiles the code
    began = time.perf_counter()
    for columns in batches:
        problem.evaluator.values(columns)
    return _PROBES * batch / (time.perf_counter() - began)


def start_screening(problem: Problem, state: SearchState) -> float:
    """Make a first front from a sample, since screening needs one. Gives the controllers a second from then on."""
    space, batch = problem.space, problem.evaluator.batch_size
    found = problem.nondominated(_sample(space, min(batch, _FIRST_FRONT_FROM)), state.archive.costs)
    state.add(dataclasses.replace(found, evaluated=0))  # they are counted in their turn
    columns = _sample(space, batch + _FIRST_FRONT_FROM)[:, _FIRST_FRONT_FROM:]
    problem.nondominated(columns[:, :_WARM_UP], state.archive.costs)  # loads or compiles the code
    began = time.perf_counter()
    state.add(dataclasses.replace(problem.nondominated(columns, state.archive.costs), evaluated=0))
    return batch / (time.perf_counter() - began)


def _sample(space: Space, count: int) -> Array:
    return space.decode(np.random.default_rng(0).random((count, space.genes)))


def enumerate_all(problem: Problem, space: Space, state: SearchState, workers: Workers, rate: float) -> Iterator[int]:
    """Search `space` from where `state` has got to, yielding the size of each finished task."""
    batch, total = problem.evaluator.batch_size, int(space.size)
    size = batch * max(1, min(round(rate * _TASK_SECONDS / batch), total // (8 * workers.count * batch)))
    starts = range(state.enumerated if space is problem.space else 0, total, size)
    tasks = (
        (None if space is problem.space else space, start, min(start + size, total), state.archive.costs)
        for start in starts
    )
    for found in workers.map(_scan, tasks):
        state.add(found)
        if space is problem.space:
            state.enumerated += found.evaluated
        yield found.evaluated


def _scan(problem: Problem, task: tuple[Space | None, int, int, Array]) -> Archive:
    space, start, stop, front = task
    # Known points stand in without their controllers, only to cover new ones.
    empty = problem.empty()
    blanks = (np.full((len(part), len(front)), np.nan) for part in (empty.columns, empty.values))
    archive = Archive(next(blanks), next(blanks), front)
    for first in range(start, stop, problem.evaluator.batch_size):
        columns = (space or problem.space).enumerated(first, min(first + problem.evaluator.batch_size, stop))
        archive = archive.joined(problem.nondominated(columns, archive.costs))
    return archive.only(~np.isnan(archive.values[0]))
