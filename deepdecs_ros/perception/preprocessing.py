"""From observations to the network's inputs."""

import math
from dataclasses import dataclass, field

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


@dataclass(frozen=True)
class Preprocessing:
    """The network's input is observation × scale + offset, with one factor in all, or per feature or channel."""

    scale: list[float] = field(default_factory=lambda: [1.0])
    offset: list[float] = field(default_factory=lambda: [0.0])
    channels_first: bool = False  # of the network's input; a camera has them last
    planar_rows: bool = False  # a picture that comes as one row holds one whole channel after another
    reverse_channels: bool = False  # before scaling: the observation is RGB, and the network takes BGR

    def observation_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[1:], input_shape[0]) if self.channels_first else input_shape

    def check(self, input_shape: tuple[int, ...]) -> None:
        width = self.observation_shape(input_shape)[-1]
        if not {len(self.scale), len(self.offset)} <= {1, width}:
            raise InputError(f"scale and offset take one number, or one for each of {width} features or channels")

    def arranged(self, observations: Array, input_shape: tuple[int, ...]) -> Array:
        """(n, *observation_shape), from observations that have that shape, or the network's own, or are rows."""
        expected, given = self.observation_shape(input_shape), observations.shape[1:]
        if math.prod(given) == math.prod(expected):
            is_row = len(_long_axes(given)) <= 1
            if _long_axes(given) == _long_axes(expected) or (is_row and not self.planar_rows):
                return observations.reshape(-1, *expected)
            if is_row or (self.channels_first and given == input_shape):
                return np.moveaxis(observations.reshape(-1, expected[-1], *expected[:-1]), 1, -1)
        raise InputError(f"wrong shape: the network takes {_spelt(expected)} values, and got {_spelt(given)}")

    def apply(self, observations: Array, input_shape: tuple[int, ...]) -> Array:
        """(n, *input_shape) float64."""
        values = self.arranged(observations, input_shape)
        # A ROS image carries float32 at most, so the test set is rounded in the same way.
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        if not np.isfinite(values).all():
            raise InputError("the observation holds NaN or infinity")
        if self.reverse_channels:
            values = values[..., ::-1]
        scale, offset = np.array(self.scale), np.array(self.offset)
        if self.channels_first:
            per_channel = (-1, *[1] * (len(input_shape) - 1))
            values, scale, offset = np.moveaxis(values, -1, 1), scale.reshape(per_channel), offset.reshape(per_channel)
        inputs = np.multiply(values, scale, dtype=float, order="C")
        inputs += offset
        return inputs


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _spelt(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) or "1"
