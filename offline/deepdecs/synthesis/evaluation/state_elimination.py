"""Unbounded queries as a circuit, by eliminating one state after another.

A state's chance of leaving is the sum of its other edges, never 1 minus its loop (Grassmann, Taksar and Heyman).
With no subtraction, tiny probabilities keep their digits and a vanished edge is exactly 0.
"""

import graphlib
import heapq
import math
import statistics

from deepdecs.model.exploration.chain import Polynomial
from deepdecs.synthesis.evaluation.circuit import Builder, TooLarge, Wire
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System

_LEAST_GROWTH = 4
#: Over more steps than this, the chance of leaving a loop may underflow, which only the sparse solver notices.
_MAX_DEPTH = 100


def eliminate(builder: Builder, system: System) -> list[Wire]:
    """The value of each of the system's queries."""
    if _has_long_loop(system):
        raise TooLarge
    # Rewards ride along as further columns, below GOAL and LOST.
    columns = [] if system.probability else [LOST - 1 - index for index in range(len(system.rewards[0]))]
    rows: list[dict[int, Wire | Polynomial]] = []
    sources: list[set[int]] = [set() for _ in system.rows]
    for state, (edges, earned) in enumerate(zip(system.rows, system.rewards, strict=True)):
        rows.append({**edges, **{column: reward for column, reward in zip(columns, earned, strict=False) if reward}})
        for target in edges:
            if target >= 0 and target != state:
                sources[target].add(state)

    def wire(weight: Wire | Polynomial) -> Wire:
        """A weight is computed where it is first needed, so that few values are alive at once."""
        return builder.polynomial(weight) if isinstance(weight, dict) else weight

    def cost(state: int) -> int:
        return len(sources[state]) * sum(0 <= target != state for target in rows[state])

    queue = [(cost(state), state) for state in range(1, len(rows))]
    # To find out by trying takes seconds. Only parameters cost instructions, and the costs grow as edges fill in.
    parametric = sum(any(weight) for row in system.rows for weight in row.values()) / system.edges
    typical = statistics.median([first for first, _ in queue] or [0])
    if len(builder) + _LEAST_GROWTH * typical * len(queue) * parametric > builder.limit:
        raise TooLarge
    heapq.heapify(queue)
    while queue:
        known_cost, state = heapq.heappop(queue)
        if cost(state) > known_cost:
            heapq.heappush(queue, (cost(state), state))
            continue
        row = _without_loop(builder, {target: wire(weight) for target, weight in rows[state].items()}, state)
        for source in sorted(sources[state]):
            weight = wire(rows[source].pop(state))
            for target, onward in row.items():
                rows[source][target] = builder.multiply_add(weight, onward, wire(rows[source].get(target, 0.0)))
        for target in row:
            if target >= 0:
                sources[target] |= sources[state] - {target}
                sources[target].discard(state)
    start = {target: wire(weight) for target, weight in rows[0].items()}
    if system.probability:
        # Dividing by the whole makes a sure event exactly 1.
        return [builder.divide(start.get(GOAL, 0.0), builder.add(start.get(GOAL, 0.0), start.get(LOST, 0.0)))]
    return [builder.select(start.get(LOST, 0.0), math.inf, start.get(column, 0.0)) for column in columns]


def _has_long_loop(system: System) -> bool:
    """Whether the system has a cycle, other than a self-loop, and a state that is far from every end."""
    sources: dict[int, list[int]] = {}
    for state, row in enumerate(system.rows):
        for target in row.keys() - {state}:
            sources.setdefault(target, []).append(state)
    seen, frontier = set[int](), {GOAL, LOST}
    for _ in range(_MAX_DEPTH):
        frontier = {source for state in frontier for source in sources.get(state, ())} - seen
        seen |= frontier
    try:
        if frontier:
            graphlib.TopologicalSorter(sources).prepare()
    except graphlib.CycleError:
        return True
    return False


def _without_loop(builder: Builder, row: dict[int, Wire], state: int) -> dict[int, Wire]:
    if row.pop(state, None) is None:
        return row
    leaving = builder.sum(weight for target, weight in row.items() if target >= LOST)
    visits = builder.divide(1.0, leaving)
    row = {target: builder.multiply_add(weight, visits) for target, weight in row.items()}
    row[LOST] = builder.add(row.get(LOST, 0.0), builder.equals(leaving, 0.0))
    return row
