"""The transposes of the linear layers, which carry gradients from a layer's output back to its input."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.perception import layers as kinds


def pull_back(layer: kinds.Layer, gradients: Array, shape: tuple[int, ...]) -> Array:
    """(rows, *shape), from gradients (rows, *output shape), for a linear layer with an input of `shape`."""
    match layer:
        case kinds.Dense():
            return gradients @ layer.weights.T
        case kinds.Affine():
            # Where the layer broadcasts its input, the copies' gradients add up.
            scaled = gradients * layer.scale
            stretched = tuple(axis for axis, size in enumerate(shape, 1) if size < scaled.shape[axis])
            return scaled.sum(axis=stretched, keepdims=True)
        case kinds.Reshape():
            return gradients.reshape(len(gradients), *shape)
        case kinds.Transpose():
            return gradients.transpose(np.argsort(layer.axes))
        case kinds.ToLogits() if kinds.is_linear(layer):
            return gradients[:, 1:]
        case kinds.Pad():
            for axis, origins in enumerate(layer.origins(shape), 1):
                is_copy = origins[:, None] == np.arange(shape[axis - 1])  # (places out, places in)
                gradients = np.moveaxis(np.moveaxis(gradients, axis, -1) @ is_copy, -1, axis)
            return gradients
        case kinds.AveragePool():
            shares = gradients / layer.sizes(shape)
            return scatter(layer, shape, [shares] * int(np.prod(layer.window)))
        case kinds.Convolution():
            return scatter(layer, shape, _taps(layer, gradients))
    raise TypeError(f"layer '{layer.name}' is not linear")


def _taps(layer: kinds.Convolution, gradients: Array) -> list[Array]:
    """For each place in the window, the gradient (rows, *output space, input channels) of the input seen there."""
    inputs, outputs = layer.kernel.shape[-2], layer.kernel.shape[-1] // layer.groups
    by_group = gradients.reshape(-1, layer.groups, outputs).swapaxes(0, 1)
    kernels = layer.kernel.reshape(-1, inputs, layer.groups, outputs).transpose(0, 2, 3, 1)
    return [(by_group @ kernel).swapaxes(0, 1).reshape(*gradients.shape[:-1], -1) for kernel in kernels]


def scatter(layer: kinds.Convolution | kinds.Pool, shape: tuple[int, ...], taps: list[Array]) -> Array:
    """(rows, *shape): the sum of what each place in the window, in row-major order, gives to the inputs under it."""
    padded = [size + sum(padding) for size, padding in zip(shape[:-1], layer.padding, strict=True)]
    total = np.zeros((len(taps[0]), *padded, shape[-1]))
    for place, tap in zip(np.ndindex(*layer.window), taps, strict=True):
        steps = zip(place, layer.strides, tap.shape[1:-1], strict=True)
        total[(slice(None), *(slice(start, start + stride * count, stride) for start, stride, count in steps))] += tap
    inside = (slice(before, before + size) for (before, _), size in zip(layer.padding, shape, strict=False))
    return total[(slice(None), *inside)]
