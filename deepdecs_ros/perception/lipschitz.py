"""Proven global ℓ2 Lipschitz bounds of logit margins (Leino et al., "Globally-Robust Neural Networks", 2021)."""

import math

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.network import LayerNetwork

# Far above the relative error of a float64 SVD or dot product of any size that fits in memory.
ROUNDING = 1e-9


def margin_bounds(network: LayerNetwork) -> Array:
    """(outputs, outputs): entry i, j bounds how fast logit i minus logit j can change."""
    factors = [layer_bound(layer, shape) for layer, shape in zip(network.layers, network.shapes, strict=False)]
    ends_in_relu = kinds.is_relu(network.layers[-1]) and len(network.layers) > 1
    position = len(network.layers) - 1 - ends_in_relu
    last = network.layers[position]
    if isinstance(last, kinds.Dense):
        columns = last.weights.T
        pairs = np.linalg.norm(columns[:, None] - columns[None], axis=-1)
        if ends_in_relu:
            # Where one logit is clipped to zero, the margin moves with the other alone.
            alone = np.linalg.norm(columns, axis=-1)
            pairs = np.maximum(pairs, np.maximum.outer(alone, alone))
        bounds = pairs * math.prod(factors[:position])
    else:
        bounds = np.full((network.outputs, network.outputs), math.sqrt(2) * math.prod(factors))
    return bounds * (1 + ROUNDING)


def layer_bound(layer: kinds.Layer, shape: tuple[int, ...]) -> float:
    """An upper bound of the layer's Lipschitz constant on inputs of `shape`."""
    match layer:
        case kinds.Dense():
            return float(np.linalg.norm(layer.weights, 2))
        case kinds.Affine():
            copies = math.prod(np.broadcast_shapes(shape, layer.scale.shape, layer.shift.shape)) / math.prod(shape)
            return float(np.abs(layer.scale).max()) * math.sqrt(copies)
        case kinds.Reshape() | kinds.Transpose():
            return 1.0
        case kinds.Activation():
            return kinds.ACTIVATIONS[layer.function][1](layer.alpha)
        case kinds.MaxPool():
            return math.sqrt(_overlap(layer, shape))
        case kinds.AveragePool():
            return math.sqrt(_overlap(layer, shape) / layer.sizes(shape).min())
        case kinds.Convolution():
            return _convolution_bound(layer, shape)
    raise InputError(f"layer '{layer.name}' has no known Lipschitz bound")


def _overlap(pool: kinds.Pool, shape: tuple[int, ...]) -> int:
    """The most windows that one input lies in."""
    positions = kinds.MaxPool(pool.name, pool.window, pool.strides, pool.padding)(np.zeros((1, *shape))).shape[1:-1]
    return math.prod(min(math.ceil(w / s), n) for w, s, n in zip(pool.window, pool.strides, positions, strict=True))


def _convolution_bound(layer: kinds.Convolution, shape: tuple[int, ...]) -> float:
    """A padded, strided convolution is a submatrix of the circular one on the padded grid.

    The singular values of that are those of the kernel's Fourier transform (Sedghi et al., 2019).
    """
    grid = [size + sum(padding) for size, padding in zip(shape[:-1], layer.padding, strict=True)]
    spectrum = np.fft.rfftn(layer.kernel, grid, axes=range(len(grid)))
    return float(np.linalg.svd(spectrum, compute_uv=False).max())
