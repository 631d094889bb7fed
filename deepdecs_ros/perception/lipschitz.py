"""Proven global ℓ2 Lipschitz bounds of logit margins (Leino et al., "Globally-Robust Neural Networks", 2021).

Bounds multiply along a chain, add where a residual connection's branches meet, and add in squares where they are
concatenated. A product is loose wherever one layer stretches a direction that the next one shrinks, so linear layers
that follow each other are bounded as one where that is affordable.
"""

import dataclasses
import math
from collections import defaultdict

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.layers import ONE_LOGIT, pull_back
from deepdecs_ros.perception.network import LayerNetwork, output_shape

# Far above the relative error of a float64 SVD or dot product of any size that fits in memory.
ROUNDING = 1e-9
_LARGEST_MATRIX = 4_000_000  # entries


def margin_bounds(network: LayerNetwork) -> Array:
    """(outputs, outputs): entry i, j bounds how fast logit i minus logit j can change."""
    plain, other = _margin_bounds(network), balanced(network)
    return plain if other is network else np.minimum(plain, _margin_bounds(other))


def _margin_bounds(network: LayerNetwork) -> Array:
    number, slope = len(network.layers), 1.0
    last = network.layers[-1]
    if isinstance(last, kinds.Activation):
        (number,), slope = network.sources[-1], layer_bound(last, network.shapes[-1])
    start, run = _linear_run(network, number)
    rows = _matrix(network, run, network.shapes[number])  # (outputs, width): each logit, in terms of value `start`
    pairs = np.array([np.linalg.norm(rows - row, axis=1) for row in rows])
    if isinstance(last, kinds.Activation):
        # The margin's gradient is a·row i − b·row j with a and b among the activation's slopes, and its norm is
        # greatest at a corner: where a ReLU clips one logit to zero, the margin moves with the other alone.
        alone = np.linalg.norm(rows, axis=1)
        rising = last.function not in ("silu", "gelu") and last.alpha >= 0
        pairs = np.maximum(pairs, np.maximum.outer(alone, alone)) if rising else np.add.outer(alone, alone)
    return np.asarray(pairs * slope * value_bounds(network, start)[start] * (1 + ROUNDING))


def value_bounds(network: LayerNetwork, last: int) -> Array:
    """(last + 1,): for each of the network's values up to that one, a bound of how fast it changes with the input."""
    bounds = [1.0]
    steps = list(zip(network.layers[:last], network.sources, strict=False))
    ends_of_runs = {last}.union(*(numbers for layer, numbers in steps if not kinds.is_linear(layer)))
    for layer, numbers in steps:
        number, entering = len(bounds), [bounds[source] for source in numbers]
        if isinstance(layer, kinds.Add):
            bound = sum(entering)
        elif isinstance(layer, kinds.Concatenate):
            bound = math.hypot(*entering)
        else:
            bound = layer_bound(layer, network.shapes[numbers[0]]) * entering[0]
        if kinds.is_linear(layer) and number in ends_of_runs:
            bound = min(bound, _bound_of_run(network, number, bounds))
        bounds.append(bound)
    return np.array(bounds)


def _linear_run(network: LayerNetwork, number: int) -> tuple[int, list[int]]:
    """The linear layers that lead straight to a value, last first, and the value that they start from."""
    run = []
    while number and kinds.is_linear(network.layers[number - 1]):
        run.append(number - 1)
        (number,) = network.sources[number - 1]
    return number, run


def _matrix(network: LayerNetwork, run: list[int], shape: tuple[int, ...]) -> Array:
    """(outputs, inputs), for a run whose output has `shape`."""
    width = math.prod(shape)
    rows = np.eye(width).reshape(width, *shape)
    for index in run:
        rows = pull_back(network.layers[index], rows, network.shapes[network.sources[index][0]])
    return rows.reshape(width, -1)


def _bound_of_run(network: LayerNetwork, number: int, bounds: list[float]) -> float:
    """A bound of value `number` that takes the linear layers before it together; infinity if that gains nothing."""
    start, run = _linear_run(network, number)
    layers = [network.layers[index] for index in reversed(run)]
    if len(layers) == 1 and not isinstance(layers[0], kinds.Convolution):
        return math.inf
    widths = [math.prod(network.shapes[value]) for value in (start, *(index + 1 for index in run))]
    if widths[0] * max(widths) <= _LARGEST_MATRIX:
        # The image of the identity, less that of zero, is the run's exact matrix.
        images = np.eye(widths[0] + 1, widths[0]).reshape(-1, *network.shapes[start])
        for layer in layers:
            images = layer(images)
        return bounds[start] * _largest_singular_value((images[:-1] - images[-1]).reshape(widths[0], -1))
    # Too large for that, but a scale for each channel can still move into the weights after it.
    *before, last = layers
    if before and isinstance(before[-1], kinds.Affine):
        (source,) = network.sources[run[1]]
        shape, scale = network.shapes[source], before[-1].scale
        per_channel = scale.shape[-1:] == (scale.size,) == shape[-1:]
        if per_channel and shape == network.shapes[run[1] + 1]:
            return bounds[source] * _bound_after_scaling(last, scale.reshape(-1, 1), shape)
    return math.inf


