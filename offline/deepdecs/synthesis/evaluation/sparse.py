"""Solvers for chains too large for a circuit: a circuit computes the distinct weights, and compiled loops the rest.

An edge's or reward's value is its coefficient times its slot's value for that controller. `slot_values` is (slots, n).

Controllers are solved a block at a time, on the states that any of the block can reach. Finding which edges a step
touches costs far more than the arithmetic, so it is done once for the block's SIMD *lanes*. Where controllers have few
states in common, `lanes` is None: Numba then compiles the same code for blocks of one.
"""

import heapq
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from deepdecs.compiled import Kernel, arithmetic_kernel
from deepdecs.model.exploration.chain import Polynomial
from deepdecs.synthesis.evaluation.circuit import Builder, Circuit, TooLarge
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System
from deepdecs_ros.arrays import Array

_MAY_UNDERFLOW, _RARELY_LEFT = 1e-150, 1e-30
#: Compressed rows: (start of each row, targets, coefficients, slots).
Rows = tuple[Array, Array, Array, Array]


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
def _block(slot_values: Array, first: int, lanes: int) -> tuple[Array, Array]:
    """The values (slots, lanes) of the controllers from `first` on, and each slot's greatest among them."""
    count = min(lanes, slot_values.shape[1] - first)
    values, greatest = np.empty((len(slot_values), count)), np.zeros(len(slot_values))
    for slot in range(len(values)):
        for lane in range(count):
            values[slot, lane] = slot_values[slot, first + lane]
            greatest[slot] = max(greatest[slot], values[slot, lane])
    return values, greatest


@Kernel
def _used_part(edges: Rows, values: Array, greatest: Array) -> tuple[Array, Array, Array, Array, bool]:
    """The chain that a block uses, numbered from its start.

    Gives its states, each one's first edge, the targets, the weights (edges, lanes), and whether a path can end.
    """
    starts, targets, coefficients, slots = edges
    numbers = np.empty(len(starts) - 1, np.int64)
    order = reachable(edges, greatest, len(numbers) - 1, numbers)
    firsts, heads = np.zeros(len(order) + 1, np.uint64), np.empty(len(targets), np.uint64)
    weights, used, ends = np.empty((len(targets), values.shape[1])), 0, False
    for place, state in enumerate(order):
        for edge in range(starts[state], starts[state + 1]):
            if greatest[slots[edge]] > 0 and targets[edge] < 0:
                ends = True
            elif greatest[slots[edge]] > 0:
                heads[used] = numbers[targets[edge]]
                for lane in range(values.shape[1]):
                    weights[used, lane] = coefficients[edge] * max(values[slots[edge], lane], 0.0)
                used += 1
        firsts[place + 1] = used
    return order, firsts, heads, weights, ends


@Kernel
def _earned(rewards: Rows, values: Array, states: Array, queries: int) -> Array:
    """(queries, states, lanes): the reward of one step."""
    starts, columns, coefficients, slots = rewards
    earned = np.zeros((queries, len(states), values.shape[1]))
    for place, state in enumerate(states):
        for item in range(starts[state], starts[state + 1]):
            for lane in range(values.shape[1]):
                earned[columns[item], place, lane] += coefficients[item] * values[slots[item], lane]
    return earned


@arithmetic_kernel
def bounded(edges: Rows, rewards: Rows, slot_values: Array, horizon: int, lanes: int | None, results: Array) -> None:
    """Push the start's probability forward, and weigh each state's rewards by its expected visits."""
    for first in range(0, slot_values.shape[1], 1 if lanes is None else lanes):
        values, greatest = _block(slot_values, first, 1 if lanes is None else lanes)
        order, firsts, heads, weights, _ = _used_part(edges, values, greatest)
        size, count = len(order), np.uint64(1 if lanes is None else values.shape[1])
        mass, following, visits = np.zeros((size, count)), np.zeros((size, count)), np.zeros((size, count))
        held, held_next = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
        mass[0], held[0] = 1.0, True
        for _ in range(horizon):
            for state in range(np.uint64(size)):
                if not held[state]:
                    continue
                for edge in range(firsts[state], firsts[state + np.uint64(1)]):
                    target = heads[edge]
                    held_next[target] = True
                    for lane in range(count):
                        following[target, lane] += mass[state, lane] * weights[edge, lane]
                for lane in range(count):
                    visits[state, lane] += mass[state, lane]
                    mass[state, lane] = 0.0
                held[state] = False
            mass, following, held, held_next = following, mass, held_next, held
        earned = _earned(rewards, values, order, len(results))
        for query in range(len(results)):
            for state in range(size):
                for lane in range(values.shape[1]):
                    results[query, first + lane] += visits[state, lane] * earned[query, state, lane]


