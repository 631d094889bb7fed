"""Collecting a file's layers into a network that NumPy runs.

A value is a number: 0 for the input, and i + 1 for the output of step i. Layers are merged and reordered as they come,
always to the same function, wherever that tightens a Lipschitz bound or saves work. A merged layer is a new step, so
the value that it bypasses stays right for any other user; `finish` drops the steps that nothing uses.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deepdecs.io.networks.network_file import Unreadable
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.network import LayerNetwork, check_weights, output_shape

INPUT = 0


class LayerGraph:
    """Each method takes values and gives a new one. Axes count the batch as 0, and shapes leave it out."""

    def __init__(self, input_shape: tuple[int, ...]) -> None:
        self.shapes = [input_shape]  # of each value
        self._steps: list[tuple[kinds.Layer, tuple[int, ...]]] = []

    def add(self, layer: kinds.Layer, *sources: int) -> int:
        """The layer as it is."""
        check_weights(layer)
        try:
            self.shapes.append(output_shape(layer, *(self.shapes[source] for source in sources)))
        except InputError as error:
            raise Unreadable(str(error)) from None
        self._steps.append((layer, sources))
        return len(self._steps)

    def origin(self, value: int) -> tuple[kinds.Layer | None, int]:
        """The layer that made a value, and the first value that it was given."""
        if value == INPUT:
            return None, INPUT
        layer, sources = self._steps[value - 1]
        return layer, sources[0]

    def transpose(self, name: str, value: int, axes: Sequence[int]) -> int:
        before, source = self.origin(value)
        if isinstance(before, kinds.Transpose):
            value, axes = source, [before.axes[axis] for axis in axes]
        return value if list(axes) == sorted(axes) else self.add(kinds.Transpose(name, list(axes)), value)

    def reshape(self, name: str, value: int, shape: Sequence[int]) -> int:
        before, source = self.origin(value)
        value = source if isinstance(before, kinds.Reshape) else value
        return value if self.shapes[value] == tuple(shape) else self.add(kinds.Reshape(name, list(shape)), value)

    def activation(self, name: str, value: int, function: str, alpha: float = 0.0) -> int:
        # Transpositions move later, past the layers that ignore the layout, until they meet their inverse and cancel.
        before, source = self.origin(value)
        if isinstance(before, kinds.Transpose):
            return self.transpose(name, self.activation(name, source, function, alpha), before.axes)
        return self.add(kinds.Activation(name, function, alpha), value)

    def clip(self, name: str, value: int, low: float, high: float) -> int:
        if not -math.inf < low < high:
            raise Unreadable(f"layer '{name}' clips in a way that is not known")
        raised = self.affine(name, value, 1, -low)
        function = ("relu", 0.0) if high == math.inf else ("capped_relu", high - low)
        return self.affine(name, self.activation(name, raised, *function), 1, low)

    def affine(self, name: str, value: int, scale: ArrayLike, shift: ArrayLike) -> int:
        """value × scale + shift. One factor for each channel is folded into the weights before it."""
        scale, shift, shape = np.asarray(scale, dtype=float), np.asarray(shift, dtype=float), self.shapes[value]
        if np.broadcast_shapes(shape, scale.shape, shift.shape) != shape:
            raise Unreadable(f"layer '{name}' makes copies of its input")
        if (scale == 1).all() and not shift.any():
            return value
        before, source = self.origin(value)
        if isinstance(before, kinds.Transpose):
            back = np.argsort(before.axes[1:])
            moved = (np.array(array, ndmin=len(shape)).transpose(back) for array in (scale, shift))
            return self.transpose(name, self.affine(name, source, *moved), before.axes)
        if isinstance(before, kinds.Affine):
            return self.affine(name, source, before.scale * scale, before.shift * scale + shift)
        if any(math.prod(array.shape[:-1]) > 1 for array in (scale, shift)):
            return self.add(kinds.Affine(name, scale, shift), value)
        scale, shift = scale.reshape(scale.shape[-1:]), shift.reshape(shift.shape[-1:])
        if isinstance(before, kinds.Dense):
            return self.add(kinds.Dense(before.name, before.weights * scale, before.bias * scale + shift), source)
        if isinstance(before, kinds.Convolution):
            return self.add(
                dataclasses.replace(before, kernel=before.kernel * scale, bias=before.bias * scale + shift), source
            )
        return self.add(kinds.Affine(name, scale, shift), value)

    def normalise(self, name: str, value: int, mean: Array, variance: Array, gain: Array, shift: Array) -> int:
        """Batch normalisation, as it is outside training."""
        if not (variance > 0).all():
            raise InputError(f"layer '{name}' has a variance that is not above 0")
        scale = gain / np.sqrt(variance)
        return self.affine(name, value, scale, shift - mean * scale)

    def sum(self, name: str, values: Sequence[int]) -> int:
        if len({self.shapes[value] for value in values}) > 1:
            raise Unreadable(f"layer '{name}' adds values of different shapes")
        before, _ = self.origin(values[0])
        if isinstance(before, kinds.Transpose):
            back = np.argsort(before.axes).tolist()
            total = self.add(kinds.Add(name), *(self.transpose(name, value, back) for value in values))
            return self.transpose(name, total, before.axes)
        return self.add(kinds.Add(name), *values)

    def concatenate(self, name: str, values: Sequence[int], axis: int) -> int:
        return self.add(kinds.Concatenate(name, self._inner_axis(name, values[0], axis)), *values)

    def pool(self, layer: kinds.Pool, value: int) -> int:
        # A ReLU and a max pool commute. With the pool first, the zeros of a window no longer tie for its maximum,
        # which a local certificate would have to pay for.
        before, source = self.origin(value)
        if isinstance(layer, kinds.MaxPool) and before and kinds.is_relu(before):
            return self.add(before, self.add(layer, source))
        return self.add(layer, value)

    def reduce(self, name: str, value: int, pool: type[kinds.Pool], axes: Sequence[int], *, keep_axes: bool) -> int:
        """The mean or the maximum over whole axes, as a pool with one window."""
        sizes = dict(enumerate(self.shapes[value], 1))
        reduced = sorted({self._inner_axis(name, value, axis) for axis in axes})
        kept = [axis for axis in sizes if axis not in reduced]
        count = math.prod(sizes[axis] for axis in reduced)
        rows = self.reshape(name, self.transpose(name, value, [0, *reduced, *kept]), [count, -1])
        pooled = self.add(pool(name, [count], [count], [[0, 0]]), rows)
        shape = [sizes[axis] if axis in kept else 1 for axis in (sizes if keep_axes else kept)]
        return self.reshape(name, pooled, shape)

    def _inner_axis(self, name: str, value: int, axis: int) -> int:
        axis %= len(self.shapes[value]) + 1
        if axis == 0:
            raise Unreadable(f"layer '{name}' works across the batch")
        return axis

    def finish(self, output: int) -> LayerNetwork:
        """The steps that lead to `output`, numbered afresh."""
        shape = self.shapes[output]
        if sum(size > 1 for size in shape) > 1:
            raise InputError(f"the network's output has shape {shape}, not one score per class")
        output = self.reshape("scores", output, [math.prod(shape)])
        used = {INPUT, output}
        for value in range(output, INPUT, -1):
            if value in used:
                used.update(self._steps[value - 1][1])
        numbers = {value: number for number, value in enumerate(sorted(used))}
        steps = [self._steps[value - 1] for value in sorted(used - {INPUT})]
        sources = [[numbers[source] for source in sources] for _, sources in steps]
        return LayerNetwork(self.shapes[INPUT], [layer for layer, _ in steps], sources)


def dilated(kernel: Array, rates: Sequence[int]) -> Array:
    """The same kernel (*window, in, out) with zeros in its gaps."""
    window = [(size - 1) * rate + 1 for size, rate in zip(kernel.shape, rates, strict=False)]
    spread = np.zeros((*window, *kernel.shape[-2:]))
    spread[tuple(slice(None, None, rate) for rate in rates)] = kernel
    return spread
