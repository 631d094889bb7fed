"""A query's value and gradient in the measured numbers, for one controller.

Over a finite horizon, the derivative in an edge's weight is the sum over steps of its source's probability times its
target's value-to-go. The value-to-go is computed backwards, so it is checkpointed every √horizon steps.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from deepdecs.compiled import Kernel
from deepdecs.intervals.worst_case import PolynomialBatch
from deepdecs.model.language.expressions import Expression, is_literal, names, substitute
from deepdecs.model.queries.pctl import Query
from deepdecs.synthesis.evaluation.system import GOAL, System
from deepdecs_ros.arrays import Array

#: Stands in for an infinite value, so that 0 visits times it is 0.
HUGE = 1e150
_STEP = 1e-6
_LEAK = 1e-9
#: Up to this size, setting up a sparse matrix takes longer than solving a dense one.
_DENSE_STATES = 150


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


#: Sources, targets and weights. The chain starts in state 0, and has two ends after its states, which gain nothing.
Edges = tuple[Array, Array, Array]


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
        return value_within(self._edges(atoms), rewards, horizon)

    def slopes(self, atoms: Array) -> Array:
        """The value's derivative in each atom. An edge that would make the value infinite counts as endlessly steep."""
        rewards, horizon = self.rewards.values(atoms), self._system.horizon
        if horizon is None:
            values, visits = self._until_the_end(self._edges(atoms), rewards)
            worth = np.append(np.minimum(values, HUGE), [0.0, 0.0])
            edge_slopes = visits[self._sources] * worth[self._targets]
        else:
            edge_slopes, visits = slopes_within(self._edges(atoms), rewards, horizon)
        return np.asarray(self._weights.slopes(atoms, edge_slopes) + self.rewards.slopes(atoms, visits))

    def _edges(self, atoms: Array) -> Edges:
        return self._sources, self._targets, self._weights.values(atoms)

    def _until_the_end(self, edges: Edges, rewards: Array) -> tuple[Array, Array]:
        """Each state's value, and its expected visits from the start."""
        size, (sources, targets, weights) = self._size, (part[edges[2] > 0] for part in edges)
        solved = _reaching(sources, targets, np.arange(size + 2) == GOAL % (size + 2))
        if not self._system.probability:
            solved = ~_reaching(sources, targets, ~solved)  # a reward is finite only where the goal is sure
        values = np.full(size, 0.0 if self._system.probability else math.inf)
        if not self._system.probability and not solved[0]:
            return values, np.zeros(size)
        # A state that cannot reach the goal is still visited, and an edge of weight 0 from it may matter.
        leaking, inner = weights * np.where(solved[sources], 1.0, 1 - _LEAK), targets < size
        found, visits = _solve((sources[inner], targets[inner], leaking[inner]), np.where(solved[:size], rewards, 0.0))
        return np.where(solved[:size], found, values), np.maximum(visits, 0)


def _solve(edges: Edges, rewards: Array) -> tuple[Array, Array]:
    """The x of x = r + P·x, and the first row of the inverse of I - P."""
    (sources, targets, weights), size = edges, len(rewards)
    start = np.eye(1, size)[0]
    if size <= _DENSE_STATES:
        matrix = np.eye(size)
        matrix[sources, targets] -= weights
        return np.linalg.solve(matrix, rewards), np.linalg.solve(matrix.T, start)
    factors = splu(sparse.eye_array(size, format="csc") - sparse.csc_array((weights, (sources, targets)), (size, size)))
    return factors.solve(rewards), factors.solve(start, "T")


def _reaching(sources: Array, targets: Array, goals: Array) -> Array:
    """Which states have a path to one of the goals, by a search backwards along the edges."""
    by_target, found = np.argsort(targets), goals.copy()
    first_edges = np.searchsorted(targets[by_target], np.arange(len(goals) + 1))
    _spread(sources[by_target], first_edges, found, np.argsort(~goals), int(goals.sum()))
    return found


@Kernel
def _spread(sources: Array, first_edges: Array, found: Array, stack: Array, height: int) -> None:
    while height:
        height -= 1
        for edge in range(first_edges[stack[height]], first_edges[stack[height] + 1]):
            if not found[sources[edge]]:
                found[sources[edge]], stack[height] = True, sources[edge]
                height += 1


def value_within(edges: Edges, rewards: Array, horizon: int) -> float:
    gains = np.zeros(len(rewards) + 2)
    for steps in _blocks(horizon):
        gains = _gains(edges, rewards, gains, steps)[-1]
    return float(gains[0])


def slopes_within(edges: Edges, rewards: Array, horizon: int) -> tuple[Array, Array]:
    """Each edge's slope, and each state's expected visits."""
    blocks, kept = _blocks(horizon), [np.zeros(len(rewards) + 2)]
    for steps in blocks[:-1]:
        kept.append(_gains(edges, rewards, kept[-1], steps)[-1].copy())
    slopes, visits, where = np.zeros(len(edges[0])), np.zeros(len(rewards)), np.eye(1, len(rewards) + 2)[0]
    for steps, gains in zip(reversed(blocks), reversed(kept), strict=True):
        still_to_gain = _gains(edges, rewards, gains, steps - 1)[::-1].copy()
        places = np.zeros((steps + 1, len(where)))
        places[0] = where
        _walk(edges, places, still_to_gain, slopes)
        visits, where = visits + places[:-1, : len(rewards)].sum(axis=0), places[-1]
    return slopes, visits


def _blocks(horizon: int) -> list[int]:
    length = math.isqrt(horizon) + 1
    return [min(length, horizon - start) for start in range(0, horizon, length)]


def _gains(edges: Edges, rewards: Array, first: Array, steps: int) -> Array:
    """(steps + 1, states + 2): what each state can gain, with one step more in each row than in the one before."""
    gains = np.zeros((steps + 1, len(first)))
    gains[0], gains[1:, : len(rewards)] = first, rewards
    _add_successors(edges, gains)
    return gains


@Kernel
def _add_successors(edges: tuple, gains: Array) -> None:
    sources, targets, weights = edges
    for step in range(1, len(gains)):
        for edge in range(len(weights)):
            gains[step, sources[edge]] += weights[edge] * gains[step - 1, targets[edge]]


@Kernel
def _walk(edges: tuple, places: Array, still_to_gain: Array, slopes: Array) -> None:
    """Fills each row of `places`, the chance of being in each state, from the one before, and adds to `slopes`."""
    sources, targets, weights = edges
    for step in range(len(still_to_gain)):
        for edge in range(len(weights)):
            slopes[edge] += places[step, sources[edge]] * still_to_gain[step, targets[edge]]
            places[step + 1, targets[edge]] += places[step, sources[edge]] * weights[edge]
