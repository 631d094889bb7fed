"""One controller's value as a function of the measured numbers, and its gradient.

The value x solves x = r + P·x. Its derivative in an edge's weight is the expected number of visits to the edge's source
times the value of its target, so one more linear solve, for the visits, gives all derivatives (the adjoint method).
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from deepdecs.bounds.arithmetic import PolynomialBatch
from deepdecs.model.language.expressions import Expression, is_literal, names, substitute
from deepdecs.synthesis.evaluation.system import GOAL, System
from deepdecs_ros.arrays import Array

#: Stands in for an infinite value, so that 0 visits times it is 0.
ENDLESS = 1e150
_STEP = 1e-6
_LEAK = 1e-9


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
        self._rewards = PolynomialBatch([earned[column] for earned in system.rewards])

    def value(self, atoms: Array) -> float:
        edges, rewards = self._edges(atoms), self._rewards.values(atoms)
        if self._system.horizon is None:
            return float(self._until_the_end(edges, rewards)[0][0])
        inner, values = edges[: self._size, : self._size], np.zeros(self._size)
        for _ in range(self._system.horizon):
            values = rewards + inner @ values
        return float(values[0])

    def slopes(self, atoms: Array) -> Array:
        """The value's derivative in each atom. An edge that would make the value infinite counts as endlessly steep."""
        edges, rewards = self._edges(atoms), self._rewards.values(atoms)
        if self._system.horizon is None:
            values, visits = self._until_the_end(edges, rewards)
            worth = np.append(np.minimum(values, ENDLESS), [0.0, 0.0])
            edge_slopes = visits[self._sources] * worth[self._targets]
        else:
            edge_slopes, visits = self._within_horizon(edges[: self._size, : self._size], rewards, self._system.horizon)
        return np.asarray(self._weights.slopes(atoms, edge_slopes) + self._rewards.slopes(atoms, visits))

    def _edges(self, atoms: Array) -> sparse.csr_array:
        weights = self._weights.values(atoms)
        taken = weights > 0
        return sparse.csr_array((weights[taken], (self._sources[taken], self._targets[taken])), (self._size + 2,) * 2)

    def _until_the_end(self, edges: sparse.csr_array, rewards: Array) -> tuple[Array, Array]:
        """Each state's value, and its expected visits from the start."""
        size = self._size
        solved = _reaching(edges, np.arange(size + 2) == GOAL % (size + 2))
        if not self._system.probability:
            solved = ~_reaching(edges, ~solved)  # a reward is finite only where the goal is sure
        states = np.flatnonzero(solved[:size])
        values, visits = np.full(size, 0.0 if self._system.probability else math.inf), np.zeros(size)
        if not self._system.probability and not solved[0]:
            return values, visits
        # A state that cannot reach the goal is still visited, and an edge of weight 0 from it may matter.
        leaking = sparse.diags_array(np.where(solved[:size], 1.0, 1 - _LEAK)) @ edges[:size, :size]
        factors = splu(sparse.csc_array(sparse.eye_array(size) - leaking))
        values[states] = factors.solve(np.where(solved[:size], rewards, 0.0))[states]
        return values, np.maximum(factors.solve(np.eye(1, size)[0], "T"), 0)

    def _within_horizon(self, inner: sparse.csr_array, rewards: Array, horizon: int) -> tuple[Array, Array]:
        """Each edge's slope and each state's visits, from where the chain is at each step and what is left to gain."""
        size = self._size
        left = [np.zeros(size)]  # by the number of steps that remain
        for _ in range(horizon - 1):
            left.append(rewards + inner @ left[-1])
        backward, where, visits = sparse.csr_array(inner.T), np.eye(1, size)[0], np.zeros(size)
        edge_slopes, worth = np.zeros(len(self._sources)), np.zeros(size + 2)
        while left:
            worth[:size] = left.pop()
            edge_slopes += where[self._sources] * worth[self._targets]
            visits += where
            where = backward @ where
        return edge_slopes, visits


def _reaching(edges: sparse.csr_array, targets: Array) -> Array:
    """Which states have a path to one of the targets."""
    size = len(targets)
    entry = sparse.csr_array(np.append(targets, False)[None].astype(float))
    backward = sparse.vstack([sparse.hstack([edges.T, sparse.csr_array((size, 1))]), entry], format="csr")
    found = np.zeros(size + 1, dtype=bool)
    found[breadth_first_order(backward, size, return_predecessors=False)] = True
    return found[:size]
