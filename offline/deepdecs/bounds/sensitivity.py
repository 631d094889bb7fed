"""One controller's value as a function of the measured numbers, and its gradient.

The value x solves x = r + P·x. Its derivative in an edge's weight is the expected number of visits to the edge's source
times the value of its target, so one more linear solve, for the visits, gives all derivatives (the adjoint method).
"""

import math
from collections.abc import Mapping, Sequence

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from deepdecs.bounds.arithmetic import PolynomialBatch
from deepdecs.model.language.expressions import Expression, is_literal, names, substitute
from deepdecs.model.queries.pctl import Query
from deepdecs.synthesis.evaluation.system import GOAL, System
from deepdecs_ros.arrays import Array

#: Stands in for an infinite value, so that 0 visits times it is 0.
ENDLESS = 1e150
_STEP = 1e-6
_LEAK = 1e-9


class Response:
    """One query's value for one controller, as a function of the measured numbers (numbers,)."""

    def __init__(self, chain: "PointChain", atoms: "Atoms", query: Query) -> None:
        self._chain, self._atoms, self._complement = chain, atoms, query.complement
        self.is_probability = query.reward is None

    def value(self, numbers: Array) -> float:
        value = self._chain.value(self._atoms.values(numbers))
        if not self.is_probability:
            return value
        return min(max(1 - value if self._complement else value, 0.0), 1.0)

    def limits(self, numbers: Array) -> tuple[float, float]:
        """What the value cannot pass: 0 and 1 for a probability, and 0 for a sum of rewards that are not negative."""
        if self.is_probability:
            return 0.0, 1.0
        return 0.0 if self._chain.rewards.values(self._atoms.values(numbers)).min() >= 0 else -math.inf, math.inf

    def gradient(self, numbers: Array) -> Array:
        slopes = self._chain.slopes(self._atoms.values(numbers))
        return self._atoms.gradient(numbers, -slopes if self._complement else slopes)


class Atoms:
    """A chain's atoms with one controller filled in, as functions of the measured numbers."""

    def __init__(self, atoms: Sequence[Expression], measured: Sequence[str], controller: Mapping[str, float]) -> None:
        self._positions = {name: position for position, name in enumerate(measured)}
        filled = [substitute(atom, controller) for atom in atoms]
        self._fixed = np.array([float(atom) if is_literal(atom) else 0.0 for atom in filled])
        plain = {number: self._positions[atom] for number, atom in enumerate(filled) if isinstance(atom, str)}
        self._plain, self._plain_positions = (np.array(list(part), dtype=int) for part in (plain, plain.values()))
        self._compound = [(number, atom, names(atom)) for number, atom in enumerate(filled) if isinstance(atom, tuple)]

    def values(self, numbers: Array) -> Array:
        values = self._fixed.copy()
        values[self._plain] = numbers[self._plain_positions]
        for number, atom, used in self._compound:
            values[number] = _value(atom, self._named(used, numbers))
        return values

    def gradient(self, numbers: Array, slopes: Array) -> Array:
        """In the measured numbers, of a function with these slopes in the atoms."""
        gradient = np.bincount(self._plain_positions, slopes[self._plain], len(numbers)).astype(float)
        for number, atom, used in self._compound:
            known = self._named(used, numbers)
            for name in used if slopes[number] else ():
                step = _STEP * max(abs(known[name]), 1e-3)
                rise = _value(atom, known | {name: known[name] + step}) - _value(atom, known)
                gradient[self._positions[name]] += slopes[number] * rise / step
        return gradient

    def _named(self, used: set[str], numbers: Array) -> dict[str, float]:
        return {name: float(numbers[self._positions[name]]) for name in used}


def _value(atom: Expression, known: Mapping[str, float]) -> float:
    """What has no value, such as 1/0, stands in a state that a valid controller never reaches."""
    value = substitute(atom, known)
    return float(value) if is_literal(value) else 0.0


