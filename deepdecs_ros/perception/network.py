"""A classifier as a function from a batch of inputs to logits, and its form inside a bundle."""

import dataclasses
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.layers import LAYER_TYPES, Convolution, Dense, Layer, ToLogits

# Unrolled convolution windows multiply a layer's size, so batches stay well below memory.
_VALUES_PER_BATCH = 2_000_000


class Network:
    """Maps (n, *input_shape) to logits (n, outputs). A final softmax has been taken off."""

    input_shape: tuple[int, ...]
    outputs: int
    #: What certificates allow for the error of a logit, as a share of the largest.
    rounding: float = 1e-9

    def __call__(self, inputs: Array) -> Array:
        raise NotImplementedError

    def hidden(self, inputs: Array) -> Array:
        """(n, width): the last hidden layer, which is what the last layer with weights is given."""
        raise NotImplementedError

    def nearest_inputs(self, inputs: Array) -> Array:
        """The nearest values that the network takes, which matters if it takes whole numbers only."""
        return inputs

    def layers_for(self, purpose: str) -> "LayerNetwork":
        """The NumPy layers, which a certificate needs. `purpose` names it in the error if there are none."""
        raise NotImplementedError

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """A JSON description and the files that it names."""
        raise NotImplementedError


class LayerNetwork(Network):
    """Layers run in NumPy. With no layers, the inputs are the logits.

    Value 0 is the input, and value i + 1 the output of layer i. `sources[i]` numbers the values that layer i is given:
    by default the one before it, which makes a chain.
    """

    def __init__(
        self, input_shape: Sequence[int], layers: Sequence[Layer], sources: Sequence[Sequence[int]] | None = None
    ) -> None:
        self.input_shape = tuple(input_shape)
        self.layers = tuple(layers)
        chain = [(index,) for index in range(len(layers))]
        self.sources = chain if sources is None else [tuple(numbers) for numbers in sources]
        self.is_chain = self.sources == chain
        self.shapes = [self.input_shape]  # of each value
        for layer, numbers in zip(layers, self.sources, strict=True):
            check_weights(layer)
            self.shapes.append(output_shape(layer, *(self.shapes[number] for number in numbers)))
        if len(self.shapes[-1]) != 1:
            raise InputError(f"the network's output has shape {self.shapes[-1]}, not one score per class")
        self.outputs = self.shapes[-1][0]
        self._batch = max(1, _VALUES_PER_BATCH // max(map(math.prod, self.shapes)))
        self._last_use = {number: index for index, numbers in enumerate(self.sources) for number in numbers}

    def __call__(self, inputs: Array) -> Array:
        return self._value(len(self.layers), inputs)

    def hidden(self, inputs: Array) -> Array:
        weighted = [index for index, layer in enumerate(self.layers) if isinstance(layer, Dense | Convolution)]
        return self._value(self.sources[weighted[-1]][0] if weighted else 0, inputs).reshape(len(inputs), -1)

    def values(self, inputs: Array) -> list[Array]:
        """Every value, for a batch small enough to keep them all."""
        values = [inputs]
        for layer, numbers in zip(self.layers, self.sources, strict=True):
            values.append(layer(*(values[number] for number in numbers)))
        return values

    def _value(self, wanted: int, inputs: Array) -> Array:
        if len(inputs) > self._batch:
            starts = range(0, len(inputs), self._batch)
            return np.concatenate([self._value(wanted, inputs[start : start + self._batch]) for start in starts])
        if self.is_chain:
            for layer in self.layers[:wanted]:
                inputs = layer(inputs)
            return inputs
        alive = {0: inputs}
        for index, layer in enumerate(self.layers[:wanted]):
            output = layer(*(alive[number] for number in self.sources[index]))
            alive = {number: value for number, value in alive.items() if self._last_use[number] > index}
            alive[index + 1] = output
        return alive[wanted]

    def layers_for(self, purpose: str) -> "LayerNetwork":
        if all(isinstance(layer, ToLogits) for layer in self.layers):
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
                    files[name] = array_file(value)
                else:
                    entry["settings"][field.name] = value
            entries.append(entry)
        description = {"engine": "numpy", "input_shape": self.input_shape, "layers": entries}
        return description if self.is_chain else {**description, "sources": self.sources}, files

    @classmethod
    def unpack(cls, description: Mapping[str, Any], files: Mapping[str, bytes]) -> "LayerNetwork":
        layers = [
            LAYER_TYPES[entry["type"]](**entry["settings"], **read_arrays(entry["arrays"], files))
            for entry in description["layers"]
        ]
        return cls(description["input_shape"], layers, description.get("sources"))


class MergedNetwork(Network):
    """Another network, with several outputs for a class. `classes[i]` is that of output i, or -1 to ignore it.

    A class's logit is the largest of its outputs', so the prediction is the class of the top output.
    """

    def __init__(self, inner: Network, classes: Sequence[int]) -> None:
        self.inner, self.classes = inner, np.array(classes)
        self.input_shape, self.outputs, self.rounding = inner.input_shape, max(classes) + 1, inner.rounding
        if len(classes) != inner.outputs or not set(range(self.outputs)) <= set(classes):
            raise InputError(f"the classes do not fit the network's {inner.outputs} outputs")

    def __call__(self, inputs: Array) -> Array:
        return class_maxima(self.inner(inputs), self.classes)

    def hidden(self, inputs: Array) -> Array:
        return self.inner.hidden(inputs)

    def nearest_inputs(self, inputs: Array) -> Array:
        return self.inner.nearest_inputs(inputs)

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        inner, files = self.inner.pack()
        return {"engine": "merged", "inner": inner, "classes": self.classes.tolist()}, files


def unmerged(network: Network) -> tuple[Network, Array]:
    """The network before any merging, and the class of each of its outputs. Certificates are about that one."""
    if isinstance(network, MergedNetwork):
        return network.inner, network.classes
    return network, np.arange(network.outputs)


def class_maxima(values: Array, classes: Array) -> Array:
    """(n, K): for values (n, outputs), the largest among the outputs of each class."""
    return np.column_stack([values[:, classes == one].max(axis=1) for one in range(classes.max() + 1)])


def array_file(array: Array) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def read_arrays(names: Mapping[str, str], files: Mapping[str, bytes]) -> dict[str, Any]:
    """The array in each named file."""
    return {key: np.load(io.BytesIO(files[name]), allow_pickle=False) for key, name in names.items()}


def check_weights(layer: Layer) -> None:
    if any(isinstance(value, np.ndarray) and not np.isfinite(value).all() for value in vars(layer).values()):
        raise InputError(f"layer '{layer.name}' has weights that are NaN or infinite")


def output_shape(layer: Layer, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that `layer` makes of one input."""
    try:
        return layer(*(np.zeros((1, *shape)) for shape in shapes)).shape[1:]
    except ValueError:
        raise InputError(f"layer '{layer.name}' does not fit its input of shape {shapes[0]}") from None
