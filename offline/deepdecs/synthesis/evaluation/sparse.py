"""Large chains: a circuit computes the distinct weights, and a compiled solver does the rest for each controller."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from deepdecs.model.exploration.polynomials import Polynomial
from deepdecs.synthesis.evaluation import sparse_kernels
from deepdecs.synthesis.evaluation.circuit import Builder, Circuit
from deepdecs.synthesis.evaluation.sparse_kernels import Rows
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System
from deepdecs_ros.arrays import Array

_VALUES_PER_BATCH = 1 << 24
_FEWEST_FOR_SIMD, _MOST = 4, 0.9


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
        self._edges = slots.compress(system.rows)
        self._rewards = slots.compress({q: r for q, r in enumerate(earned) if r} for earned in system.rewards)
        self._weights = slots.circuit(builder)
        self._batch = max(1, _VALUES_PER_BATCH // max(self._weights.outputs, fill))

    def __call__(self, columns: Array) -> Array:
        starts = range(0, columns.shape[1], self._batch)
        return np.hstack([self._solve(columns[:, start : start + self._batch]) for start in starts])

    def _uses_most_states(self, weights: Array) -> bool:
        """Whether a batch's weights (slots, n) suit SIMD, judged by its middle controller. The values are the same."""
        size, count = len(self._edges[0]) - 1, weights.shape[1]
        if count < _FEWEST_FOR_SIMD:
            return False
        middle = np.ascontiguousarray(weights[:, count // 2])
        return len(sparse_kernels.reachable(self._edges, middle, size - 1, np.empty(size, np.int64))) >= _MOST * size

    def _solve(self, columns: Array) -> Array:
        weights = self._weights(columns)
        together = self._uses_most_states(weights)
        # A row for each reward, and then rows LOST and GOAL, counted from the end.
        results = np.zeros((self._queries + 2, columns.shape[1]))
        if self._horizon is not None:
            kernel = sparse_kernels.bounded_together if together else sparse_kernels.bounded
            kernel(self._edges, self._rewards, np.ascontiguousarray(weights.T), self._horizon, results)
            return results[:LOST]
        if together:
            sparse_kernels.unbounded_together(self._edges, self._rewards, weights, results)
        else:
            sparse_kernels.unbounded(self._edges, self._rewards, np.ascontiguousarray(weights.T), results)
        return results[GOAL:] if self._probability else np.where(results[LOST] > 0, np.inf, results[:LOST])


def _elimination_order(system: System) -> tuple[Sequence[int], int]:
    """The states other than the start, and how many edges their elimination leaves.

    SuperLU's minimum-degree order for the edges of all controllers together keeps the fill-in low for each.
    """
    from scipy import sparse  # slow to import, and only large chains need it
    from scipy.sparse.linalg import splu

    size = len(system.rows)
    pairs = [(state, target) for state, row in enumerate(system.rows) for target in row if target >= 0]
    pattern = sparse.csc_array(
        (np.ones(len(pairs)), np.array(pairs, dtype=np.int32).reshape(-1, 2).T), shape=(size, size)
    )
    dominant = sparse.csc_array(pattern + (len(pairs) + 1) * sparse.eye_array(size))
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return [state for state in np.argsort(factors.perm_c).tolist() if state], factors.nnz // 2
