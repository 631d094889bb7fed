"""Compiled solvers for chains that are too large for a circuit. Each controller visits only the states it can reach.

An edge's or reward's value is its coefficient times its slot's value for that controller.
"""

import heapq

import numpy as np

from deepdecs.compiled import Kernel, arithmetic_kernel
from deepdecs.synthesis.evaluation.system import GOAL
from deepdecs_ros.arrays import Array

#: Compressed rows: (start of each row, targets, coefficients, slots).
Rows = tuple[Array, Array, Array, Array]
_LANES = 64


@Kernel
def reachable(edges: Rows, values: Array, start: int, numbers: Array) -> Array:
    """The states in breadth-first order. `numbers` gets each one's place in that order, and -1 for the rest."""
    starts, targets, _, slots = edges
    numbers[:] = -1
    order = np.empty(len(numbers), np.int64)
    order[0], numbers[start], done, found = start, 0, 0, 1
    while done < found:
        for edge in range(starts[order[done]], starts[order[done] + 1]):
            target = targets[edge]
            if target >= 0 and values[slots[edge]] > 0 and numbers[target] < 0:
                order[found], numbers[target] = target, found
                found += 1
        done += 1
    return order[:found]


@Kernel
def bounded(edges: Rows, rewards: Rows, slot_values: Array, horizon: int, results: Array) -> None:
    """Push the start's probability forward, and weigh each state's rewards by its expected visits."""
    starts, targets, coefficients, slots = edges
    numbers = np.empty(len(starts) - 1, np.int64)
    ends, heads, weights = np.zeros(len(starts), np.uint32), np.empty(len(targets), np.uint32), np.empty(len(targets))
    for controller in range(len(slot_values)):
        values = slot_values[controller]
        order, used = reachable(edges, values, len(numbers) - 1, numbers), 0
        for place, state in enumerate(order):
            for edge in range(starts[state], starts[state + 1]):
                if targets[edge] >= 0 and values[slots[edge]] > 0:
                    heads[used], weights[used] = numbers[targets[edge]], coefficients[edge] * values[slots[edge]]
                    used += 1
            ends[place + 1] = used
        mass, following, visits = np.zeros(len(order)), np.zeros(len(order)), np.zeros(len(order))
        mass[0] = 1.0
        for _ in range(horizon):
            for place in range(len(order)):
                here = mass[place]
                if here != 0:
                    visits[place] += here
                    mass[place] = 0.0
                    for edge in range(ends[place], ends[place + 1]):
                        following[heads[edge]] += here * weights[edge]
            mass, following = following, mass
        for place, state in enumerate(order):
            for item in range(rewards[0][state], rewards[0][state + 1]):
                results[rewards[1][item], controller] += visits[place] * rewards[2][item] * values[rewards[3][item]]


@arithmetic_kernel
def bounded_together(edges: Rows, rewards: Rows, slot_values: Array, horizon: int, results: Array) -> None:
    """As `bounded`, with SIMD over the controllers. It visits every edge that any of them might use."""
    starts, targets, coefficients, slots = edges
    size, weights = len(starts) - 1, np.zeros((len(targets), _LANES))
    for first in range(0, len(slot_values), _LANES):
        values = slot_values[first : first + _LANES]
        for edge in range(len(targets)):
            for lane in range(len(values)):
                weights[edge, lane] = coefficients[edge] * max(values[lane, slots[edge]], 0.0)
        mass, following, visits = np.zeros((size, _LANES)), np.zeros((size, _LANES)), np.zeros((size, _LANES))
        held, held_next, lanes = np.zeros(size, np.bool_), np.zeros(size, np.bool_), np.uint64(len(values))
        mass[-1], held[-1] = 1.0, True
        for _ in range(horizon):
            for state in range(np.uint64(size)):
                if not held[state]:
                    continue
                for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
                    if targets[edge] >= 0:
                        target = np.uint64(targets[edge])
                        held_next[target] = True
                        for lane in range(lanes):
                            following[target, lane] += mass[state, lane] * weights[edge, lane]
                for lane in range(lanes):
                    visits[state, lane] += mass[state, lane]
                    mass[state, lane] = 0.0
                held[state] = False
            mass, following, held, held_next = following, mass, held_next, held
        for state in range(size):
            for item in range(rewards[0][state], rewards[0][state + 1]):
                for lane in range(len(values)):
                    earned = rewards[2][item] * values[lane, rewards[3][item]]
                    results[rewards[1][item], first + lane] += visits[state, lane] * earned


