"""Bounds on a chain whose edges are intervals, by robust value iteration.

An adversary picks the edges anew at each step: it gives each its least weight, and the rest of 1 to the worst targets
first (Givan, Leach and Dean's bounded-parameter MDPs, 2000). The true chain is one of its choices.
"""

import functools
import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from deepdecs.compiled import Kernel
from deepdecs.model.exploration.chain import Polynomial, total
from deepdecs.model.language.expressions import Expression, Interval, enclose, exactly, names
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System
from deepdecs_ros.arrays import Array

_CACHE_SIZE = 2**16


class Enclosure:
    """The intervals of many expressions over one box, for one controller after another.

    An expression reads few of a controller's parameters, so its interval is remembered by their values.
    """

    def __init__(self, expressions: Sequence[Expression], box: Mapping[str, Interval]) -> None:
        self._expressions, self._box = expressions, box
        parameters = [sorted(name for name in names(one) if name not in box) for one in expressions]
        self._varying = {number: read for number, read in enumerate(parameters) if read}
        fixed = [(0, 0) if read else enclose(one, box) for one, read in zip(expressions, parameters, strict=True)]
        self._fixed = np.array(fixed, dtype=float).reshape(-1, 2)
        self._cached = functools.lru_cache(_CACHE_SIZE)(self._enclose)

    def given(self, controller: Mapping[str, float]) -> Array:
        """(expressions, 2)."""
        intervals = self._fixed.copy()
        for number, read in self._varying.items():
            intervals[number] = self._cached(number, tuple(controller[name] for name in read))
        return intervals

    def _enclose(self, number: int, values: tuple[float, ...]) -> tuple[float, float]:
        known = dict(zip(self._varying[number], map(exactly, values), strict=True))
        low, high = enclose(self._expressions[number], ChainMap(known, self._box))  # type: ignore[arg-type]
        return float(low), float(high)


class PolynomialBatch:
    """Many polynomials, worked on together. Short monomials are padded with an extra atom whose value is 1."""

    def __init__(self, polynomials: Sequence[Polynomial]) -> None:
        terms = [(index, *term) for index, polynomial in enumerate(polynomials) for term in polynomial.items()]
        degree = max((len(monomial) for _, monomial, _ in terms), default=0)
        self._count = len(polynomials)
        self._owners = np.array([index for index, _, _ in terms], dtype=int)
        self._coefficients = np.array([coefficient for _, _, coefficient in terms], dtype=float)
        padded = [[*monomial, *[-1] * (degree - len(monomial))] for _, monomial, _ in terms]
        self._factors = np.array(padded, dtype=int).reshape(len(terms), degree).T

    def values(self, atoms: Array) -> Array:
        terms = self._coefficients * np.append(atoms, 1.0)[self._factors].prod(axis=0)
        return np.bincount(self._owners, terms, self._count).astype(float)

    def slopes(self, atoms: Array, weights: Array) -> Array:
        """The derivative in each atom of the polynomials' weighted sum."""
        factors, slopes = np.append(atoms, 1.0)[self._factors], np.zeros(len(atoms) + 1)
        for place, varied in enumerate(self._factors):
            others = np.delete(factors, place, axis=0).prod(axis=0)
            np.add.at(slopes, varied, weights[self._owners] * self._coefficients * others)
        return slopes[:-1]

    def enclose(self, atoms: Array) -> tuple[Array, Array]:
        """From the atoms' intervals (atoms, 2)."""
        atoms = np.vstack([atoms.reshape(-1, 2), [1.0, 1.0]])
        low = high = self._coefficients
        for factor in self._factors:
            corners = [side * end for side in (low, high) for end in atoms[factor].T]
            low, high = np.minimum.reduce(corners), np.maximum.reduce(corners)
        low, high = (np.bincount(self._owners, side, self._count).astype(float) for side in (low, high))
        return low, high


_MAX_EDGE_VISITS = 2 * 10**8
_RESOLUTION = 1e-11
_NEVER = -1.0  # as a convergence tolerance


class _IntervalEdges(NamedTuple):
    """What the adversary may do. Edges are in order of their source. Each array is (edges,) unless it says so."""

    starts: Array  # (states + 1,): where each state's edges begin
    targets: Array
    low: Array
    high: Array
    groups: Array  # the edges of one group draw cells of one distribution
    room: Array  # (groups,): by how much a group's weights together may exceed their lows


