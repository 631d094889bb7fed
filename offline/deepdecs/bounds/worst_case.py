"""Bounds on a chain whose edges are intervals, by value iteration against an adversary who picks anew at each step.

The true chain is one of the adversary's choices, so the bounds hold for it.
"""

import math
from collections.abc import Mapping

import numba
import numpy as np

from deepdecs.bounds.arithmetic import PolynomialBatch
from deepdecs.model.exploration.polynomials import Polynomial, total
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System
from deepdecs_ros.arrays import Array

_MAX_EDGE_VISITS = 2 * 10**8
_RESOLUTION = 1e-11


class IntervalChain:
    """`cell_classes` gives the true class of each atom that is a p(k̂, v | k)."""

    def __init__(self, system: System, cell_classes: Mapping[int, int]) -> None:
        self._system = system
        starts, targets, groups = [0], [], []
        weights: list[Polynomial] = []
        grouped: dict[tuple[int, int], list[Polynomial]] = {}
        for state, row in enumerate(system.rows):
            for target, weight in row.items():
                # One class's cells sum to 1, which caps their edges together more tightly than one by one.
                parts: dict[int, Polynomial] = {}
                for monomial, coefficient in weight.items():
                    true_class = next((cell_classes[atom] for atom in monomial if atom in cell_classes), -1)
                    parts.setdefault(true_class, {})[monomial] = coefficient
                for true_class, part in parts.items():
                    grouped.setdefault((state, true_class), []).append(part)
                    targets.append(target)
                    groups.append((state, true_class))
                    weights.append(part)
            starts.append(len(targets))
        numbers = {group: number for number, group in enumerate(grouped)}
        self._starts, self._targets = np.array(starts), np.array(targets, dtype=int)
        self._groups = np.array([numbers[group] for group in groups], dtype=int)
        self._weights, self._caps = (
            PolynomialBatch(weights),
            PolynomialBatch([total(parts) for parts in grouped.values()]),
        )
        self._rewards = [PolynomialBatch(column) for column in zip(*system.rewards, strict=True)]
        self._cells = list(cell_classes)

    def bounds(self, atoms: Array, estimates: Array, column: int) -> tuple[float, float]:
        """Of one query, from the atoms' intervals (atoms, 2) and their estimated values (atoms,)."""
        system = self._system
        low, high = (np.clip(side, 0, 1) for side in self._weights.enclose(atoms))
        summed = atoms.copy()
        summed[self._cells] = estimates[self._cells, None]
        room = np.maximum(self._caps.enclose(summed)[1] - np.bincount(self._groups, low), 0)
        edges = (self._starts, self._targets, low, high, self._groups, room)
        rewards = (np.zeros(len(system.rows)),) * 2 if system.probability else self._rewards[column].enclose(atoms)
        goal, top = (1.0, 1.0) if system.probability else (0.0, math.inf)
        if system.horizon is not None:
            least, most = (
                _iterate(edges, side, goal, sign, system.horizon, -1.0)[0]
                for side, sign in zip(rewards, (-1.0, 1.0), strict=True)
            )
            return least, min(most, top)
        if rewards[0].min() < 0:
            return -math.inf, math.inf
        sweeps, slack = max(1000, _MAX_EDGE_VISITS // len(low) // 10), _RESOLUTION * max(1.0, rewards[1].max())
        least = _iterate(edges, rewards[0], goal, -1.0, sweeps, slack)[0]
        if not system.probability and self._may_miss_goal(low, high):
            return least, top
        # With a little extra reward the iteration passes the true value, and stops at a proven upper bound.
        most, settled = _iterate(edges, rewards[1] + slack, goal, 1.0, sweeps, 1.001 * slack)
        return least, min(most, top) if settled else top

    def _may_miss_goal(self, low: Array, high: Array) -> bool:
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


@numba.njit(cache=True, nogil=True)
def _iterate(edges: tuple, rewards: Array, goal: float, sign: float, sweeps: int, settle: float) -> tuple[float, bool]:
    """The start's value when the adversary maximises (sign 1) or minimises (-1), and whether it settled."""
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