@Kernel
def unbounded(edges: Rows, rewards: Rows, slot_values: Array, results: Array) -> None:
    """Eliminate the states in the order of their numbers, without subtraction; the start is last.

    The rows of `results` are the rewards, then the probabilities of LOST and of GOAL.
    """
    starts, targets, coefficients, slots = edges
    size, width = len(starts) - 1, len(results)
    numbers, marks = np.empty(size, np.int64), np.empty(size, np.int64)
    work, touched, ends = np.zeros(size), np.empty(size, np.int64), np.zeros(size + 1, np.int64)
    heads, weights, sums = np.empty(2 * size, np.int64), np.empty(2 * size), np.zeros((size, width))
    earlier = [0]
    earlier.pop()
    for controller in range(len(slot_values)):
        values = slot_values[controller]
        reachable(edges, values, size - 1, numbers)
        marks[:] = -1
        for state in range(size):
            used = ends[state + 1] = ends[state]
            if numbers[state] < 0:
                continue
            later = 0
            for column in range(width):
                sums[state, column] = 0.0
            for item in range(rewards[0][state], rewards[0][state + 1]):
                sums[state, rewards[1][item]] += rewards[2][item] * values[rewards[3][item]]
            # First the state's own row; then, for each eliminated state that it leads to, that state's reduced row.
            source, factor = state, 1.0
            while True:
                own = source == state
                for edge in range(
                    starts[state] if own else ends[source], starts[state + 1] if own else ends[source + 1]
                ):
                    target = targets[edge] if own else heads[edge]
                    weight = coefficients[edge] * values[slots[edge]] if own else factor * weights[edge]
                    if not weight > 0 or target == state:
                        continue
                    if target < 0:
                        sums[state, target] += weight
                    elif marks[target] == state:
                        work[target] += weight
                    else:
                        marks[target], work[target] = state, weight
                        if target < state:
                            heapq.heappush(earlier, target)
                        else:
                            touched[later] = target
                            later += 1
                if not earlier:
                    break
                source = heapq.heappop(earlier)
                factor = work[source]
                for column in range(width):
                    sums[state, column] += factor * sums[source, column]
            leaving = sums[state, GOAL] + sums[state, GOAL - 1]
            for index in range(later):
                leaving += work[touched[index]]
            if leaving == 0:
                sums[state, GOAL - 1] = leaving = 1.0
            if used + later > len(heads):
                heads, weights = np.concatenate((heads, heads)), np.concatenate((weights, weights))
            for index in range(later):
                heads[used + index], weights[used + index] = touched[index], work[touched[index]] / leaving
            for column in range(width):
                sums[state, column] /= leaving
            ends[state + 1] = used + later
        for column in range(width):
            results[column, controller] = sums[size - 1, column]


def unbounded_together(edges: Rows, rewards: Rows, slot_values: Array, results: Array) -> None:
    """As `unbounded`, with SIMD over the controllers, whose `slot_values` are here columns: (slots, n).

    Finding which edges an elimination touches costs far more than the arithmetic, and is done once for all the lanes.
    """
    size, lanes = len(edges[0]) - 1, min(_LANES, slot_values.shape[1])
    # NumPy asks for huge pages and Numba does not. With small ones, first touching these would take most of the time.
    weights, sums = np.empty((2 * size, lanes)), np.empty((size, len(results), lanes))
    _eliminate_together(edges, rewards, slot_values, weights, sums, results)