@arithmetic_kernel
def first_steps(
    edges: Rows, rewards: Rows, slot_values: Array, steps: int, window: int, lanes: int, results: Array
) -> None:
    """Value iteration for so many steps.

    `results` (3, queries, n) gets the start's value, and the least and the most that any state's value rose by in the
    last `window` steps. A path that has ended counts as a state.
    """
    for first in range(0, slot_values.shape[1], lanes):
        values, greatest = _block(slot_values, first, lanes)
        order, firsts, heads, weights, ends = _used_part(edges, values, greatest)
        count = np.uint64(values.shape[1])
        for query, earned in enumerate(_earned(rewards, values, order, results.shape[1])):
            worth, following, before = np.zeros_like(earned), np.zeros_like(earned), np.zeros_like(earned)
            for step in range(steps):
                if step == steps - window:
                    before = worth.copy()
                for state in range(np.uint64(len(order))):
                    for lane in range(count):
                        following[state, lane] = earned[state, lane]
                    edge, end, one = firsts[state], firsts[state + np.uint64(1)], np.uint64(1)
                    while edge + one < end:  # two at a time, which halves the traffic to memory
                        target, other = heads[edge], heads[edge + one]
                        for lane in range(count):
                            both = weights[edge, lane] * worth[target, lane] + following[state, lane]
                            following[state, lane] = weights[edge + one, lane] * worth[other, lane] + both
                        edge += one + one
                    if edge < end:
                        target = heads[edge]
                        for lane in range(count):
                            following[state, lane] += weights[edge, lane] * worth[target, lane]
                worth, following = following, worth
            for lane in range(values.shape[1]):
                least, most = (0.0, 0.0) if ends else (np.inf, -np.inf)
                for state in range(len(order)):
                    rise = worth[state, lane] - before[state, lane]
                    least, most = min(least, rise), max(most, rise)
                found = results[:, query, first + lane]
                found[0], found[1], found[2] = worth[0, lane], least, most


def unbounded(edges: Rows, rewards: Rows, slot_values: Array, lanes: int | None, results: Array) -> None:
    """Eliminate the states in the order of their numbers, without subtraction; the start is last.

    The rows of `results` are the rewards, then the probabilities of LOST and of GOAL. They are NaN where a rare way
    out of a loop may have been lost to underflow.
    """
    size, count = len(edges[0]) - 1, min(lanes or 1, slot_values.shape[1])
    # NumPy asks for huge pages and Numba does not. With small ones, first touching these would take most of the time.
    weights, sums = np.empty((2 * size, count)), np.empty((size, len(results), count))
    _eliminate(edges, rewards, slot_values, lanes, weights, sums, results)


