"""Perceiving a mobile robot's observation: a row for the robot, and one for each person and motion primitive."""

import dataclasses

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.primitives import GO, HIGH, LOW, SLOW, SPEED
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.primitive_network import PrimitiveNetwork


class PrimitivePerceiver(Perceiver):
    """A row ends in the number of its primitive. The robot's ends in -1, and begins with its speed level."""

    network: PrimitiveNetwork

    @classmethod
    def of(cls, perceiver: Perceiver) -> "PrimitivePerceiver":
        if not isinstance(perceiver.network, PrimitiveNetwork):
            raise InputError("the network does not weigh motion primitives, as that of a mobile robot must")
        return cls(**{field.name: getattr(perceiver, field.name) for field in dataclasses.fields(perceiver)})

    def infer(self, observations: Array) -> tuple[Array, Array]:
        """From (sets, rows, features + 1): the primitives' risks, which the verifiers take as input, and the logits."""
        rows = self._checked(observations)
        sets, places = np.nonzero(rows[..., -1] >= 0)
        used = rows[sets, places]
        return self.weigh(used[:, :-1], sets, used[:, -1].astype(int), self._speed_levels(rows))

    def state_of(self, observation: Array) -> dict[str, float]:
        return {SPEED: int(self._speed_levels(self._checked(observation[None]))[0])}

    def weigh(self, features: Array, sets: Array, primitives: Array, speed_levels: Array) -> tuple[Array, Array]:
        """As `infer`, from (rows, features), each row's set and primitive, and each set's speed level.

        The margin is taken across the boundary that matters until the next look. At a high speed, slowing down and
        stopping brake alike. At a low one, going and slowing down hardly differ.
        """
        network = self.network
        row_risks = network.row_risks(super().infer(features)[1]) if len(features) else np.zeros(0)
        risks = network.risks(row_risks, sets, primitives, len(speed_levels))
        return risks, network.logits(risks, np.where(speed_levels == HIGH, GO, SLOW))

    def _checked(self, observations: Array) -> Array:
        width = self.network.input_shape[0] + 1
        if observations.ndim == 2:
            observations = observations[:, None]
        if observations.shape[2:] not in ((width,), (width, 1)):
            raise InputError(f"wrong shape: the network takes rows of {width} values, and got {observations.shape[1:]}")
        rows = observations.reshape(*observations.shape[:2], width)
        if not np.isfinite(rows).all():
            raise InputError("the observation holds NaN or infinity")
        if not set(rows[..., -1].ravel().tolist()).issubset(range(-1, len(self.network.costs))):
            raise InputError("wrong shape: a row of the observation names no motion primitive")
        return rows

    @staticmethod
    def _speed_levels(rows: Array) -> Array:
        return np.where(((rows[..., -1] < 0) & (rows[..., 0] == HIGH)).any(axis=1), HIGH, LOW)
