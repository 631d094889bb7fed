"""Perceiving a set of rows, each about one person and one motion primitive."""

import dataclasses

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.plan_network import PlanNetwork


class PlanPerceiver(Perceiver):
    """An observation's rows end in the number of their plan. A row whose plan is -1 stands for nobody."""

    network: PlanNetwork

    @classmethod
    def of(cls, perceiver: Perceiver) -> "PlanPerceiver":
        if not isinstance(perceiver.network, PlanNetwork):
            raise InputError("the network does not weigh plans, as that of a robot that brakes must")
        return cls(**{field.name: getattr(perceiver, field.name) for field in dataclasses.fields(perceiver)})

    def infer(self, observations: Array) -> tuple[Array, Array]:
        """From (sets, rows, features + 1): no inputs, since no one row speaks for a set, and each set's logits."""
        width = self.network.input_shape[0] + 1
        if observations.ndim == 2:
            observations = observations[:, None]
        if observations.shape[2:] not in ((width,), (width, 1)):
            raise InputError(f"wrong shape: the network takes rows of {width} values, and got {observations.shape[1:]}")
        count, size = observations.shape[:2]
        rows, sets = observations.reshape(count * size, width), np.repeat(np.arange(count), size)
        if not np.isfinite(rows).all():
            raise InputError("the observation holds NaN or infinity")
        if not set(rows[:, -1].tolist()).issubset(range(-1, len(self.network.prices))):
            raise InputError("wrong shape: a row of the observation names no plan")
        used = rows[:, -1] >= 0
        risks = self.risks(rows[used, :-1])
        return np.zeros((count, 0)), self.network.logits(risks, sets[used], rows[used, -1].astype(int), count)

    def risks(self, features: Array) -> Array:
        """(rows,) from (rows, features)."""
        return self.network.risks(super().infer(features)[1]) if len(features) else np.zeros(0)