@arithmetic_kernel
def _eliminate(
    edges: Rows, rewards: Rows, slot_values: Array, lanes: int | None, weights: Array, sums: Array, results: Array
) -> None:
    """`weights` (edges, lanes) and `sums` (states, results, lanes) are room for the reduced rows."""
    starts, targets, coefficients, slots = edges
    size, width, room = sums.shape
    goal, lost = width - 1, width - 2
    # The row being reduced has its edges in a few rows of `work`, so that they stay in the cache.
    marks, places, work = np.empty(size, np.int64), np.empty(size, np.int64), np.empty((64, room))
    touched, ends, heads = np.empty(size, np.int64), np.zeros(size + 1, np.int64), np.empty(len(weights), np.int64)
    weight, factor, leaving, visits = np.zeros(room), np.zeros(room), np.zeros(room), np.zeros(room)
    numbers, earlier = np.empty(size, np.int64), [0]
    earlier.pop()
    for first in range(0, slot_values.shape[1], room):
        values, greatest = _block(slot_values, first, room)
        start, count = np.uint64(first), np.uint64(1 if lanes is None else values.shape[1])
        reachable(edges, greatest, size - 1, numbers)
        marks[:] = -1
        solved = farthest = 0
        least_weight, least_leaving = np.ones(room), np.ones(room)
        for state in range(size):
            if numbers[state] < 0:
                ends[state + 1] = ends[state]
                continue
            for column in range(width):
                for lane in range(count):
                    sums[state, column, lane] = 0.0
            for item in range(rewards[0][state], rewards[0][state + 1]):
                column, coefficient, slot = rewards[1][item], rewards[2][item], rewards[3][item]
                for lane in range(count):
                    sums[state, column, lane] += coefficient * values[slot, lane]
            # First the state's own row; then, for each eliminated state that it leads to, that state's reduced row.
            source, later, placed = state, 0, 0
            while True:
                own = source == state
                begin, end = (starts[state], starts[state + 1]) if own else (ends[source], ends[source + 1])
                for edge in range(begin, end if source >= solved else begin):
                    target = targets[edge] if own else heads[edge]
                    if target == state or (own and not greatest[slots[edge]] > 0):
                        continue
                    if own:
                        coefficient, slot = coefficients[edge], slots[edge]
                        for lane in range(count):
                            weight[lane] = coefficient * max(values[slot, lane], 0.0)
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
                            later, farthest = later + 1, max(farthest, target)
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
                least_leaving[lane] = min(least_leaving[lane], leaving[lane])
                for chance in (sums[state, goal, lane], sums[state, lost, lane]):
                    least_weight[lane] = min(least_weight[lane], chance if chance > 0 else 1.0)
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
                    least_weight[lane] = min(least_weight[lane], work[place, lane] if work[place, lane] > 0 else 1.0)
            for column in range(width):
                for lane in range(count):
                    sums[state, column, lane] *= visits[lane]
            ends[state + 1] = used + later
            # A component is complete. Substituting back saves each edge into it a pass over all its rows.
            if farthest <= state < size - 2:
                for source in range(state - 1, solved - 1, -1):
                    for edge in range(ends[source], ends[source + 1]):
                        for column in range(width):
                            for lane in range(count):
                                sums[source, column, lane] += weights[edge, lane] * sums[heads[edge], column, lane]
                solved = state + 1
        for lane in range(count):
            # Dividing by the whole makes a sure event exactly 1.
            whole = sums[size - 1, goal, lane] + sums[size - 1, lost, lane]
            if least_weight[lane] < _MAY_UNDERFLOW and least_leaving[lane] < _RARELY_LEFT:
                whole = np.nan
            for column in range(width):
                results[column, start + lane] = sums[size - 1, column, lane] / whole


#: Past this many multiplications an edge, the model checker's iteration is the faster way to evaluate a controller.
_MAX_WORK_PER_EDGE = 20_000
_VALUES_PER_BATCH = 1 << 24
_LANES, _FEWEST_FOR_SIMD = 64, 4
#: A block is solved together if one controller uses this share of its states: in steps, and in an elimination
#: that fills in few edges or many.
_SHARED_FOR_STEPS, _SHARED_WITHOUT_FILL, _SHARED_WITH_FILL = 0.2, 0.06, 0.9
#: A horizon this long is worth estimating from its first steps. The window is a whole number of most chains' periods.
_LONG_HORIZON, _WINDOW = 1000, 12
#: The share of an estimate that each step may add to its error: a row need only sum to 1 within a tenth of this.
_ERROR_MARGIN = 1e-8


class Slots:
    """Numbers the distinct weights, up to a constant factor."""

    def __init__(self) -> None:
        self._numbers: dict[tuple, int] = {}

    def compress(self, rows: Iterable[Mapping[int, Polynomial]]) -> Rows:
        """The rows, with each weight as a coefficient times a slot."""
        starts, targets, coefficients, slots = [0], [], [], []
        for row in rows:
            for target, weight in row.items():
                factor = abs(next(iter(weight.values()), 1.0)) or 1.0
                key = tuple((monomial, value / factor) for monomial, value in weight.items())
                targets.append(target)
                coefficients.append(factor)
                slots.append(self._numbers.setdefault(key, len(self._numbers)))
            starts.append(len(targets))
        return (
            np.array(starts),
            np.array(targets, dtype=int),
            np.array(coefficients, dtype=float),
            np.array(slots, dtype=int),
        )

    def circuit(self, builder: Builder) -> Circuit:
        """Computes each slot's value, (slots, n)."""
        return builder.finish(builder.polynomial(dict(key)) for key in self._numbers)