class IntervalChain:
    """`distribution_of` numbers the atoms that are a p(k̂, v | k), alike for those that sum to 1."""

    def __init__(self, system: System, distribution_of: Mapping[int, int]) -> None:
        self._system, self._cells = system, list(distribution_of)
        starts, targets, groups, weights = [0], [], [], []
        parts_of: dict[tuple[int, int], list[Polynomial]] = {}
        for state, row in enumerate(system.rows):
            for target, weight in row.items():
                # A distribution's cells sum to 1, which caps their edges together more tightly than one by one.
                for distribution, part in _by_distribution(weight, distribution_of).items():
                    parts_of.setdefault((state, distribution), []).append(part)
                    targets.append(target)
                    groups.append((state, distribution))
                    weights.append(part)
            starts.append(len(targets))
        numbers = {group: number for number, group in enumerate(parts_of)}
        self._starts, self._targets = np.array(starts), np.array(targets, dtype=int)
        self._groups = np.array([numbers[group] for group in groups], dtype=int)
        self._weights = PolynomialBatch(weights)
        self._caps = PolynomialBatch([total(parts) for parts in parts_of.values()])
        self._rewards = [PolynomialBatch(column) for column in zip(*system.rewards, strict=True)]

    def bounds(self, atoms: Array, estimates: Array, column: int) -> tuple[float, float]:
        """Of one query, from the atoms' intervals (atoms, 2) and their estimated values (atoms,)."""
        system, edges = self._system, self._edges(atoms, estimates)
        if system.probability:
            least_rewards = most_rewards = np.zeros(len(system.rows))
            goal, top = 1.0, 1.0
        else:
            least_rewards, most_rewards = self._rewards[column].enclose(atoms)
            goal, top = 0.0, math.inf
        if system.horizon is not None:
            least, _ = _robust_value(edges, least_rewards, goal, -1.0, system.horizon, _NEVER)
            most, _ = _robust_value(edges, most_rewards, goal, 1.0, system.horizon, _NEVER)
            return least, min(most, top)
        if least_rewards.min() < 0:
            return -math.inf, math.inf
        sweeps = max(1000, _MAX_EDGE_VISITS // len(edges.low) // 10)
        slack = _RESOLUTION * max(1.0, most_rewards.max())
        # The iteration rises from 0, so stopping early still gives a lower bound.
        least, _ = _robust_value(edges, least_rewards, goal, -1.0, sweeps, slack)
        if not system.probability and self._may_miss_goal(edges.low, edges.high):
            return least, top
        # With a little extra reward the iteration passes the true value, and stops at a proven upper bound.
        most, settled = _robust_value(edges, most_rewards + slack, goal, 1.0, sweeps, 1.001 * slack)
        return least, min(most, top) if settled else top

    def _edges(self, atoms: Array, estimates: Array) -> _IntervalEdges:
        low, high = (np.clip(side, 0, 1) for side in self._weights.enclose(atoms))
        # A group's total is the same wherever its cells lie, so the estimates can stand for them.
        summed = atoms.copy()
        summed[self._cells] = estimates[self._cells, None]
        room = np.maximum(self._caps.enclose(summed)[1] - np.bincount(self._groups, low), 0)
        return _IntervalEdges(self._starts, self._targets, low, high, self._groups, room)

    def _may_miss_goal(self, low: Array, high: Array) -> bool:
        """Whether the adversary can lose the goal, or put it off for ever. A reward until then is infinite."""
        size = len(self._system.rows)
        sources = np.repeat(np.arange(size), np.diff(self._starts))
        reached = np.zeros(size + 2, dtype=bool)  # the last two are LOST and GOAL
        reached[0] = True
        while not reached[found := self._targets[reached[sources] & (high > 0)]].all():
            reached[found] = True
        if reached[LOST]:
            return True
        # Shrink to the states among which the adversary could stay for ever.
        reached[GOAL] = False
        while True:
            inside = reached[self._targets]
            stays = (np.bincount(sources, low * ~inside, size) == 0) & (
                np.bincount(sources, high * inside, size) > 1 - 1e-12
            )
            if stays[reached[:size]].all():
                return bool(reached.any())
            reached[:size] &= stays


def _by_distribution(weight: Polynomial, distribution_of: Mapping[int, int]) -> dict[int, Polynomial]:
    """The terms, by the distribution whose cell each draws; -1 for those that draw none."""
    parts: dict[int, Polynomial] = {}
    for monomial, coefficient in weight.items():
        distribution = next((distribution_of[atom] for atom in monomial if atom in distribution_of), -1)
        parts.setdefault(distribution, {})[monomial] = coefficient
    return parts


@Kernel
def _robust_value(
    edges: _IntervalEdges, rewards: Array, goal: float, sign: float, sweeps: int, settle: float
) -> tuple[float, bool]:
    """The start's value when the adversary maximises (sign 1) or minimises (-1), and whether it settled.

    It has settled once no value rises by more than `settle` in a sweep.
    """
    starts, targets, low, high, groups, room = edges
    values = np.zeros(len(rewards) + 2)
    values[GOAL] = goal
    following, order, left = values.copy(), np.arange(len(targets)), room.copy()
    for _ in range(sweeps):
        change = 0.0
        for state in range(len(rewards)):
            spare, value = 1.0, rewards[state]
            for place in range(starts[state], starts[state + 1]):
                edge = order[place]
                spare -= low[edge]
                value += low[edge] * values[targets[edge]]
                left[groups[edge]] = room[groups[edge]]
                # An insertion sort, since the order hardly changes from one sweep to the next.
                at = place
                while at > starts[state] and sign * values[targets[order[at - 1]]] < sign * values[targets[edge]]:
                    order[at] = order[at - 1]
                    at -= 1
                order[at] = edge
            for place in range(starts[state], starts[state + 1]):
                edge = order[place]
                extra = max(min(high[edge] - low[edge], spare, left[groups[edge]]), 0.0)
                spare -= extra
                left[groups[edge]] -= extra
                value += extra * values[targets[edge]]
            following[state] = value
            change = max(change, value - values[state])
        values, following = following, values
        if settle >= 0 and change <= settle:
            return values[0], True
    return values[0], False
