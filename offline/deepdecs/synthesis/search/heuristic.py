"""Searching a space that is too large to enumerate: NSGA-II, then local search around the front."""

import math
from collections.abc import Iterator

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.config import Config
from pymoo.core.problem import Problem as PymooProblem
from pymoo.core.termination import NoTermination
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM

from deepdecs.synthesis.results.dominance import spread_rows
from deepdecs.synthesis.search.problem import Archive, Problem
from deepdecs.synthesis.search.progress import SearchState
from deepdecs_ros.arrays import Array
from deepdecs_ros.workers import Workers

MAX_POINTS = 2000
_POPULATION = 100
_HUGE = 1e30  # pymoo's crowding distance cannot take infinity
_FINEST_REACH = 2**-16


def evolve(problem: Problem, state: SearchState, workers: Workers, seed: int) -> Iterator[None]:
    """Yields after each generation. Every controller tried is offered to the archive, not only the survivors."""
    Config.warnings["not_compiled"] = False
    space, random = problem.space, np.random.default_rng(seed)
    known = space.encode(state.archive.columns[:, spread_rows(state.archive.costs, _POPULATION // 2)])
    # Controllers that treat every situation alike are often good, and chance would never draw them.
    uniform = np.linspace(0, 1, _POPULATION // 5)[:, None].repeat(space.genes, axis=1)
    first = np.vstack([known, uniform, random.random((_POPULATION, space.genes))])[:_POPULATION]
    objectives = max(1, len(problem.requirements.objectives))
    algorithm = NSGA2(
        _POPULATION, sampling=first, crossover=SBX(eta=10), mutation=PM(eta=5), eliminate_duplicates=False
    )
    shape = PymooProblem(n_var=space.genes, n_obj=objectives, n_ieq_constr=1, xl=0.0, xu=1.0)
    algorithm.setup(shape, termination=NoTermination(), seed=seed)
    for _ in range(30 + 10 * space.genes):
        population = algorithm.ask()
        columns = space.decode(population.get("X"))
        shares = min(workers.count, math.ceil(_POPULATION * 8 / problem.evaluator.batch_size))
        values = np.hstack(list(workers.map(_values, np.array_split(columns, min(shares, _POPULATION), axis=1))))
        _offer(state, problem.sift(columns, state.archive.costs, values))
        shortfall = np.where(problem.valid(columns)[0], problem.requirements.shortfall(values), _HUGE)
        costs = np.column_stack([problem.requirements.costs(values), shortfall])[:, :objectives]
        population.set(
            F=np.nan_to_num(costs, nan=_HUGE, posinf=_HUGE, neginf=-_HUGE), G=shortfall[:, None], H=costs[:, :0]
        )
        algorithm.tell(infills=population)
        yield


def refine(problem: Problem, state: SearchState, workers: Workers) -> Iterator[None]:
    """Try each point's neighbours until that finds nothing new, in ever finer steps. Yields after each batch."""
    space, reach = problem.space, 0.25
    finest = max(_FINEST_REACH, 1 / max(axis.count for axis in space.axes))
    rounds = 3 if space.size == math.inf else 20 + 4 * space.genes
    while True:
        tried: set[bytes] = set()
        for _ in range(rounds):
            archive = state.archive
            points = archive.miss[1][None] if archive.miss and not len(archive) else archive.columns.T
            fresh = [point for point in points if point.tobytes() not in tried]
            if not fresh:
                break
            tried.update(point.tobytes() for point in fresh)
            batches = _rebatched(space.neighbours(np.array(fresh).T, reach), problem.evaluator.batch_size)
            for found in workers.map(_sift, ((batch, archive.costs) for batch in batches)):
                _offer(state, found)
                yield
        if reach <= finest:
            return
        reach /= 2


def _offer(state: SearchState, found: Archive) -> None:
    state.add(found)
    if len(state.archive) > MAX_POINTS:
        state.archive = state.archive.only(spread_rows(state.archive.costs, MAX_POINTS))


def _rebatched(parts: Iterator[Array], size: int) -> Iterator[Array]:
    held: list[Array] = []
    for part in parts:
        held.append(part)
        if sum(one.shape[1] for one in held) >= size:
            columns = np.hstack(held)
            yield from np.array_split(columns, columns.shape[1] // size, axis=1)
            held = []
    if any(one.size for one in held):
        yield np.hstack(held)


def _values(problem: Problem, columns: Array) -> Array:
    return problem.evaluator.values(columns)


def _sift(problem: Problem, task: tuple[Array, Array]) -> Archive:
    return problem.sift(*task)
