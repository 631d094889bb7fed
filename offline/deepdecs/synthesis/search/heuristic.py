"""Heuristic search of a space too large to enumerate: NSGA-II, local search, and restarts of both."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from deepdecs.synthesis.results.pareto import spans, spread_rows, uncovered
from deepdecs.synthesis.search.problem import MAX_POINTS, Archive, Problem, SearchState
from deepdecs.synthesis.search.solvers.policy_gradient import PolicyGradient
from deepdecs.synthesis.search.solvers.structure import Structure
from deepdecs_ros.arrays import Array
from deepdecs_ros.workers import Workers

_POPULATION = 100
_HUGE = 1e30  # pymoo's crowding distance cannot take infinity
_FINEST_REACH = 2**-16
#: A finite front is kept whole for longer, since it may yet be proven exact.
_MAX_FINITE_POINTS = 10_000
#: Where one point's neighbours take longer than this to evaluate, the gradient picks those worth trying.
_WORTH_SCREENING_SECONDS = 0.05
_PERTURBED_BATCHES = 32
_STALLED_RESTARTS = 8
#: A gain smaller than this share of a value is only polish, and no reason to restart again.
_POLISH = 1e-7


class Heuristics:
    """Each search yields after every batch. Every controller tried is offered to the archive."""

    def __init__(
        self, problem: Problem, state: SearchState, workers: Workers, structure: Structure, rate: float, seed: int
    ) -> None:
        self._problem, self._state, self._workers, self._structure = problem, state, workers, structure
        self._rate, self._seed, self._random = rate, seed, np.random.default_rng(seed)
        self._tried: dict[float, set[bytes]] = {}
        self.restarts = 0

    def evolve(self, *, briefly: bool = False) -> Iterator[None]:
        """NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002), from the front so far and from random controllers."""
        problem, space, archive = self._problem, self._problem.space, self._state.archive
        known = space.encode(archive.columns[:, spread_rows(archive.costs, _POPULATION // 2)])
        # Controllers that treat every situation alike are often good, and chance would never draw them.
        uniform = np.linspace(0, 1, _POPULATION // 5)[:, None].repeat(space.genes, axis=1)
        # Every other restart forgets the front, to look in other places.
        given = [] if self.restarts % 4 == 2 else [known, uniform]
        first = np.vstack([*given, self._random.random((_POPULATION, space.genes))])[:_POPULATION]
        objectives = max(1, len(problem.requirements.objectives))
        algorithm = _nsga2(first, objectives, self._seed + self.restarts)
        batches = _POPULATION / problem.evaluator.batch_size
        shares = min(max(min(self._workers.count, math.ceil(8 * batches)), math.ceil(batches)), _POPULATION)
        for _ in range(1 if briefly or (self._gradient and not self.restarts) else 30 + 10 * space.genes):
            population = algorithm.ask()
            columns = space.decode(population.get("X"))
            parts, found = np.array_split(columns, shares, axis=1), []
            for part, values in zip(parts, self._workers.map(_values, parts), strict=True):
                self._offer(problem.nondominated(part, self._state.archive.costs, values))
                found.append(values)
                yield
            values = np.hstack(found)
            shortfall = np.where(problem.valid(columns)[0], problem.requirements.shortfall(values), _HUGE)
            costs = np.column_stack([problem.requirements.costs(values), shortfall])[:, :objectives]
            population.set(
                F=np.nan_to_num(costs, nan=_HUGE, posinf=_HUGE, neginf=-_HUGE), G=shortfall[:, None], H=costs[:, :0]
            )
            algorithm.tell(infills=population)

    def refine(self) -> Iterator[None]:
        """Pareto local search: try each point's neighbours until that finds nothing new, in ever finer steps."""
        space, reach = self._problem.space, 0.25
        finest = max(_FINEST_REACH, 1 / max(axis.count for axis in space.axes))
        rounds = 3 if space.size == math.inf else 20 + 4 * space.genes
        if self._gradient:
            yield from self._improve()
        while True:
            for _ in range(rounds):
                fresh = self._untried(reach)
                if not fresh.size:
                    break
                yield from self._try(space.neighbours(fresh, reach))
            if reach <= finest:
                return
            reach /= 2

    def restart(self) -> Iterator[None]:
        """Perturb the front out of its local optimum and refine again, until that has long been in vain."""
        stalled = 0
        while stalled < min(self._problem.space.genes, _STALLED_RESTARTS) + self.restarts // 2:
            self.restarts += 1
            before = self._state.archive
            yield from self._try(self._perturbed() for _ in range(_PERTURBED_BATCHES))
            if self.restarts % 2 == 0:
                yield from self.evolve()
            yield from self.refine()
            stalled = 0 if _gained(before, self._state.archive) else stalled + 1

    @property
    def _gradient(self) -> PolicyGradient | None:
        space = self._problem.space
        neighbours = sum(min(axis.count - 1, 32) for axis in space.axes)
        return self._structure.gradient if neighbours / self._rate > _WORTH_SCREENING_SECONDS else None

    def _improve(self) -> Iterator[None]:
        """Like `refine`, but it tries only the moves that the gradient expects to reach the front."""
        gradient, state = self._gradient, self._state
        while gradient and len(state.archive) and (fresh := self._untried(0.0, at_most=16)).size:
            tasks = ((gradient, column, state.archive.costs, self._random.integers(2**32)) for column in fresh.T)
            for found in self._workers.map(_improved, tasks):
                self._offer(found)
                yield

    def _untried(self, reach: float, at_most: int | None = None) -> Array:
        """The points whose neighbours at this reach have not been tried. From now on they count as tried."""
        points, tried = self._state.archive.best_columns, self._tried.setdefault(reach, set())
        fresh = np.flatnonzero([point.tobytes() not in tried for point in points.T])
        if at_most and len(fresh) > at_most:
            # Points with room around them come first, or the crowded parts of the front would take all the time.
            room = _room_around(self._state.archive.costs)[fresh]
            fresh = self._random.choice(fresh, at_most, replace=False, p=room / room.sum())
        if len(tried) > 10 * _MAX_FINITE_POINTS:
            tried &= {point.tobytes() for point in points.T}
        tried.update(point.tobytes() for point in points[:, fresh].T)
        return np.asarray(points[:, fresh])

    def _perturbed(self) -> Array:
        """A batch of the front's points, each crossed with one near it and drawn anew on two to four axes."""
        space, random, points = self._problem.space, self._random, self._state.archive.best_columns
        count = self._problem.evaluator.batch_size
        drawn = space.decode(random.random((count, space.genes)))
        if not points.size:
            return drawn
        own = random.integers(points.shape[1], size=count)
        partners = np.clip(own + random.integers(-8, 9, size=count), 0, points.shape[1] - 1)
        columns, crossed = points[:, own], points[:, partners]
        changes = random.integers(len(space.axes), size=(4, count))
        changes[2:] = np.where(random.random((2, count)) < 0.5, changes[2:], -1)
        for number, axis in enumerate(space.axes):
            rows = list(axis.rows)
            inherited = np.where(random.random(count) < 0.5, crossed[rows], columns[rows])
            columns[rows] = np.where((changes == number).any(axis=0), drawn[rows], inherited)
        return np.asarray(columns)

    def _try(self, parts: Iterator[Array]) -> Iterator[None]:
        batches = _rebatched(parts, self._problem.evaluator.batch_size)
        for found in self._workers.map(_sift, ((batch, self._state.archive.costs) for batch in batches)):
            self._offer(found)
            yield

    def _offer(self, found: Archive) -> None:
        state, room = self._state, MAX_POINTS if self._problem.space.size == math.inf else _MAX_FINITE_POINTS
        state.add(found)
        if len(state.archive) > room:
            state.archive = state.archive.only(spread_rows(state.archive.costs, room))


