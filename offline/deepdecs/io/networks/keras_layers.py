"""Keras configurations as NumPy layers. A layer or setting that is not listed here is left to Keras."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepdecs.io.networks.layer_graph import INPUT, LayerGraph, dilated
from deepdecs.io.networks.network_file import Unreadable
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.engines import KERAS2_HARD_SIGMOID
from deepdecs_ros.perception.network import LayerNetwork

Config = dict[str, Any]
#: Layers that do nothing outside training, whatever their settings.
INFERENCE_NO_OPS = re.compile(
    r"InputLayer|Identity|\w*Dropout(\dD)?|GaussianNoise|ActivityRegularization"
    r"|Random(Flip|Rotation|Zoom|Translation|Contrast|Brightness)"
)


def is_model(layer: Config) -> bool:
    """Whether it is a model that the file describes in full, which a subclassed one is not."""
    return layer["class_name"] in ("Sequential", "Functional", "Model") and "layers" in layer["config"]


def is_operation(layer: Config) -> bool:
    """Whether it is a step such as `x + y`, which Keras 3 lists among the layers."""
    return ".ops" in (layer.get("module") or "")


def layers_of(model: Config) -> list[Config]:
    return list(model["config"]["layers"])


def source_of(argument: Any) -> str | None:
    """The name of the layer that made a tensor; None if the argument is no tensor."""
    if isinstance(argument, dict) and argument.get("class_name") == "__keras_tensor__":
        return str(argument["config"]["keras_history"][0])
    return None


def only_end(model: Config, side: str) -> Config:
    """The layer at the "input" or the "output" of a functional model."""
    ends = model["config"][f"{side}_layers"]
    links = list(ends.values()) if isinstance(ends, dict) else [ends] if isinstance(ends[0], str) else ends
    if len(links) != 1:
        raise InputError(f"the network must have one input and one output, and it has {len(links)} {side}s")
    return next(layer for layer in layers_of(model) if layer["config"]["name"] == links[0][0])


def last_layer(model: Config) -> Config:
    """The model's last layer, inside any nested models."""
    last = layers_of(model)[-1] if model["class_name"] == "Sequential" else only_end(model, "output")
    return last_layer(last) if is_model(last) else last


def input_shape(model: Config) -> tuple[int | None, ...]:
    """The shape of one input."""
    first = layers_of(model)[0] if model["class_name"] == "Sequential" else only_end(model, "input")
    settings = first["config"]
    shape = settings.get("batch_shape") or model["config"].get("build_input_shape")
    if shape:
        return tuple(shape[1:])
    if is_model(first):
        return input_shape(first)
    raise InputError("the network was saved before it had an input shape; start it with `keras.Input`")


# Keras's name: (ours, alpha)
_ACTIVATIONS = {
    **{name: (name, 0.0) for name in ("relu", "selu", "tanh", "sigmoid", "softplus", "softsign", "silu", "gelu")},
    "swish": ("silu", 0.0),
    "relu6": ("capped_relu", 6.0),
    "elu": ("elu", 1.0),
    "leaky_relu": ("leaky_relu", 0.2),
}
_HARD_SIGMOID_SLOPES = {"hard_sigmoid": 1 / 6, KERAS2_HARD_SIGMOID["config"]: 0.2}
# Settings of any layer that are checked in one place, or that change nothing in a trained network.
_GENERAL = re.compile(r"name|trainable|dtype|data_format|activation|.*_(initializer|regularizer|constraint)")
_WINDOW = "kernel_size strides padding dilation_rate use_bias"


class Weights:
    """Where a file keeps the weights of one model's layers."""

    def of(self, layer: Config) -> list[Array]:
        raise NotImplementedError

    def inside(self, model: Config) -> "Weights":
        """The weights of a nested model's layers."""
        raise NotImplementedError


