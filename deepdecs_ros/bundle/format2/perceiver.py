"""Observations that are a set of rows, of which any one can make the whole a hazard.

The network has two classes and sees one row at a time. The row that leans most to the second class speaks for the set,
to the verifiers too. A GloRo certificate for that row holds for the set with every row moved by up to ε at once: if
it is clear, all others are clearer still, and if it is a hazard, it stays one whatever the others do.
"""

import dataclasses

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.perceiver import Perceiver


class SetPerceiver(Perceiver):
    @classmethod
    def of(cls, perceiver: Perceiver) -> "SetPerceiver":
        return cls(**{field.name: getattr(perceiver, field.name) for field in dataclasses.fields(perceiver)})

    def infer(self, observations: Array) -> tuple[Array, Array]:
        """From (sets, rows, features): the scaled input and the logits of each set's worst row."""
        (width,) = self.network.input_shape
        if observations.ndim == 2:
            observations = observations[:, None]
        if observations.shape[2:] not in ((width,), (width, 1)):
            raise InputError(f"wrong shape: the network takes rows of {width} values, and got {observations.shape[1:]}")
        sets, rows = observations.shape[:2]
        inputs, logits = self.infer_rows(observations.reshape(sets * rows, width))
        worst = self.worst_rows(logits, np.repeat(np.arange(sets), rows))
        return inputs[worst], logits[worst]

    def infer_rows(self, rows: Array) -> tuple[Array, Array]:
        """The scaled input and the logits of each row (n, features) by itself."""
        return super().infer(rows)

    def hazard(self, logits: Array) -> Array:
        """(n,): by how much each row leans to the second class."""
        clear, hazard = np.argsort(self.output_classes)
        return np.asarray(logits[:, hazard] - logits[:, clear])

    def worst_rows(self, logits: Array, sets: Array) -> Array:
        """The position of each set's worst row, in order of set. `sets` (n,) says which each row belongs to."""
        order = np.lexsort((-self.hazard(logits), sets))
        return np.asarray(order[np.diff(sets[order], prepend=-1) > 0])
