"""Unbounded queries in floating point, as linear systems x = b + Px over the transient states.

Value iteration needs about as many sweeps as a path has steps, which is N² on a random walk. So the first choice is
state elimination without subtraction (Grassmann, Taksar and Heyman, 1985), which is accurate in every state however
slowly the chain mixes. A shallow, widely connected chain would fill in, and gets BiCGSTAB with a proven error bound.
"""

import contextlib
import heapq
import math
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import bicgstab, spilu

from deepdecs.compiled import Kernel, arithmetic_kernel, interpreted
from deepdecs.limits import MAX_TRANSITIONS
from deepdecs_ros.arrays import Array

#: Multiplications that one elimination may take: in all, before BiCGSTAB is tried first, in decimals, and in less
#: time than Numba takes to load.
MAX_WORK, QUICK_WORK, _MAX_DECIMAL_WORK, _INTERPRETED_WORK = 1e11, 2e8, 5e7, 1e5
_MAX_FILL = 60_000_000
#: BiCGSTAB needs an iteration for each step between the farthest state and an exit.
_MAX_DEPTH, _MAX_ITERATIONS, _REFINEMENTS = 200, 2000, 4
#: A component this large, in which no path is this long, fills in. Ordering it takes minutes, and blocks Ctrl-C.
_MAX_SHALLOW_STATES, _SHALLOW = 100_000, 40
_RELATIVE_ERROR = 1e-10
#: Each step can lose 1e-308 of its probability to underflow, which must not add up.
_MAX_STEPS = 1e100


class Unsolved(Exception):
    """The system is too large to eliminate, and no error bound could be proven for BiCGSTAB."""


def expected_reward(matrix: sparse.csr_array, transient: Array, rewards: Array) -> Array:
    """(states,): the expected sum of non-negative `rewards` until a path leaves the `transient` states, as it must.

    It is NaN where that is too large for a float.
    """
    values, states = np.zeros(len(transient)), np.flatnonzero(transient)
    if rewards[states].any():
        rows = matrix[states]
        inner = rows[:, states]
        inner = sparse.csr_array(sparse.triu(inner, 1) + sparse.tril(inner, -1))  # a self-loop only delays
        values[states] = _solve(inner, rows @ (~transient).astype(float), rewards[states])
    return values


def reaching(matrix: sparse.csr_array, targets: Array) -> Array:
    """(states,): those with a path to one of the targets."""
    return np.asarray(_distances(matrix, targets) < math.inf)


def until(matrix: sparse.csr_array, stay: Array, goal: Array) -> tuple[Array, Array]:
    """Both (states,): the probability of `stay U goal`, and where that is positive, however it rounds."""
    possible = reaching(sparse.csr_array(sparse.diags_array((stay & ~goal).astype(float)) @ matrix), goal)
    return expected_reward(matrix, possible & ~goal, matrix @ goal.astype(float)) + goal, possible


def reward_until(matrix: sparse.csr_array, goal: Array, rewards: Array) -> Array:
    """(states,): infinite unless the goal is sure."""
    going_on = sparse.csr_array(sparse.diags_array((~goal).astype(float)) @ matrix)
    surely = ~reaching(going_on, ~reaching(matrix, goal))
    return np.where(surely, expected_reward(matrix, surely & ~goal, rewards), math.inf)


