"""The same function with other weights, whose product of norms is usually smaller.

ReLUs and pools commute with a positive factor for each channel. So a convolution's channel can be multiplied by any
such factor, if the next weights on that channel are divided by it. A product of norms is loosest where one layer's
strong channels are the next one's weak ones, so each factor is chosen to give both sides the same norm.
"""

import dataclasses
from collections import defaultdict

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.network import LayerNetwork


def balanced(network: LayerNetwork) -> LayerNetwork:
    """The network itself, if it has no convolution that can be balanced."""
    layers, changed = list(network.layers), False
    for first in range(len(layers)):
        maker, found = layers[first], _next_weights(network, first)
        if not (isinstance(maker, kinds.Convolution) and found):
            continue
        second, channel_of_row = found
        field = "weights" if isinstance(layers[second], kinds.Dense) else "kernel"
        weights = getattr(layers[second], field)  # (*window, rows, outputs)
        row_squares = np.square(np.moveaxis(weights, -2, 0)).reshape(len(channel_of_row), -1).sum(axis=1)
        squares_after = np.bincount(channel_of_row, row_squares, minlength=len(maker.bias))
        squares_before = np.square(maker.kernel).reshape(-1, len(maker.bias)).sum(axis=0)
        # Any positive factor keeps the function. The small term only keeps a dead channel's from 0 and infinity.
        before, after = (squares + 1e-6 * squares.max() + 1e-100 for squares in (squares_before, squares_after))
        factors = (after / before) ** 0.25
        layers[first] = dataclasses.replace(maker, kernel=maker.kernel * factors, bias=maker.bias * factors)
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