def _bound_after_scaling(layer: kinds.Layer, scale: Array, shape: tuple[int, ...]) -> float:
    if isinstance(layer, kinds.Dense):
        return layer_bound(dataclasses.replace(layer, weights=layer.weights * scale), shape)
    if isinstance(layer, kinds.Convolution) and layer.groups == 1:
        return layer_bound(dataclasses.replace(layer, kernel=layer.kernel * scale), shape)
    return math.inf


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
        case kinds.Pad():
            copies_by_axis = [np.bincount(places[places >= 0]).max() for places in layer.origins(shape)]
            return math.sqrt(math.prod(copies_by_axis))
        case kinds.ToLogits() if layer.form == ONE_LOGIT:
            return 1.0
        case kinds.Activation():
            return kinds.ACTIVATIONS[layer.function][1](layer.alpha)
        case kinds.MaxPool():
            return math.sqrt(overlap(layer, shape))
        case kinds.AveragePool():
            return math.sqrt(overlap(layer, shape) / layer.sizes(shape).min())
        case kinds.Convolution():
            return _convolution_bound(layer, shape)
    raise InputError(f"layer '{layer.name}' has no known Lipschitz bound")


def overlap(pool: kinds.Pool, shape: tuple[int, ...]) -> int:
    """The most windows that one input lies in."""
    positions = pool.patches(np.zeros((1, *shape[:-1], 1)), 0.0).shape[1:-2]
    return math.prod(min(math.ceil(w / s), n) for w, s, n in zip(pool.window, pool.strides, positions, strict=True))