class Tableau:
    """LTL after Courcoubetis and Yannakakis (1995): each temporal operator splits the states by whether it will hold.

    A formula is a set of states (as bytes), or ("!" | "&" | "|" | "X" | "U", *formulas). State s of the split chain
    stands for state `origins[s]`, with probability `shares[s]`.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.origins, self.shares = matrix, np.arange(matrix.shape[0]), np.ones(matrix.shape[0])
        self._truths: dict[object, Array] = {}

    def holds(self, formula: Any) -> Array:
        """Where the formula holds, in the chain after the splits that it needs."""
        if isinstance(formula, bytes):
            return np.asarray(np.frombuffer(formula, bool)[self.origins])
        if formula not in self._truths:
            symbol, *operands = formula
            for operand in operands:  # each may split the states of those before it
                self.holds(operand)
            sets = list(map(self.holds, operands))
            if symbol in ("X", "U"):
                truths = self._split(*sets)
                self._truths[formula] = truths
            else:
                self._truths[formula] = ~sets[0] if symbol == "!" else (np.all if symbol == "&" else np.any)(sets, 0)
        return self._truths[formula]

    def _split(self, first: Array, goal: Array | None = None) -> Array:
        """Splits the states by `X first`, or by `first U goal`. The transitions are conditioned on the outcome."""
        matrix, (sources, targets) = self.matrix, self.matrix.nonzero()
        if goal is None:
            chances = np.array([matrix @ ~first, matrix @ first])
            possible = chances > 0
        else:
            true, may_hold = until(matrix, first, goal)
            false, may_fail = until(matrix, ~goal, ~may_hold)
            chances, possible = np.array([false, true]), np.array([may_fail, may_hold])
        if chances[possible].min() < 1 / _MAX_STEPS or matrix.nnz > MAX_TRANSITIONS:
            raise Unsolved
        numbers, (outcomes, kept) = possible.cumsum().reshape(2, -1) - 1, possible.nonzero()
        later, edges = possible[:, targets].nonzero()
        sources, targets = sources[edges], targets[edges]
        now = first[targets] if goal is None else goal[sources] | (first[sources] & (later == 1))
        weights = matrix.data[edges] * chances[later, targets] / chances[now.astype(int), sources]
        ends = numbers[now.astype(int), sources], numbers[later, targets]
        self.matrix = sparse.csr_array((weights, ends), shape=(len(kept),) * 2)
        self.matrix.eliminate_zeros()
        self.origins, self.shares = self.origins[kept], self.shares[kept] * chances[possible]
        self._truths = {formula: truths[kept] for formula, truths in self._truths.items()}
        return np.asarray(outcomes == 1)


def bottom_components(matrix: sparse.csr_array) -> Array:
    """(states,): the number of the state's bottom strongly connected component, or -1 for a transient state."""
    _, components = connected_components(matrix, connection="strong")
    sources, targets = (components[ends] for ends in matrix.nonzero())
    return np.where(np.isin(components, sources[sources != targets]), -1, components)


def long_run_average(matrix: sparse.csr_array, rewards: Array) -> Array:
    """(states,). In a bottom component it is the reward of a return to one state, over the steps that this takes."""
    components = bottom_components(matrix)
    bottom, mass = components >= 0, np.ones(len(rewards))
    for _ in range(100):  # a return to a rare state could take more steps than a float can count
        mass = (mass + mass @ matrix) / 2
    by_mass = np.flatnonzero(bottom)[np.argsort(-mass[bottom])]
    numbers, firsts = np.unique(components[by_mass], return_index=True)
    anchors, away = by_mass[firsts], bottom.copy()
    away[anchors] = False
    earned, steps = (
        one[anchors] + matrix[anchors] @ expected_reward(matrix, away, one) for one in (rewards, 0 * mass + 1)
    )
    averages = np.zeros(len(rewards))
    averages[bottom] = (earned / steps)[np.searchsorted(numbers, components[bottom])]
    if np.isnan(averages).any():
        raise Unsolved
    return np.asarray(averages + expected_reward(matrix, ~bottom, matrix @ averages))


def _distances(matrix: sparse.csr_array, targets: Array) -> Array:
    if not targets.any():
        return np.full(len(targets), math.inf)
    return np.asarray(dijkstra(matrix.T, indices=np.flatnonzero(targets), unweighted=True, min_only=True))


