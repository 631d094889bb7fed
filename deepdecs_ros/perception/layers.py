"""Network layers in NumPy, with the transposes of the linear ones.

Arrays are (batch, *space, channels), and all arithmetic is float64. Verifiers work on logits, so scores in any other
form are converted: the logarithms of probabilities are logits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deepdecs_ros.arrays import Array

LOGITS, PROBABILITIES = "logits", "probabilities"
#: A binary classifier with one output speaks of its second class.
ONE_LOGIT, ONE_PROBABILITY = "one logit", "one probability"
_SMALLEST = float(np.finfo(np.float32).tiny)
#: The logit of a probability of zero, which trees and quantised networks give.
RULED_OUT = math.log(_SMALLEST)
#: A score this far below zero is no probability, however roughly it was fitted.
STRAY = 0.5


def to_logits(scores: Array, form: str) -> Array:
    """(n, K), from scores (n, K) or, in the forms with one output, (n, 1)."""
    if form == LOGITS:
        return scores
    if form == ONE_LOGIT:
        return np.hstack([np.zeros_like(scores), scores])
    probabilities = np.hstack([1 - scores, scores]) if form == ONE_PROBABILITY else scores
    logits = np.log(np.maximum(probabilities, _SMALLEST))
    return np.where(probabilities < -STRAY, np.nan, logits)  # the perceiver reports a NaN


Padding = list[list[int]]


@dataclass(frozen=True, eq=False)
class Layer:
    """A function of one array. A bundle stores a layer as its type and its fields."""

    name: str

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Dense(Layer):
    weights: Array  # (inputs, outputs)
    bias: Array

    def __call__(self, x: Array) -> Array:
        return x @ self.weights + self.bias


@dataclass(frozen=True, eq=False)
class Affine(Layer):
    """Elementwise scale and shift: batch normalisation, rescaling, a bias."""

    scale: Array
    shift: Array

    def __call__(self, x: Array) -> Array:
        return x * self.scale + self.shift


@dataclass(frozen=True, eq=False)
class Reshape(Layer):
    shape: list[int]

    def __call__(self, x: Array) -> Array:
        return x.reshape(len(x), *self.shape)


@dataclass(frozen=True, eq=False)
class Transpose(Layer):
    axes: list[int]  # includes the batch axis, which stays first

    def __call__(self, x: Array) -> Array:
        return x.transpose(self.axes)


@dataclass(frozen=True, eq=False)
class Convolution(Layer):
    """A convolution, which may be grouped."""

    kernel: Array  # (*window, input channels of one group, output channels)
    bias: Array
    strides: list[int]
    padding: Padding
    groups: int = 1

    @property
    def window(self) -> list[int]:
        return list(self.kernel.shape[:-2])

    def __call__(self, x: Array) -> Array:
        patches = windows(x, self.window, self.strides, self.padding, 0.0)
        kernel = np.moveaxis(self.kernel, -2, 0)  # (input channels of one group, *window, output channels)
        if self.groups == 1:
            return np.tensordot(patches, kernel, len(self.window) + 1) + self.bias
        places = patches.shape[: x.ndim - 1]
        patches = patches.reshape(math.prod(places), self.groups, -1).swapaxes(0, 1)  # (groups, places, taps)
        kernel = kernel.reshape(-1, self.groups, kernel.shape[-1] // self.groups).swapaxes(0, 1)
        return (patches @ kernel).swapaxes(0, 1).reshape(*places, -1) + self.bias


@dataclass(frozen=True, eq=False)
class Pad(Layer):
    """Values before and after, along each axis but the batch: zeros, or copies by another of NumPy's modes."""

    padding: Padding
    mode: Literal["constant", "edge", "reflect", "wrap"] = "constant"

    def __call__(self, x: Array) -> Array:
        return np.pad(x, [[0, 0], *self.padding], self.mode)

    def origins(self, shape: tuple[int, ...]) -> list[Array]:
        """For each axis, the place in the input that each place in the output copies; -1 for a zero."""
        axes = zip(shape, self.padding, strict=True)
        return [np.pad(np.arange(1, size + 1), padding, self.mode) - 1 for size, padding in axes]