class PointChain:
    """One query's system, solved for given values of the atoms. `column` is the query's among the system's rewards."""

    def __init__(self, system: System, column: int) -> None:
        self._system, self._size = system, len(system.rows)
        self._sources = np.repeat(np.arange(self._size), [len(row) for row in system.rows])
        # The two ends, which are negative, become the last two states.
        self._targets = np.array([target for row in system.rows for target in row], dtype=int) % (self._size + 2)
        self._weights = PolynomialBatch([weight for row in system.rows for weight in row.values()])
        self.rewards = PolynomialBatch([earned[column] for earned in system.rewards])

    def value(self, atoms: Array) -> float:
        rewards, horizon = self.rewards.values(atoms), self._system.horizon
        if horizon is None:
            return float(self._until_the_end(self._edges(atoms), rewards)[0][0])
        return float(_gain(self._edges(atoms), rewards, np.zeros(self._size + 2), horizon)[0])

    def slopes(self, atoms: Array) -> Array:
        """The value's derivative in each atom. An edge that would make the value infinite counts as endlessly steep."""
        rewards, horizon = self.rewards.values(atoms), self._system.horizon
        if horizon is None:
            values, visits = self._until_the_end(self._edges(atoms), rewards)
            worth = np.append(np.minimum(values, ENDLESS), [0.0, 0.0])
            edge_slopes = visits[self._sources] * worth[self._targets]
        else:
            edge_slopes, visits = _slopes_within(self._edges(atoms), rewards, horizon)
        return np.asarray(self._weights.slopes(atoms, edge_slopes) + self.rewards.slopes(atoms, visits))

    def _edges(self, atoms: Array) -> tuple[Array, Array, Array]:
        """Their sources, targets and weights."""
        return self._sources, self._targets, self._weights.values(atoms)

    def _until_the_end(self, edges: tuple[Array, Array, Array], rewards: Array) -> tuple[Array, Array]:
        """Each state's value, and its expected visits from the start."""
        size, (sources, targets, weights) = self._size, (part[edges[2] > 0] for part in edges)
        solved = _reaching(sources, targets, np.arange(size + 2) == GOAL % (size + 2))
        if not self._system.probability:
            solved = ~_reaching(sources, targets, ~solved)  # a reward is finite only where the goal is sure
        values = np.full(size, 0.0 if self._system.probability else math.inf)
        if not self._system.probability and not solved[0]:
            return values, np.zeros(size)
        # A state that cannot reach the goal is still visited, and an edge of weight 0 from it may matter.
        leaking, inner, diagonal = weights * np.where(solved[sources], 1.0, 1 - _LEAK), targets < size, np.arange(size)
        places = (np.append(diagonal, sources[inner]), np.append(diagonal, targets[inner]))
        factors = splu(sparse.csc_array((np.append(np.ones(size), -leaking[inner]), places), (size, size)))  # I - P
        values = np.where(solved[:size], factors.solve(np.where(solved[:size], rewards, 0.0)), values)
        return values, np.maximum(factors.solve(np.eye(1, size)[0], "T"), 0)


@numba.njit(cache=True, nogil=True)
def _gain(edges: tuple, rewards: Array, values: Array, steps: int) -> Array:
    """What each state (states + 2,) gains within `steps` more steps than `values` allow for. The ends gain nothing."""
    sources, targets, weights = edges
    values, earlier = values.copy(), np.zeros_like(values)
    for _ in range(steps):
        earlier[: len(rewards)] = rewards
        for edge in range(len(weights)):
            earlier[sources[edge]] += weights[edge] * values[targets[edge]]
        values, earlier = earlier, values
    return values


@numba.njit(cache=True, nogil=True)
def _slopes_within(edges: tuple, rewards: Array, horizon: int) -> tuple[Array, Array]:
    """Each edge's slope and each state's visits, from where the chain is at each step and what is left to gain.

    The first runs forwards in time and the second backwards. To save memory, the second is kept only at the start of
    each block of √horizon steps, and worked out again within the block.
    """
    sources, targets, weights = edges
    size, block = len(rewards), int(math.sqrt(horizon)) + 1
    kept = np.zeros((horizon // block + 1, size + 2))
    for number in range(1, len(kept)):
        kept[number] = _gain(edges, rewards, kept[number - 1], block)
    edge_slopes, visits, where = np.zeros(len(weights)), np.zeros(size), np.zeros(size + 2)
    where[0] = 1
    left = np.zeros((block, size + 2))
    for number in range(len(kept) - 1, -1, -1):
        steps = min(block, horizon - number * block)
        left[0] = kept[number]
        for step in range(1, steps):
            left[step] = _gain(edges, rewards, left[step - 1], 1)
        for step in range(steps - 1, -1, -1):
            visits += where[:size]
            following = np.zeros(size + 2)
            for edge in range(len(weights)):
                edge_slopes[edge] += where[sources[edge]] * left[step, targets[edge]]
                following[targets[edge]] += where[sources[edge]] * weights[edge]
            where = following
    return edge_slopes, visits


@numba.njit(cache=True, nogil=True)
def _reaching(sources: Array, targets: Array, goals: Array) -> Array:
    """Which states have a path to one of the goals, by a search backwards along the edges."""
    by_target = np.argsort(targets)
    first_edge = np.searchsorted(targets[by_target], np.arange(len(goals) + 1))
    found, pending = goals.copy(), list(np.flatnonzero(goals))
    while pending:
        state = pending.pop()
        for source in sources[by_target[first_edge[state] : first_edge[state + 1]]]:
            if not found[source]:
                found[source] = True
                pending.append(source)
    return found