@arithmetic_kernel
def _eliminate_together(
    edges: Rows, rewards: Rows, slot_values: Array, weights: Array, sums: Array, results: Array
) -> None:
    """`weights` (edges, lanes) and `sums` (states, results, lanes) are room for the reduced rows."""
    starts, targets, coefficients, slots = edges
    size, width, lanes = sums.shape
    goal, lost = width - 1, width - 2
    # The row being reduced has its edges in a few rows of `work`, so that they stay in the cache.
    marks, places, work = np.empty(size, np.int64), np.empty(size, np.int64), np.empty((64, lanes))
    touched, ends, heads = np.empty(size, np.int64), np.zeros(size + 1, np.int64), np.empty(len(weights), np.int64)
    weight, factor, leaving, visits = np.zeros(lanes), np.zeros(lanes), np.zeros(lanes), np.zeros(lanes)
    earlier = [0]
    earlier.pop()
    for first in range(0, slot_values.shape[1], lanes):
        start, count = np.uint64(first), np.uint64(min(lanes, slot_values.shape[1] - first))
        marks[:] = -1
        for state in range(size):
            for column in range(width):
                for lane in range(count):
                    sums[state, column, lane] = 0.0
            for item in range(rewards[0][state], rewards[0][state + 1]):
                column, coefficient, slot = rewards[1][item], rewards[2][item], rewards[3][item]
                for lane in range(count):
                    sums[state, column, lane] += coefficient * slot_values[slot, start + lane]
            source, later, placed = state, 0, 0
            while True:
                own = source == state
                for edge in range(
                    starts[state] if own else ends[source], starts[state + 1] if own else ends[source + 1]
                ):
                    target = targets[edge] if own else heads[edge]
                    if target == state:
                        continue
                    if own:
                        coefficient, slot = coefficients[edge], slots[edge]
                        for lane in range(count):
                            weight[lane] = coefficient * max(slot_values[slot, start + lane], 0.0)
                    else:
                        for lane in range(count):
                            weight[lane] = factor[lane] * weights[edge, lane]
                    if target < 0:
                        for lane in range(count):
                            sums[state, width + target, lane] += weight[lane]
                    elif marks[target] == state:
                        place = places[target]
                        for lane in range(count):
                            work[place, lane] += weight[lane]
                    else:
                        if placed == len(work):
                            work = np.concatenate((work, work))
                        marks[target], places[target] = state, placed
                        for lane in range(count):
                            work[placed, lane] = weight[lane]
                        placed += 1
                        if target < state:
                            heapq.heappush(earlier, target)
                        else:
                            touched[later] = target
                            later += 1
                if not earlier:
                    break
                source = heapq.heappop(earlier)
                place = places[source]
                for lane in range(count):
                    factor[lane] = work[place, lane]
                for column in range(width):
                    for lane in range(count):
                        sums[state, column, lane] += factor[lane] * sums[source, column, lane]
            for lane in range(count):
                leaving[lane] = sums[state, goal, lane] + sums[state, lost, lane]
            for index in range(later):
                place = places[touched[index]]
                for lane in range(count):
                    leaving[lane] += work[place, lane]
            for lane in range(count):
                stuck = 1.0 if leaving[lane] == 0 else 0.0
                sums[state, lost, lane] += stuck
                leaving[lane] += stuck
                visits[lane] = 1 / leaving[lane]
            used = ends[state]
            if used + later > len(heads):
                heads, weights = np.concatenate((heads, heads)), np.concatenate((weights, weights))
            for index in range(later):
                heads[used + index], place = touched[index], places[touched[index]]
                for lane in range(count):
                    weights[used + index, lane] = work[place, lane] * visits[lane]
            for column in range(width):
                for lane in range(count):
                    sums[state, column, lane] *= visits[lane]
            ends[state + 1] = used + later
        for lane in range(count):
            # Dividing by the whole makes a sure event exactly 1.
            whole = sums[size - 1, goal, lane] + sums[size - 1, lost, lane]
            for column in range(width):
                results[column, start + lane] = sums[size - 1, column, lane] / whole
