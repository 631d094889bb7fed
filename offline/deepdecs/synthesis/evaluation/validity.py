"""Which values of the parameters are controllers at all: those that reach no bad probability or range."""

import functools
from collections.abc import Sequence

import numpy as np

from deepdecs.model.exploration.chain import Chain
from deepdecs.synthesis.evaluation import sparse_kernels
from deepdecs.synthesis.evaluation.circuit import Builder, Circuit
from deepdecs.synthesis.evaluation.sparse import Slots
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


class Validity:
    def __init__(self, chain: Chain, parameters: Sequence[str]) -> None:
        self._faults = list(chain.faults)
        self._states = [np.array(states) for states in chain.faults.values()]
        #: A fault of the model itself must be looked for in every candidate, not only in the promising ones.
        self.may_be_fatal = any(fault.fatal for fault in self._faults)
        builder = Builder(parameters, chain.atoms)
        self._conditions = builder.finish(builder.expression(fault.condition) for fault in self._faults)
        self._chain: Chain | None = chain
        self._parameters = parameters

    def __getstate__(self) -> dict[str, object]:
        """A cluster's workers get the graph, and not the chain."""
        return vars(self) | {"_graph": self._graph, "_chain": None}

    @functools.cached_property
    def _graph(self) -> tuple[sparse_kernels.Rows, Circuit]:
        """The edges, and the circuit of their weights. Most searches meet no fault's condition, and never ask."""
        assert self._chain
        slots = Slots()
        edges = slots.compress(self._chain.rows if self._faults else [])
        return edges, slots.circuit(Builder(self._parameters, self._chain.atoms))

    @property
    def work(self) -> int:
        """The most operations that one controller can take."""
        edges, weights = self._graph
        return len(self._conditions.code) + len(weights.code) + len(edges[1])

    def __call__(self, columns: Array) -> tuple[Array, str]:
        """Which columns are valid, and why one is not. Raises InputError if one reaches a fault of the model."""
        valid, reason = np.ones(columns.shape[1], dtype=bool), ""
        holds = self._conditions(columns) != 0
        for column in np.flatnonzero(holds.any(axis=0)):
            edges, weights = self._graph
            numbers = np.empty(len(edges[0]) - 1, dtype=np.int64)
            sparse_kernels.reachable(edges, weights(columns[:, [column]])[:, 0].copy(), 0, numbers)
            reached = [
                (numbers[self._states[index]], self._faults[index]) for index in np.flatnonzero(holds[:, column])
            ]
            met = [
                (places[places >= 0].min(), fault.fatal, fault.message)
                for places, fault in reached
                if places.max() >= 0
            ]
            if met:
                # What lies beyond the first fault is reached only through it.
                _, fatal, reason = min(met)
                if fatal:
                    raise InputError(reason)
                valid[column] = False
        return valid, reason