def _nsga2(first: Array, objectives: int, seed: int) -> Any:
    """An NSGA-II instance whose initial population is `first` (individuals, genes)."""
    # pymoo is slow to import, and most searches never need it.
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.config import Config
    from pymoo.core.problem import Problem as PymooProblem
    from pymoo.core.termination import NoTermination
    from pymoo.operators.crossover.sbx import SBX
    from pymoo.operators.mutation.pm import PM

    Config.warnings["not_compiled"] = False
    algorithm = NSGA2(len(first), sampling=first, crossover=SBX(eta=10), mutation=PM(eta=5), eliminate_duplicates=False)
    shape = PymooProblem(n_var=first.shape[1], n_obj=objectives, n_ieq_constr=1, xl=0.0, xu=1.0)
    return algorithm.setup(shape, termination=NoTermination(), seed=seed)


def _room_around(costs: Array) -> Array:
    """(points,): the volume of the box between each point's two neighbours on the front, and never 0."""
    scaled = np.nan_to_num(costs / spans(costs), posinf=0, neginf=0)
    padded = np.vstack([scaled[:1], scaled, scaled[-1:]])
    return np.asarray(np.abs(padded[2:] - padded[:-2]).prod(axis=1) + 1e-15)


def _gained(before: Archive, after: Archive) -> bool:
    if not len(before):
        missed_before, missed_after = (one.miss[0] if one.miss else math.inf for one in (before, after))
        return bool(len(after)) or missed_after < missed_before * (1 - _POLISH)
    sizes = np.where(np.isfinite(before.costs), np.abs(before.costs), 0)
    return bool(uncovered(before.costs - _POLISH * sizes, after.costs).any())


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
    return problem.nondominated(*task)


def _improved(problem: Problem, task: tuple[PolicyGradient, Array, Array, int]) -> Archive:
    gradient, column, front, seed = task
    moves = gradient.moves(column, problem.evaluator.values(column[:, None])[:, 0], front, np.random.default_rng(seed))
    return problem.nondominated(moves, front) if moves.size else problem.empty()
