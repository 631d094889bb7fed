"""Bounded queries as a circuit: step by step, or by squaring the matrix of one period of the chain."""

import math
from typing import NamedTuple

from deepdecs.synthesis.evaluation.circuit import Builder, TooLarge, Wire
from deepdecs.synthesis.evaluation.system import System

_MAX_LEAD_IN = 8
#: Probabilities by state, and gathered rewards under negative keys.
Vector = dict[int, Wire]


class _Cycle(NamedTuple):
    """After `lead_in` steps, and after each `period` more, the chain is in one of `states`."""

    lead_in: int
    period: int
    states: list[int]


def accumulate(builder: Builder, system: System, horizon: int) -> list[Wire]:
    """The value of each of the system's queries."""
    cycle = min((_cycle(system, lead_in) for lead_in in range(1, _MAX_LEAD_IN + 1)), key=lambda c: len(c.states))
    repeats, rest = divmod(max(horizon - cycle.lead_in, 0), cycle.period)
    size = len(cycle.states)
    stepping = system.edges * horizon // cycle.period
    squaring = system.edges * size + size**3 * repeats.bit_length()
    if len(builder) + min(stepping, squaring) > builder.limit:
        raise TooLarge
    step = {
        state: {target: builder.polynomial(weight) for target, weight in row.items() if target >= 0}
        | {-1 - column: builder.polynomial(reward) for column, reward in enumerate(earned) if reward}
        for state, (row, earned) in enumerate(zip(system.rows, system.rewards, strict=True))
    }
    if stepping <= squaring or not repeats:
        vector = _advance(builder, {0: 1.0}, step, horizon)
    else:
        vector = _advance(builder, {0: 1.0}, step, cycle.lead_in)
        power = {state: _advance(builder, {state: 1.0}, step, cycle.period) for state in cycle.states}
        for bit in range(repeats.bit_length()):
            if bit:
                power = {state: _advance(builder, row, power, 1) for state, row in power.items()}
            vector = _advance(builder, vector, power, repeats >> bit & 1)
        vector = _advance(builder, vector, step, rest)
    return [vector.get(-1 - column, 0.0) for column in range(len(system.rewards[0]))]


def _advance(builder: Builder, vector: Vector, matrix: dict[int, Vector], steps: int) -> Vector:
    for _ in range(steps):
        following = {column: gathered for column, gathered in vector.items() if column < 0}
        if len(following) == len(vector):
            break
        for state, mass in vector.items():
            for target, weight in matrix[state].items() if state >= 0 else ():
                following[target] = builder.multiply_add(mass, weight, following.get(target, 0.0))
        vector = following
    return vector


def _cycle(system: System, lead_in: int) -> _Cycle:
    front = {0}
    for _ in range(lead_in):
        front = {target for state in front for target in system.rows[state] if target >= 0}
    depths = dict.fromkeys(sorted(front), 0)
    order, period = list(depths), 0
    for state in order:
        for target in system.rows[state]:
            if target >= 0 and target not in depths:
                depths[target] = depths[state] + 1
                order.append(target)
            elif target >= 0:
                period = math.gcd(period, depths[state] + 1 - depths[target])
    period = period or len(order) + 1  # every path ends within that many steps
    return _Cycle(lead_in, period, [state for state in order if depths[state] % period == 0])