class Add(Layer):
    """The sum of a residual connection's branches, which have the same shape."""

    def __call__(self, x: Array, *others: Array) -> Array:
        return sum(others, x)


@dataclass(frozen=True, eq=False)
class Concatenate(Layer):
    axis: int

    def __call__(self, x: Array, *others: Array) -> Array:
        return np.concatenate([x, *others], self.axis)


@dataclass(frozen=True, eq=False)
class ToLogits(Layer):
    """Converts probabilities or other scores to logits. `form` is as for `to_logits`."""

    form: str

    def __call__(self, x: Array) -> Array:
        return to_logits(x, self.form)


@dataclass(frozen=True, eq=False)
class Pool(Layer):
    window: list[int]
    strides: list[int]
    padding: Padding

    def patches(self, x: Array, fill: float) -> Array:
        """(batch, *output space, channels, elements of the window)."""
        view = windows(x, self.window, self.strides, self.padding, fill)
        return view.reshape(*view.shape[: x.ndim], -1)


class MaxPool(Pool):
    def __call__(self, x: Array) -> Array:
        return self.patches(x, -np.inf).max(axis=-1)


class AveragePool(Pool):
    """Padding does not count towards the mean."""

    def __call__(self, x: Array) -> Array:
        return self.patches(x, 0.0).sum(axis=-1) / self.sizes(x.shape[1:])

    def sizes(self, shape: tuple[int, ...]) -> Array:
        """(1, *output shape): how many inputs each mean is over."""
        return self.patches(np.ones((1, *shape)), 0.0).sum(axis=-1)


def _sigmoid(x: Array) -> Array:
    return 0.5 * (1 + np.tanh(0.5 * x))


def _elu(x: Array, alpha: float) -> Array:
    return np.where(x > 0, x, alpha * np.expm1(np.minimum(x, 0)))


def _gelu(x: Array) -> Array:
    from scipy.special import ndtr  # most networks never need SciPy in memory

    return x * ndtr(x)


_SELU_SCALE, _SELU_ALPHA = 1.0507009873554805, 1.6732632423543772

# name: (function of x and alpha, upper bound of its slope for that alpha)
ACTIVATIONS: dict[str, tuple[Callable[[Array, float], Array], Callable[[float], float]]] = {
    "relu": (lambda x, _: np.maximum(x, 0), lambda _: 1.0),
    "capped_relu": (lambda x, alpha: np.clip(x, 0, alpha), lambda _: 1.0),
    "leaky_relu": (lambda x, alpha: np.where(x > 0, x, alpha * x), lambda alpha: max(1.0, abs(alpha))),
    "elu": (_elu, lambda alpha: max(1.0, abs(alpha))),
    "selu": (lambda x, _: _SELU_SCALE * _elu(x, _SELU_ALPHA), lambda _: _SELU_SCALE * _SELU_ALPHA),
    "tanh": (lambda x, _: np.tanh(x), lambda _: 1.0),
    "sigmoid": (lambda x, _: _sigmoid(x), lambda _: 0.25),
    "log_sigmoid": (lambda x, _: -np.logaddexp(-x, 0), lambda _: 1.0),
    "softplus": (lambda x, _: np.logaddexp(x, 0), lambda _: 1.0),
    "softsign": (lambda x, _: x / (1 + np.abs(x)), lambda _: 1.0),
    "silu": (lambda x, _: x * _sigmoid(x), lambda _: 1.1),
    "gelu": (lambda x, _: _gelu(x), lambda _: 1.13),
}


@dataclass(frozen=True, eq=False)
class Activation(Layer):
    function: str
    alpha: float = 0.0

    def __call__(self, x: Array) -> Array:
        return ACTIVATIONS[self.function][0](x, self.alpha)


_LINEAR = (Dense, Affine, Reshape, Transpose, Convolution, AveragePool, Pad)
LAYER_TYPES: dict[str, type[Layer]] = {
    kind.__name__: kind for kind in (*_LINEAR, Add, Concatenate, MaxPool, Activation, ToLogits)
}


