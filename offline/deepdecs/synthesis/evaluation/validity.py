"""Which values of the parameters are controllers at all: those that reach no bad probability or range."""

from collections.abc import Sequence

import numpy as np

from deepdecs.model.exploration.chain import Chain
from deepdecs.synthesis.evaluation import sparse_kernels
from deepdecs.synthesis.evaluation.circuit import Builder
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
        slots = Slots()
        self._edges = slots.compress(chain.rows if self._faults else [])
        self._weights = slots.circuit(Builder(parameters, chain.atoms))
        #: The most operations that one controller can take.
        self.work = len(self._conditions.code) + len(self._weights.code) + len(self._edges[1])

    def __call__(self, columns: Array) -> tuple[Array, str]:
        """Which columns are valid, and why one is not. Raises InputError if one reaches a fault of the model."""
        valid, reason = np.ones(columns.shape[1], dtype=bool), ""
        holds = self._conditions(columns) != 0
        numbers = np.empty(len(self._edges[0]) - 1, dtype=np.int64)
        for column in np.flatnonzero(holds.any(axis=0)):
            sparse_kernels.reachable(self._edges, self._weights(columns[:, [column]])[:, 0].copy(), 0, numbers)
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
