"""A classifier as a function from a batch of inputs to logits, and its form inside a bundle."""

import dataclasses
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.layers import LAYER_TYPES, Layer

# Unrolled convolution windows multiply a layer's size, so batches stay well below memory.
_VALUES_PER_BATCH = 2_000_000


class Network:
    """Maps (n, *input_shape) to logits (n, outputs). A final softmax has been taken off."""

    input_shape: tuple[int, ...]
    outputs: int

    def __call__(self, inputs: Array) -> Array:
        raise NotImplementedError

    def layers_for(self, purpose: str) -> "LayerNetwork":
        """This network layer by layer, which `purpose` (a certificate) depends on."""
        raise NotImplementedError

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """A JSON description and the files that it names."""
        raise NotImplementedError


class LayerNetwork(Network):
    """A chain of layers run in NumPy. With no layers, the inputs are the logits."""

    def __init__(self, input_shape: Sequence[int], layers: Sequence[Layer]) -> None:
        self.input_shape = tuple(input_shape)
        self.layers = tuple(layers)
        self.shapes = [self.input_shape]  # shapes[i] enters layers[i]
        for layer in layers:
            self.shapes.append(output_shape(layer, self.shapes[-1]))
        if len(self.shapes[-1]) != 1:
            raise InputError(f"the network's output has shape {self.shapes[-1]}, not one score per class")
        self.outputs = self.shapes[-1][0]
        self._batch = max(1, _VALUES_PER_BATCH // max(map(math.prod, self.shapes)))

    def __call__(self, inputs: Array) -> Array:
        if len(inputs) > self._batch:
            return np.concatenate([self(inputs[i : i + self._batch]) for i in range(0, len(inputs), self._batch)])
        for layer in self.layers:
            inputs = layer(inputs)
        return inputs

    def layers_for(self, purpose: str) -> "LayerNetwork":
        if not self.layers:
            raise InputError(f"{purpose} needs the network itself, and the study gives only its logits")
        return self

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        entries, files = [], {}
        for index, layer in enumerate(self.layers):
            entry: dict[str, Any] = {"type": type(layer).__name__, "settings": {}, "arrays": {}}
            for field in dataclasses.fields(layer):
                value = getattr(layer, field.name)
                if isinstance(value, np.ndarray):
                    name = entry["arrays"][field.name] = f"weights/{index}_{field.name}.npy"
                    buffer = io.BytesIO()
                    np.save(buffer, value, allow_pickle=False)
                    files[name] = buffer.getvalue()
                else:
                    entry["settings"][field.name] = value
            entries.append(entry)
        return {"engine": "numpy", "input_shape": self.input_shape, "layers": entries}, files

    @classmethod
    def unpack(cls, description: Mapping[str, Any], files: Mapping[str, bytes]) -> "LayerNetwork":
        layers = []
        for entry in description["layers"]:
            arrays = {key: np.load(io.BytesIO(files[name])) for key, name in entry["arrays"].items()}
            layers.append(LAYER_TYPES[entry["type"]](**entry["settings"], **arrays))
        return cls(description["input_shape"], layers)


def output_shape(layer: Layer, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that `layer` makes of one input. It also checks that the layer's weights are usable."""
    if any(isinstance(value, np.ndarray) and not np.isfinite(value).all() for value in vars(layer).values()):
        raise InputError(f"layer '{layer.name}' has weights that are NaN or infinite")
    try:
        return layer(np.zeros((1, *shape))).shape[1:]
    except ValueError:
        raise InputError(f"layer '{layer.name}' does not fit its input of shape {shape}") from None