@dataclass
class _Call:
    """A layer, with its weights and the values of the graph that it is given."""

    graph: LayerGraph
    name: str
    kind: str
    settings: Config
    weights: list[Array]
    values: list[int]

    @property
    def value(self) -> int:
        self.require(len(self.values) == 1)
        return self.values[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.graph.shapes[self.value]

    def bias(self, outputs: int) -> Array:
        return self.weights[-1] if self.settings["use_bias"] else np.zeros(outputs)

    def require(self, condition: object) -> None:
        if not condition:
            raise Unreadable(f"layer '{self.name}' ({self.kind}) has settings that are not known")


def read_layers(model: Config, weights: Weights, shape: tuple[int, ...]) -> LayerNetwork:
    graph = LayerGraph(shape)
    return graph.finish(_read_model(graph, model, weights, INPUT))


def _read_model(graph: LayerGraph, model: Config, weights: Weights, value: int) -> int:
    if model["class_name"] == "Sequential":
        for layer in layers_of(model):
            value = _read_layer(graph, layer, weights, [value])
        return value
    try:
        start, end = (only_end(model, side)["config"]["name"] for side in ("input", "output"))
    except InputError:
        raise Unreadable(f"model '{model['config']['name']}' has several inputs or outputs") from None
    made = {start: value}
    for layer in layers_of(model):
        name = layer["config"]["name"]
        if name != start:
            operands = _operands(layer, made)
            is_plain = all(isinstance(operand, int) for operand in operands) and not is_operation(layer)
            made[name] = _read_layer(graph, layer, weights, operands) if is_plain else _operator(graph, layer, operands)
    return made[end]


def _operands(layer: Config, made: dict[str, int]) -> list[Any]:
    """The arguments of a layer's one call: values of the graph (int), and plain numbers (float)."""
    calls, name = layer["inbound_nodes"], layer["config"]["name"]
    if len(calls) != 1:
        raise Unreadable(f"layer '{name}' is used more than once")
    arguments, keywords = calls[0]["args"], calls[0]["kwargs"]
    if len(arguments) == 1 and isinstance(arguments[0], list):
        (arguments,) = arguments
    known = all(source_of(argument) in made or isinstance(argument, int | float) for argument in arguments)
    if not known or any(value is not None and (key, value) != ("training", False) for key, value in keywords.items()):
        raise Unreadable(f"layer '{name}' is called with arguments that are not known")
    return [made[source] if (source := source_of(argument)) else float(argument) for argument in arguments]


def _operator(graph: LayerGraph, layer: Config, operands: list[Any]) -> int:
    """`x + y`, `x / 127.5` and the like, in a functional model of Keras 3."""
    kind, name = layer["class_name"], layer["config"]["name"]
    match kind, operands:
        case "Add", [int(), int()]:
            return graph.sum(name, operands)
        case "Add" | "Subtract", [int(value), float(number)]:
            return graph.affine(name, value, 1, number if kind == "Add" else -number)
        case "Multiply", [int(value), float(number)] | [float(number), int(value)]:
            return graph.affine(name, value, number, 0)
        case "TrueDivide" | "Divide", [int(value), float(number)] if number:
            return graph.affine(name, value, 1 / number, 0)
    raise Unreadable(f"layer '{name}' ({kind}) is not a known one")


def _read_layer(graph: LayerGraph, layer: Config, weights: Weights, values: list[int]) -> int:
    kind, settings = layer["class_name"], layer["config"]
    if is_model(layer) and len(values) == 1:
        return _read_model(graph, layer, weights.inside(layer), values[0])
    if INFERENCE_NO_OPS.fullmatch(kind):
        return values[0]
    name, family = settings["name"], re.sub(r"\dD$", "", kind)
    if family not in _LAYERS:
        raise Unreadable(f"layer '{name}' ({kind}) is not a known one")
    read, known = _LAYERS[family]
    for key, value in settings.items():
        if value is not None and key not in known.split() and not _GENERAL.fullmatch(key):
            raise Unreadable(f"layer '{name}' ({kind}) has a setting that is not known, '{key}'")
    call = _Call(graph, name, kind, settings, weights.of(layer), values)
    policy = settings.get("dtype") or "float32"
    precision = policy if isinstance(policy, str) else policy["config"].get("name")
    call.require(precision in ("float32", "float64") and settings.get("data_format") != "channels_first")
    return _activated(call, read(call))


def _activated(call: _Call, value: int) -> int:
    graph, activation = call.graph, call.settings.get("activation") or "linear"
    function = str(activation["config"] if activation == KERAS2_HARD_SIGMOID else activation)
    if function == "linear":
        return value
    if function in _HARD_SIGMOID_SLOPES:
        return graph.clip(call.name, graph.affine(call.name, value, _HARD_SIGMOID_SLOPES[function], 0.5), 0, 1)
    if function not in _ACTIVATIONS:
        raise Unreadable(f"layer '{call.name}' has an activation that is not known, or a softmax that is not last")
    return graph.activation(call.name, value, *_ACTIVATIONS[function])


def _dense(call: _Call) -> int:
    weights = call.weights[0]
    return call.graph.add(kinds.Dense(call.name, weights, call.bias(weights.shape[1])), call.value)


def _convolution(call: _Call) -> int:
    kernel, groups = call.weights[0], call.settings.get("groups", 1)
    return call.graph.add(_convolving(call, kernel, call.bias(kernel.shape[-1]), groups), call.value)


def _depthwise(call: _Call) -> int:
    """Each channel is a group of its own. A separable convolution then mixes them with a window of one."""
    *window, channels, multiplier = call.weights[0].shape
    kernel = call.weights[0].reshape(*window, 1, channels * multiplier)
    if call.kind.startswith("Depthwise"):
        return call.graph.add(_convolving(call, kernel, call.bias(kernel.shape[-1]), channels), call.value)
    spread = call.graph.add(_convolving(call, kernel, np.zeros(kernel.shape[-1]), channels), call.value)
    mixing = call.weights[1].reshape(channels * multiplier, -1)
    return call.graph.add(kinds.Dense(call.name, mixing, call.bias(mixing.shape[1])), spread)


def _convolving(call: _Call, kernel: Array, bias: Array, groups: int) -> kinds.Convolution:
    kernel, strides = dilated(kernel, call.settings["dilation_rate"]), list(call.settings["strides"])
    return kinds.Convolution(call.name, kernel, bias, strides, _padding(call, list(kernel.shape[:-2]), strides), groups)


def _padding(call: _Call, window: list[int], strides: list[int]) -> kinds.Padding:
    mode = call.settings["padding"]
    if mode == "same":
        return kinds.same_padding(call.shape[:-1], window, strides)
    call.require(mode in ("valid", "causal"))
    return [[size - 1 if mode == "causal" else 0, 0] for size in window]


def _pool(call: _Call) -> int:
    pool = kinds.MaxPool if "Max" in call.kind else kinds.AveragePool
    if call.kind.startswith("Global"):
        keep_axes = bool(call.settings.get("keepdims"))
        return call.graph.reduce(call.name, call.value, pool, range(1, len(call.shape)), keep_axes=keep_axes)
    window = list(call.settings["pool_size"])
    strides = list(call.settings.get("strides") or window)
    return call.graph.pool(pool(call.name, window, strides, _padding(call, window, strides)), call.value)


def _zero_padding(call: _Call) -> int:
    padding = np.reshape(call.settings["padding"], (len(call.shape) - 1, 2)).tolist()
    return call.graph.add(kinds.Pad(call.name, [*padding, [0, 0]]), call.value)


def _along_axes(call: _Call, array: Any) -> Array:
    """An array with one value for each place on the layer's `axis`, shaped to broadcast against its input."""
    given = call.settings["axis"]
    axes = [] if given is None else [axis % (len(call.shape) + 1) for axis in np.ravel(given)]
    call.require(0 not in axes)
    shape = [size if axis in axes else 1 for axis, size in enumerate(call.shape, 1)]
    return np.asarray(array, dtype=float).reshape(shape if np.size(array) > 1 else ())


def _batch_normalisation(call: _Call) -> int:
    settings = call.settings
    call.require(not settings.get("renorm"))
    *learnt, mean, variance = (_along_axes(call, array) for array in call.weights)
    call.require(len(learnt) == settings["scale"] + settings["center"])
    gain = learnt[0] if settings["scale"] else np.ones(())
    shift = learnt[-1] if settings["center"] else np.zeros(())
    return call.graph.normalise(call.name, call.value, mean, variance + settings["epsilon"], gain, shift)


def _normalisation(call: _Call) -> int:
    """Its mean and variance are weights if `adapt` found them, and settings if the user gave them."""
    statistics = call.weights[:2] if call.settings.get("mean") is None else map(call.settings.get, ("mean", "variance"))
    mean, variance = (_along_axes(call, _plain(array)) for array in statistics)
    spread = np.maximum(np.sqrt(variance), 1e-7)
    if call.settings.get("invert"):
        return call.graph.affine(call.name, call.value, spread, mean)
    return call.graph.affine(call.name, call.value, 1 / spread, -mean / spread)


def _plain(setting: Any) -> Any:
    """Unwraps an array that Keras 3 serialised in a layer's configuration."""
    return setting["config"]["value"] if isinstance(setting, dict) else setting


def _rescaling(call: _Call) -> int:
    return call.graph.affine(call.name, call.value, _plain(call.settings["scale"]), _plain(call.settings["offset"]))


def _rectifier(call: _Call) -> int:
    settings = call.settings
    slope, cap = float(settings.get("negative_slope", settings.get("alpha")) or 0), settings.get("max_value")
    call.require(not settings.get("threshold") and not (slope and cap is not None))
    if call.kind == "ELU" or slope:
        return call.graph.activation(call.name, call.value, "elu" if call.kind == "ELU" else "leaky_relu", slope)
    return call.graph.clip(call.name, call.value, 0, math.inf if cap is None else float(cap))


def _merge(call: _Call) -> int:
    graph, (first, *others) = call.graph, call.values
    if call.kind == "Subtract":
        others = [graph.affine(call.name, other, -1, 0) for other in others]
    total = graph.sum(call.name, [first, *others])
    return graph.affine(call.name, total, 1 / len(call.values), 0) if call.kind == "Average" else total


def _reshape(call: _Call) -> int:
    return call.graph.reshape(call.name, call.value, call.settings.get("target_shape", [math.prod(call.shape)]))


# The layer's class, less its rank: (its reader, the settings that the reader takes into account or that change nothing)
_LAYERS: dict[str, tuple[Callable[[_Call], int], str]] = {
    **dict.fromkeys(("MaxPooling", "AveragePooling"), (_pool, "pool_size strides padding")),
    **dict.fromkeys(("GlobalMaxPooling", "GlobalAveragePooling"), (_pool, "keepdims")),
    **dict.fromkeys(("ReLU", "LeakyReLU", "ELU"), (_rectifier, "alpha negative_slope max_value threshold")),
    **dict.fromkeys(("Add", "Subtract", "Average"), (_merge, "")),
    **dict.fromkeys(("Flatten", "Reshape"), (_reshape, "target_shape")),
    "Activation": (lambda call: call.value, ""),
    "BatchNormalization": (
        _batch_normalisation,
        "axis epsilon center scale momentum synchronized renorm renorm_clipping renorm_momentum",
    ),
    "Concatenate": (lambda call: call.graph.concatenate(call.name, call.values, call.settings["axis"]), "axis"),
    "Conv": (_convolution, f"{_WINDOW} filters groups"),
    "Dense": (_dense, "units use_bias"),
    "DepthwiseConv": (_depthwise, f"{_WINDOW} depth_multiplier"),
    "Normalization": (_normalisation, "axis mean variance invert"),
    "Permute": (lambda call: call.graph.transpose(call.name, call.value, [0, *call.settings["dims"]]), "dims"),
    "Rescaling": (_rescaling, "scale offset"),
    "SeparableConv": (_depthwise, f"{_WINDOW} depth_multiplier filters"),
    "ZeroPadding": (_zero_padding, "padding"),
}