def _solve(inner: sparse.csr_array, exits: Array, rewards: Array) -> Array:
    order, work, _ = elimination_order(inner)
    if work > QUICK_WORK and _distances(inner, exits > 0).max() <= _MAX_DEPTH:
        with contextlib.suppress(Unsolved), np.errstate(all="ignore"):
            return _iterate(inner, exits, rewards)
    if work > MAX_WORK:
        raise Unsolved
    rows = inner[order][:, order]
    targets = rows.indices.astype(np.int32)
    numbers = rows.data, exits[order], np.column_stack([rewards[order], np.ones(len(order))])
    with interpreted() if work < _INTERPRETED_WORK else contextlib.nullcontext():
        solved = _eliminate(rows.indptr, targets, *numbers)
    if not solved[:, 1].max() < _MAX_STEPS:
        if work > _MAX_DECIMAL_WORK:
            raise Unsolved
        with interpreted():  # a decimal's exponent goes up to a million
            decimals: list[Any] = [np.frompyfunc(Decimal, 1, 1)(part) for part in numbers]
            solved = _eliminate(rows.indptr, targets, *decimals).astype(float)
    values = np.empty(len(order))
    values[order] = np.where(np.isfinite(solved[:, 0]), solved[:, 0], np.nan)
    return values


def elimination_order(graph: sparse.csr_array) -> tuple[Array, float, int]:
    """The states in an order that keeps the fill-in low, the multiplications that it takes, and the edges left.

    A strongly connected component comes after all that it leads to, which by then are plain numbers, so edges are
    filled in only within it.
    """
    size, (sources, targets) = graph.shape[0], graph.nonzero()
    # Pearce's algorithm numbers a component once all that it leads to are numbered.
    _, components = connected_components(graph, connection="strong")
    within = components[sources] == components[targets]
    edges = sparse.csc_array((np.ones(within.sum()), (sources[within], targets[within])), shape=graph.shape)
    largest = np.flatnonzero(components == np.bincount(components).argmax())
    is_wide = len(largest) > _MAX_SHALLOW_STATES and edges[:, largest].nnz > 3 * len(largest)
    if is_wide and dijkstra(edges, indices=largest[0], unweighted=True)[largest].max() < _SHALLOW:
        return np.argsort(components), math.inf, _MAX_FILL
    dominant = sparse.csc_array(edges + (edges.nnz + 1) * sparse.eye_array(size))

    def ordered(method: str) -> tuple[Array, float, int]:
        # SciPy gives SuperLU's ordering only with a factorisation, so it is asked for one that drops everything.
        options = {"SymmetricMode": True}
        factors = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec=method, diag_pivot_thresh=0, options=options)
        order = np.lexsort((factors.perm_c, components))
        lower = sparse.tril(sparse.csr_array(edges + edges.T)[order][:, order], -1, format="csr")
        with interpreted() if size * lower.nnz < 100 * _INTERPRETED_WORK else contextlib.nullcontext():
            counts = _column_counts(lower.indptr, lower.indices, 5 * _MAX_FILL)
        return order, float(counts @ counts) + graph.nnz, int(counts.sum())

    best = ordered("COLAMD")
    # Minimum degree leaves less fill-in, but takes minutes to find that there is far too much.
    if 4 * graph.nnz < best[1] < 10 * MAX_WORK and best[2] < min(5 * _MAX_FILL, 300 * size):
        best = min(best, ordered("MMD_AT_PLUS_A"), key=lambda found: found[1])
    return best if best[2] <= _MAX_FILL else (best[0], math.inf, best[2])


@Kernel
def _column_counts(starts: Array, columns: Array, most: int) -> Array:
    """The entries in each column of a symmetric pattern's Cholesky factor, by its elimination tree, up to `most`."""
    size, total = len(starts) - 1, 0
    counts, parents, marks = np.zeros(size), np.full(size, -1), np.arange(size)
    for row in range(size):
        for column in columns[starts[row] : starts[row + 1]]:
            node = np.int64(column)
            while marks[node] != row:
                if parents[node] < 0:
                    parents[node] = row
                counts[node] += 1
                marks[node], node, total = row, parents[node], total + 1
        if total > most:
            break
    return counts