def _convolution_bound(layer: kinds.Convolution, shape: tuple[int, ...]) -> float:
    """A padded convolution is a submatrix of a circular one, whose singular values are those of the kernel's Fourier
    transform (Sedghi et al., 2019).

    With a stride of s, the inputs at each of the s offsets count as channels of their own on a grid s times coarser.
    The stride is then 1, and the outputs that it skips no longer enter the bound.
    """
    inputs, outputs = layer.kernel.shape[-2:]
    phases = [
        layer.kernel[tuple(slice(start, None, stride) for start, stride in zip(offset, layer.strides, strict=True))]
        for offset in np.ndindex(*map(min, layer.strides, layer.window))
    ]
    # The grid may wrap round, as long as what wraps lands in the padding on the other side.
    sizes = [size + max(padding) for size, padding in zip(shape[:-1], layer.padding, strict=True)]
    grid = [
        max(math.ceil(size / stride), taps, count) if taps > 1 else 1
        for size, stride, taps, count in zip(
            sizes, layer.strides, phases[0].shape, output_shape(layer, shape), strict=False
        )
    ]
    largest = 0.0
    for frequencies in _frequencies(grid, at_once=_LARGEST_MATRIX // (len(phases) * inputs * outputs)):
        spectrum = np.concatenate([_transformed(phase, frequencies) for phase in phases], axis=1)
        by_group = spectrum.reshape(len(frequencies), -1, layer.groups, outputs // layer.groups).swapaxes(1, 2)
        largest = max(largest, _largest_singular_value(by_group))
    return largest


def _frequencies(grid: list[int], at_once: int) -> list[Array]:
    """A grid's frequencies, in batches (n, axes). A real kernel's spectrum is symmetric, so half suffice."""
    halved = [*grid[:-1], grid[-1] // 2 + 1]
    frequencies = np.indices(halved).reshape(len(grid), -1).T / grid
    return np.array_split(frequencies, math.ceil(len(frequencies) / max(at_once, 1)))


def _transformed(kernel: Array, frequencies: Array) -> Array:
    """(frequencies, input channels, output channels): the Fourier transform of a kernel over its window."""
    places = np.indices(kernel.shape[:-2]).reshape(kernel.ndim - 2, -1)
    waves = np.exp(-2j * np.pi * frequencies @ places)
    return np.tensordot(waves, kernel.reshape(-1, *kernel.shape[-2:]), 1)


def _largest_singular_value(matrices: Array) -> float:
    """Over a stack (..., rows, columns), from the smaller Gram matrix, which is several times quicker than an SVD."""
    adjoint = matrices.conj().swapaxes(-1, -2)
    gram = matrices @ adjoint if matrices.shape[-2] <= matrices.shape[-1] else adjoint @ matrices
    return math.sqrt(max(np.linalg.eigvalsh(gram).max(), 0.0))


def format_1_margin_bounds(network: LayerNetwork) -> Array:
    """The looser bounds with which a bundle of format 1 was measured. It stores none, and its counts depend on them."""
    factors = []
    for layer, shape in zip(network.layers, network.shapes, strict=False):
        if isinstance(layer, kinds.Convolution):
            grid = [size + sum(padding) for size, padding in zip(shape[:-1], layer.padding, strict=True)]
            factors.append(_largest_singular_value(np.fft.rfftn(layer.kernel, grid, axes=range(len(grid)))))
        else:
            factors.append(layer_bound(layer, shape))
    ends_in_relu = kinds.is_relu(network.layers[-1]) and len(network.layers) > 1
    position = len(network.layers) - 1 - ends_in_relu
    last = network.layers[position]
    if not isinstance(last, kinds.Dense):
        return np.full((network.outputs, network.outputs), math.sqrt(2) * math.prod(factors) * (1 + ROUNDING))
    head = LayerNetwork(network.shapes[position], network.layers[position:])
    return np.asarray(margin_bounds(head) * math.prod(factors[:position]))


def balanced(network: LayerNetwork) -> LayerNetwork:
    """The same function with weights whose product of norms is usually smaller; `network` itself if none can change.

    ReLUs and pools commute with a positive factor for each channel, so a convolution's channel can be scaled if the
    next layer's weights undo it. Each factor is chosen to give both sides the same norm.
    """
    layers, changed = list(network.layers), False
    for first in range(len(layers)):
        convolution, found = layers[first], _next_weights(network, first)
        if not (isinstance(convolution, kinds.Convolution) and found):
            continue
        second, channel_of_row = found
        field = "weights" if isinstance(layers[second], kinds.Dense) else "kernel"
        weights = getattr(layers[second], field)  # (*window, rows, outputs)
        row_squares = np.square(np.moveaxis(weights, -2, 0)).reshape(len(channel_of_row), -1).sum(axis=1)
        squares_after = np.bincount(channel_of_row, row_squares, minlength=len(convolution.bias))
        squares_before = np.square(convolution.kernel).reshape(-1, len(convolution.bias)).sum(axis=0)
        # Any positive factor keeps the function. The small term only keeps a dead channel's from 0 and infinity.
        before, after = (squares + 1e-6 * squares.max() + 1e-100 for squares in (squares_before, squares_after))
        factors = (after / before) ** 0.25
        layers[first] = dataclasses.replace(
            convolution, kernel=convolution.kernel * factors, bias=convolution.bias * factors
        )
        layers[second] = dataclasses.replace(layers[second], **{field: weights / factors[channel_of_row, None]})
        changed = True
    return LayerNetwork(network.input_shape, layers, network.sources) if changed else network


def _next_weights(network: LayerNetwork, index: int) -> tuple[int, Array] | None:
    """The one layer with weights that a convolution feeds, and the channel that each row of its weights is given.

    None unless all that lies between them commutes with a factor for each channel.
    """
    if not isinstance(network.layers[index], kinds.Convolution):
        return None
    users = defaultdict(list)
    for user, numbers in enumerate(network.sources):
        for number in numbers:
            users[number].append(user)
    shape = network.shapes[index + 1]
    channels = np.broadcast_to(np.arange(shape[-1]), (1, *shape))  # which one each entry of the value belongs to
    while len(users[index + 1]) == 1:
        (index,) = users[index + 1]
        layer, last_axis = network.layers[index], channels.reshape(-1, channels.shape[-1])[0]
        same_everywhere = bool((channels == last_axis).all())
        if isinstance(layer, kinds.Dense) or (isinstance(layer, kinds.Convolution) and layer.groups == 1):
            return (index, last_axis) if same_everywhere else None
        if isinstance(layer, kinds.Reshape | kinds.Transpose):
            channels = layer(channels)
        elif isinstance(layer, kinds.Pool) and same_everywhere:
            channels = np.broadcast_to(last_axis, (1, *network.shapes[index + 1]))
        elif not (isinstance(layer, kinds.Activation) and layer.function in ("relu", "leaky_relu")):
            return None
    return None
