"""Collecting a file's layers into a network that NumPy runs."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.network import LayerNetwork, output_shape


class NotAChain(Exception):
    """The network needs its own framework to run. The message names the layer."""


class Stack:
    def __init__(self, input_shape: list[int | None]) -> None:
        self.input_shape = tuple(size for size in input_shape if isinstance(size, int) and size > 0)
        if not input_shape or len(self.input_shape) != len(input_shape):
            raise InputError(f"the network's input must have a fixed shape, not {tuple(input_shape)}")
        self.shape = self.input_shape
        self.layers: list[kinds.Layer] = []
        self._softmax = ""

    def add(self, layer: kinds.Layer) -> None:
        if self._softmax:
            raise NotAChain(f"layer '{self._softmax}' is a softmax that is not last")
        self.shape = output_shape(layer, self.shape)
        self.layers.append(layer)

    def softmax(self, name: str) -> None:
        """Left out, because the verifiers work on logits."""
        if self._softmax or len(self.shape) != 1:
            raise NotAChain(f"layer '{name}' is a softmax that is not over the classes")
        self._softmax = name

    def affine(self, name: str, scale: Array | float, shift: Array | float) -> None:
        """Folded into a dense layer before it, which keeps the Lipschitz bound tight."""
        scale, shift = np.asarray(scale, dtype=float), np.asarray(shift, dtype=float)
        last = self.layers[-1] if self.layers else None
        if isinstance(last, kinds.Dense) and {scale.shape, shift.shape} <= {(), self.shape[-1:]} and not self._softmax:
            self.layers[-1] = kinds.Dense(last.name, last.weights * scale, last.bias * scale + shift)
        else:
            self.add(kinds.Affine(name, scale, shift))

    def normalise(self, name: str, gain: Array, shift: Array, mean: Array, variance: Array) -> None:
        scale = gain / np.sqrt(variance)
        self.affine(name, scale, shift - mean * scale)

    def finish(self) -> LayerNetwork:
        last = self.layers[-1] if self.layers else None
        if self.shape == (1,) and isinstance(last, kinds.Activation) and last.function == "sigmoid":
            # One sigmoid output is a softmax over the logits 0 and z.
            self.layers[-1] = kinds.Dense(last.name, np.array([[0.0, 1.0]]), np.zeros(2))
        return LayerNetwork(self.input_shape, self.layers)


def dilated(kernel: Array, rates: list[int]) -> Array:
    """The same kernel (*window, in, out) with zeros in its gaps."""
    window = [(size - 1) * rate + 1 for size, rate in zip(kernel.shape, rates, strict=False)]
    spread = np.zeros((*window, *kernel.shape[-2:]))
    spread[tuple(slice(None, None, rate) for rate in rates)] = kernel
    return spread
