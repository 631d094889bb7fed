"""Large chains: a circuit computes the distinct weights, and a compiled solver does the rest for each controller."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from deepdecs.model.exploration.polynomials import Polynomial
from deepdecs.synthesis.evaluation import sparse_kernels
from deepdecs.synthesis.evaluation.circuit import Builder, Circuit
from deepdecs.synthesis.evaluation.sparse_kernels import Rows
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System
from deepdecs_ros.arrays import Array

_VALUES_PER_BATCH = 1 << 22
_FEWEST_FOR_SIMD, _MOST = 4, 0.9


class Slots:
    """Numbers the distinct weights, up to a constant factor."""

    def __init__(self) -> None:
        self._numbers: dict[tuple, int] = {}

    def compress(self, rows: Iterable[Mapping[int, Polynomial]]) -> Rows:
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
        return builder.finish([builder.polynomial(dict(key)) for key in self._numbers])


class SparseSolver:
    def __init__(self, builder: Builder, system: System) -> None:
        self._horizon, self._probability, self._queries = system.horizon, system.probability, len(system.rewards[0])
        order = [*(_elimination_order(system) if system.horizon is None else range(1, len(system.rows))), 0]
        system = system.renumbered({state: number for number, state in enumerate(order)})
        slots = Slots()
        self._edges = slots.compress(system.rows)
        self._rewards = slots.compress({q: r for q, r in enumerate(earned) if r} for earned in system.rewards)
        self._weights = slots.circuit(builder)

    def __call__(self, columns: Array) -> Array:
        size = max(1, _VALUES_PER_BATCH // self._weights.outputs)
        return np.hstack([self._solve(columns[:, start : start + size]) for start in range(0, columns.shape[1], size)])

    def _uses_most_states(self, values: Array) -> bool:
        """Judged by the middle controller of a batch. Either kernel gives the same values."""
        size = len(self._edges[0]) - 1
        reached = sparse_kernels.reachable(self._edges, values[len(values) // 2], size - 1, np.empty(size, np.int64))
        return len(values) >= _FEWEST_FOR_SIMD and len(reached) >= _MOST * size

    def _solve(self, columns: Array) -> Array:
        values = np.ascontiguousarray(self._weights(columns).T)
        results = np.zeros((self._queries + 2, len(values)))
        if self._horizon is not None:
            kernel = sparse_kernels.bounded_together if self._uses_most_states(values) else sparse_kernels.bounded
            kernel(self._edges, self._rewards, values, self._horizon, results)
            return results[:LOST]
        sparse_kernels.unbounded(self._edges, self._rewards, values, results)
        return results[GOAL:] if self._probability else np.where(results[LOST] > 0, np.inf, results[:LOST])


def _elimination_order(system: System) -> Sequence[int]:
    """SuperLU's minimum-degree order for the edges of all controllers together keeps the fill-in low for each."""
    size = len(system.rows)
    pairs = [(state, target) for state, row in enumerate(system.rows) for target in row if target >= 0]
    pattern = sparse.csc_array(
        (np.ones(len(pairs)), np.array(pairs, dtype=np.int32).reshape(-1, 2).T), shape=(size, size)
    )
    dominant = sparse.csc_array(pattern + (len(pairs) + 1) * sparse.eye_array(size))
    positions = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).perm_c
    return [state for state in np.argsort(positions).tolist() if state]
