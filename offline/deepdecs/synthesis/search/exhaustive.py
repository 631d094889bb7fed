"""Trying every controller, in flat memory."""

import time
from collections.abc import Iterator

import numpy as np

from deepdecs.synthesis.evaluation import native
from deepdecs.synthesis.search.problem import Archive, Problem
from deepdecs.synthesis.search.search_state import SearchState
from deepdecs.synthesis.search.space import Space
from deepdecs_ros.arrays import Array
from deepdecs_ros.workers import Workers

_TASK_SECONDS = 0.1


def measure_rate(problem: Problem) -> float:
    """Controllers a second on one worker."""
    genes = np.random.default_rng(0).random((problem.evaluator.batch_size, problem.space.genes))
    columns = problem.space.decode(genes)
    problem.evaluator.values(columns[:, : native.LANES])  # loads or compiles the code
    began = time.perf_counter()
    problem.evaluator.values(columns)
    return len(genes) / (time.perf_counter() - began)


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
        archive = archive.joined(problem.sift(columns, archive.costs))
    return archive.only(~np.isnan(archive.values[0]))