@arithmetic_kernel
def _eliminate(starts: Array, targets: Array, weights: Array, exits: Array, rewards: Array) -> Array:
    """(states, columns of `rewards`). A state's chance of leaving is the sum of its edges, never 1 minus its loop."""
    size = len(exits)
    values, exits, row = rewards.copy(), exits.copy(), np.zeros(size, weights.dtype)
    heads, reduced, ends = np.empty(size, np.int32), np.empty(size, weights.dtype), np.zeros(size + 1, np.int64)
    marks, later, earlier = np.full(size, -1), np.empty(size, np.int32), [0][:0]
    solved, farthest, one = 0, 0, np.ones(1, weights.dtype)[0]
    for state in range(size):
        # First the state's own row; then, for each eliminated state that it leads to, that state's reduced row.
        columns, entries = targets[starts[state] : starts[state + 1]], weights[starts[state] : starts[state + 1]]
        factor, count = one, 0
        marks[state] = state
        while True:
            for index in range(len(columns)):
                target = columns[index]
                if marks[target] != state:
                    marks[target], row[target] = state, 0
                    if target < state:
                        heapq.heappush(earlier, np.int64(target))  # type: ignore[misc]
                    else:
                        later[count], count, farthest = target, count + 1, max(farthest, target)
                row[target] += factor * entries[index]
            if not earlier:
                break
            source = heapq.heappop(earlier)
            factor, end = row[source], ends[source + 1] if source >= solved else ends[source]
            columns, entries = heads[ends[source] : end], reduced[ends[source] : end]
            exits[state] += factor * exits[source] if source >= solved else factor
            for column in range(values.shape[1]):
                values[state, column] += factor * values[source, column]
        leaving, used = exits[state], ends[state]
        for index in range(count):
            leaving += row[later[index]]
        if used + count > len(heads):
            heads, reduced = np.concatenate((heads, heads)), np.concatenate((reduced, reduced))
        for index in range(count):
            heads[used + index], reduced[used + index] = later[index], row[later[index]] / leaving
        ends[state + 1], exits[state] = used + count, exits[state] / leaving
        for column in range(values.shape[1]):
            values[state, column] /= leaving
        if farthest <= state:  # a component is complete: substitute back
            for source in range(state - 1, solved - 1, -1):
                for edge in range(ends[source], ends[source + 1]):
                    for column in range(values.shape[1]):
                        values[source, column] += reduced[edge] * values[heads[edge], column]
            solved = state + 1
    return values


def _iterate(inner: sparse.csr_array, exits: Array, rewards: Array) -> Array:
    """BiCGSTAB with iterative refinement. Raises Unsolved unless the error in every state is proven small.

    The inverse of A = I − P is non-negative. So if Au ≥ w, a residual of at most εw leaves an error of at most εu.
    """
    size, leaving = len(exits), exits + inner.sum(axis=1)
    scaled = sparse.csr_array(sparse.eye_array(size) - sparse.diags_array(1 / leaving) @ inner)
    sources = np.repeat(np.arange(size), np.diff(inner.indptr))
    rounding = 4 * np.finfo(float).eps * (np.diff(inner.indptr) + 2)

    def refined(right_side: Array, rounds: int) -> tuple[Array, Array]:
        """A solution, and a bound on its residual, which is taken from differences so that nothing large cancels."""
        values, residual, error = np.zeros(size), right_side, np.zeros(size)
        for _ in range(rounds):
            unit = np.abs(residual / leaving).max() or 1.0
            # A random start keeps BiCGSTAB from breaking down on a sparse right side.
            start = np.random.default_rng(0).random(size) / size
            step = unit * bicgstab(scaled, residual / leaving / unit, start, rtol=1e-7, maxiter=_MAX_ITERATIONS)[0]
            flows = inner.data * (step[sources] - step[inner.indices])
            error += rounding * (np.abs(residual) + np.abs(exits * step) + np.bincount(sources, np.abs(flows), size))
            values, residual = values + step, residual - exits * step - np.bincount(sources, flows, size)
        return values, np.abs(residual) + error

    values, residual = refined(rewards, _REFINEMENTS)
    weights = residual + 1e-6 * residual.max()
    bound, missed = refined(2 * weights, 2)
    if not ((missed <= weights).all() and (bound <= _RELATIVE_ERROR * values).all()):
        raise Unsolved
    return values
