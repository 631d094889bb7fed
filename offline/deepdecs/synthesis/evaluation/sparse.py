"""Large chains: a circuit computes the distinct weights, and a compiled solver does the rest for each controller."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from deepdecs.model.exploration.polynomials import Polynomial
from deepdecs.synthesis.evaluation import sparse_kernels
from deepdecs.synthesis.evaluation.circuit import Builder, Circuit
from deepdecs.synthesis.evaluation.sparse_kernels import Rows
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System
from deepdecs_ros.arrays import Array

_VALUES_PER_BATCH = 1 << 24
_LANES, _FEWEST_FOR_SIMD = 64, 4
#: A block is solved together if one controller uses this share of its states. Elimination suffers more from the rest.
_SHARED_FOR_STEPS, _SHARED_FOR_ELIMINATION = 0.2, 0.9
#: A horizon this long is worth estimating from its first steps. The window is a whole number of most chains' periods.
_LONG_HORIZON, _WINDOW = 1000, 12
#: The share of an estimate that each step may add to its error: a row need only sum to 1 within a tenth of this.
_DOUBT = 1e-8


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
        sparse_kernels.first_steps(
            self._edges, self._rewards, weights, steps, _WINDOW, self._lanes(weights) or 1, found
        )
        ends = found[0] + windows * found[1:]
        doubt = _DOUBT * self._horizon * (np.abs(found[0]) + windows * np.abs(found[1:]).max(axis=0))
        return np.array([ends[0] - doubt, ends[1] + doubt])

    def _lanes(self, weights: Array) -> int | None:
        """How many of a batch (slots, n) to solve together, judged by its first block. The values are the same."""
        size, block = len(self._edges[0]) - 1, weights[:, :_LANES]
        if block.shape[1] < _FEWEST_FOR_SIMD:
            return None
        by_one, by_any = (
            len(sparse_kernels.reachable(self._edges, values, size - 1, np.empty(size, np.int64)))
            for values in (block[:, block.shape[1] // 2].copy(), block.max(axis=1))
        )
        return _LANES if by_one >= by_any * (_SHARED_FOR_STEPS if self._horizon else _SHARED_FOR_ELIMINATION) else None

    def _solve(self, weights: Array) -> Array:
        # A row for each reward, and then rows LOST and GOAL, counted from the end.
        results, lanes = np.zeros((self._queries + 2, weights.shape[1])), self._lanes(weights)
        if self._horizon is not None:
            sparse_kernels.bounded(self._edges, self._rewards, weights, self._horizon, lanes, results[:LOST])
            return results[:LOST]
        sparse_kernels.unbounded(self._edges, self._rewards, weights, lanes, results)
        return results[GOAL:] if self._probability else np.where(results[LOST] > 0, np.inf, results[:LOST])


def _elimination_order(system: System) -> tuple[Sequence[int], int]:
    """The states other than the start, and about how many edges their elimination leaves.

    A strongly connected component comes after all that it leads to, which by then are plain numbers, so edges are
    filled in only within it. There SuperLU's minimum-degree order, for all controllers together, keeps them few.
    """
    from scipy import sparse  # slow to import, and only large chains need it
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    def pattern(edges: Array) -> sparse.csc_array:
        return sparse.csc_array((np.ones(len(edges)), edges.T), shape=(size, size))

    size = len(system.rows)
    pairs = [(state, target) for state, row in enumerate(system.rows) for target in row if target >= 0]
    edges = np.array(pairs, dtype=np.int32).reshape(-1, 2)
    # Pearce's algorithm numbers a component once all that it leads to are numbered.
    _, components = connected_components(pattern(edges), connection="strong")
    within = pattern(edges[components[edges[:, 0]] == components[edges[:, 1]]])
    dominant = sparse.csc_array(within + (len(edges) + 1) * sparse.eye_array(size))
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return [state for state in np.lexsort((factors.perm_c, components)).tolist() if state], factors.nnz // 2