class SparseSolver:
    """Values (queries, n) from controllers (parameters, n), like a circuit, for a system of any size."""

    def __init__(self, builder: Builder, system: System) -> None:
        self._horizon, self._probability, self._queries = system.horizon, system.probability, len(system.rewards[0])
        order, fill = _elimination_order(system) if system.horizon is None else (range(1, len(system.rows)), 0)
        system = system.renumbered({state: number for number, state in enumerate([*order, 0])})
        slots = Slots()
        if system.horizon is None:
            for state, row in enumerate(system.rows):
                row.pop(state, None)  # elimination never reads a loop, whose weight is often the longest
        self._edges = slots.compress(system.rows)
        self._rewards = slots.compress({q: r for q, r in enumerate(earned) if r} for earned in system.rewards)
        self._weights = slots.circuit(builder)
        self._batch = max(1, _VALUES_PER_BATCH // max(self._weights.outputs, fill))
        self._shared = _SHARED_WITH_FILL if fill > system.edges else _SHARED_WITHOUT_FILL if fill else _SHARED_FOR_STEPS
        self.has_long_horizon = (system.horizon or 0) >= _LONG_HORIZON

    def __call__(self, columns: Array) -> Array:
        return self._in_batches(self._solve, columns)

    def ranges(self, columns: Array, share: float) -> Array:
        """(2, queries, n): a low and a high end for each value, from this share of a long horizon's steps.

        What a later window of steps gains is a mean of what the states gain in an early one, and so lies between the
        least and the most of that (Odoni, 1969). The two meet as the chain forgets where it started.
        """
        return self._in_batches(lambda weights: self._estimate(weights, share), columns)

    def _in_batches(self, solve: Callable[[Array], Array], columns: Array) -> Array:
        starts = range(0, columns.shape[1], self._batch)
        return np.concatenate([solve(self._weights(columns[:, at : at + self._batch])) for at in starts], axis=-1)

    def _estimate(self, weights: Array, share: float) -> Array:
        assert self._horizon
        windows = int(self._horizon * (1 - share)) // _WINDOW
        found = np.empty((3, self._queries, weights.shape[1]))
        steps = self._horizon - windows * _WINDOW
        first_steps(self._edges, self._rewards, weights, steps, _WINDOW, self._lanes(weights) or 1, found)
        ends = found[0] + windows * found[1:]
        margin = _ERROR_MARGIN * self._horizon * (np.abs(found[0]) + windows * np.abs(found[1:]).max(axis=0))
        return np.array([ends[0] - margin, ends[1] + margin])

    def _lanes(self, weights: Array) -> int | None:
        """How many of a batch (slots, n) to solve together, judged by its first block. The values are the same."""
        size, block = len(self._edges[0]) - 1, weights[:, :_LANES]
        if block.shape[1] < _FEWEST_FOR_SIMD:
            return None
        by_one, by_any = (
            len(reachable(self._edges, values, size - 1, np.empty(size, np.int64)))
            for values in (block[:, block.shape[1] // 2].copy(), block.max(axis=1))
        )
        return _LANES if by_one >= by_any * self._shared else None

    def _solve(self, weights: Array) -> Array:
        # A row for each reward, and then rows LOST and GOAL, counted from the end.
        results, lanes = np.zeros((self._queries + 2, weights.shape[1])), self._lanes(weights)
        if self._horizon is not None:
            bounded(self._edges, self._rewards, weights, self._horizon, lanes, results[:LOST])
            return results[:LOST]
        unbounded(self._edges, self._rewards, weights, lanes, results)
        return results[GOAL:] if self._probability else np.where(results[LOST] > 0, np.inf, results[:LOST])


def _elimination_order(system: System) -> tuple[Sequence[int], int]:
    """The states other than the start, and how many edges their elimination leaves. Raises TooLarge."""
    from scipy import sparse  # slow to import, and only large chains need it

    from deepdecs.model.queries.linear import QUICK_WORK, elimination_order

    pairs = [(state, target) for state, row in enumerate(system.rows) for target in row if target >= 0]
    edges, size = np.array(pairs, dtype=np.int32).reshape(-1, 2), len(system.rows)
    order, work, fill = elimination_order(sparse.csr_array((np.ones(len(edges)), edges.T), shape=(size, size)))
    if work > QUICK_WORK and work > _MAX_WORK_PER_EDGE * len(edges):
        raise TooLarge
    return [state for state in order.tolist() if state], fill + size