def is_linear(layer: Layer) -> bool:
    """Whether it is a linear function of one array, plus a constant."""
    return isinstance(layer, _LINEAR) or (isinstance(layer, ToLogits) and layer.form == ONE_LOGIT)


def is_relu(layer: Layer) -> bool:
    return isinstance(layer, Activation) and layer.function == "relu"


def windows(x: Array, window: list[int], strides: list[int], padding: Padding, fill: float) -> Array:
    """A view of shape (batch, *output space, channels, *window)."""
    if any(map(any, padding)):
        x = np.pad(x, [[0, 0], *padding, [0, 0]], constant_values=fill)
    view = sliding_window_view(x, tuple(window), axis=tuple(range(1, x.ndim - 1)))  # type: ignore[call-overload]
    return view[(slice(None), *(slice(None, None, stride) for stride in strides))]


def same_padding(space: tuple[int, ...], window: list[int], strides: list[int]) -> Padding:
    """The padding that Keras calls "same" and ONNX "SAME_UPPER"."""
    totals = [max((math.ceil(n / s) - 1) * s + w - n, 0) for n, w, s in zip(space, window, strides, strict=True)]
    return [[total // 2, total - total // 2] for total in totals]


def pull_back(layer: Layer, gradients: Array, shape: tuple[int, ...]) -> Array:
    """(rows, *shape), from gradients (rows, *output shape), for a linear layer with an input of `shape`."""
    match layer:
        case Dense():
            return gradients @ layer.weights.T
        case Affine():
            # Where the layer broadcasts its input, the copies' gradients add up.
            scaled = gradients * layer.scale
            stretched = tuple(axis for axis, size in enumerate(shape, 1) if size < scaled.shape[axis])
            return scaled.sum(axis=stretched, keepdims=True)
        case Reshape():
            return gradients.reshape(len(gradients), *shape)
        case Transpose():
            return gradients.transpose(np.argsort(layer.axes))
        case ToLogits() if is_linear(layer):
            return gradients[:, 1:]
        case Pad():
            for axis, origins in enumerate(layer.origins(shape), 1):
                is_copy = origins[:, None] == np.arange(shape[axis - 1])  # (places out, places in)
                gradients = np.moveaxis(np.moveaxis(gradients, axis, -1) @ is_copy, -1, axis)
            return gradients
        case AveragePool():
            shares = gradients / layer.sizes(shape)
            return scatter(layer, shape, [shares] * int(np.prod(layer.window)))
        case Convolution():
            return scatter(layer, shape, _taps(layer, gradients))
    raise TypeError(f"layer '{layer.name}' is not linear")


def _taps(layer: Convolution, gradients: Array) -> list[Array]:
    """For each place in the window, the gradient (rows, *output space, input channels) of the input seen there."""
    inputs, outputs = layer.kernel.shape[-2], layer.kernel.shape[-1] // layer.groups
    by_group = gradients.reshape(-1, layer.groups, outputs).swapaxes(0, 1)
    kernels = layer.kernel.reshape(-1, inputs, layer.groups, outputs).transpose(0, 2, 3, 1)
    return [(by_group @ kernel).swapaxes(0, 1).reshape(*gradients.shape[:-1], -1) for kernel in kernels]


def scatter(layer: Convolution | Pool, shape: tuple[int, ...], taps: list[Array]) -> Array:
    """(rows, *shape): the sum of what each place in the window, in row-major order, gives to the inputs under it."""
    padded = [size + sum(padding) for size, padding in zip(shape[:-1], layer.padding, strict=True)]
    total = np.zeros((len(taps[0]), *padded, shape[-1]))
    for place, tap in zip(np.ndindex(*layer.window), taps, strict=True):
        steps = zip(place, layer.strides, tap.shape[1:-1], strict=True)
        total[(slice(None), *(slice(start, start + stride * count, stride) for start, stride, count in steps))] += tap
    inside = (slice(before, before + size) for (before, _), size in zip(layer.padding, shape, strict=False))
    return total[(slice(None), *inside)]
