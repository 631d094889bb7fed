"""ONNX operators as NumPy layers. An operator or an attribute that is not listed here is never guessed at."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator

from deepdecs.io.networks.layer_graph import INPUT, LayerGraph, dilated
from deepdecs.io.networks.network_file import Unreadable
from deepdecs_ros.arrays import Array
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.network import LayerNetwork

# operator: (activation, default alpha)
_ACTIVATIONS = {
    **{name: (name.lower(), 0.0) for name in ("Relu", "Tanh", "Sigmoid", "Softplus", "Softsign", "Selu", "Gelu")},
    "LeakyRelu": ("leaky_relu", 0.01),
    "Elu": ("elu", 1.0),
}
_FULL_PRECISION = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
_WINDOW = "auto_pad dilations kernel_shape pads strides"


@dataclass
class _Node:
    """An operator and its operands, each a value of the graph (int), a constant (array), or left out (None)."""

    graph: LayerGraph
    name: str
    operator: str
    operands: list[Any]
    options: dict[str, Any]
    batch: int
    evaluate: Callable[[list[Any]], Array]  # ONNX's own reference implementation, on arrays

    @property
    def value(self) -> int:
        """The first operand, which must be the only one that depends on the network's input."""
        self.require([isinstance(one, int) for one in self.operands] == [True] + [False] * (len(self.operands) - 1))
        return int(self.operands[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.graph.shapes[self.value]

    def constant(self, position: int, default: Any = None) -> Array:
        given = self.operands[position] if position < len(self.operands) else None
        self.require(not isinstance(given, int) and (given is not None or default is not None))
        return np.asarray(default if given is None else given, dtype=float)

    def require(self, condition: object) -> None:
        if not condition:
            raise Unreadable(f"layer '{self.name}' ({self.operator}) has settings that are not known")


def read_layers(model: Any, entry: Any, shape: tuple[int, ...]) -> LayerNetwork:
    """`entry` describes the graph's input, and `shape` is that of a whole batch."""
    if entry.type.tensor_type.elem_type in (onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16):
        raise Unreadable("it computes in half precision")
    graph, batch = LayerGraph(shape[1:]), shape[0]
    versions = {opset.domain: opset.version for opset in model.opset_import}
    known: dict[str, Any] = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    known |= {entry.name: INPUT, "": None}
    for proto in model.graph.node:
        operands = [known[name] for name in proto.input]
        evaluate = _reference(proto, versions)
        node = _Node(graph, name_of(proto), proto.op_type, operands, attributes_of(proto), batch, evaluate)
        node.require(proto.domain in ("", "ai.onnx", "ai.onnx.ml"))
        known[proto.output[0]] = _read(node)
    return graph.finish(known[model.graph.output[0].name])


def name_of(node: Any) -> str:
    return str(node.name or node.output[0])


def attributes_of(node: Any) -> dict[str, Any]:
    return {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}


def _reference(proto: Any, versions: dict[str, int]) -> Callable[[list[Any]], Array]:
    def evaluate(arrays: list[Any]) -> Array:
        try:
            feeds = {name: array for name, array in zip(proto.input, arrays, strict=True) if name}
            ends = ([onnx.ValueInfoProto(name=name) for name in names] for names in (feeds, proto.output[:1]))
            graph = onnx.helper.make_graph([proto], "one operator", *ends)
            return np.asarray(ReferenceEvaluator(graph, opsets=versions).run(None, feeds)[0])
        except Exception:  # each operator raises what it likes
            raise Unreadable(f"layer '{name_of(proto)}' ({proto.op_type}) is not a known one") from None

    return evaluate


def _read(node: _Node) -> int | Array:
    """A new value of the graph, or a constant if the result does not depend on the network's input."""
    if not any(isinstance(operand, int) for operand in node.operands):
        node.require(not node.operator.startswith(("Random", "Bernoulli", "Multinomial", "Loop", "Scan", "If")))
        return node.evaluate(node.operands)
    if node.operator not in _OPERATORS:
        raise Unreadable(f"layer '{node.name}' ({node.operator}) is not a known one")
    read, attributes = _OPERATORS[node.operator]
    for unknown in sorted(set(node.options) - set(attributes.split())):
        raise Unreadable(f"layer '{node.name}' ({node.operator}) has an attribute that is not known, '{unknown}'")
    return read(node)


def _on_zeros(node: _Node) -> Array:
    return node.evaluate([np.zeros((node.batch, *node.shape), np.float32), *node.operands[1:]])


def _reshape(node: _Node) -> int:
    shape = _on_zeros(node).shape
    node.require(shape[:1] == (node.batch,))
    return node.graph.reshape(node.name, node.value, shape[1:])


def _transpose(node: _Node) -> int:
    node.require(node.options.get("perm", [1])[0] == 0)
    return node.graph.transpose(node.name, node.value, node.options["perm"])


def _cast(node: _Node) -> int:
    node.require(node.options["to"] in _FULL_PRECISION)
    return node.value


def _dropout(node: _Node) -> int:
    node.require(not (node.constant(2, 0) and node.constant(1, 0.5)) and node.options.get("is_test", 1))
    return node.value


def _dense(node: _Node) -> int:
    weights, options = node.constant(1), node.options
    node.require(weights.ndim == 2 and node.shape and not options.get("transA"))
    weights = options.get("alpha", 1.0) * (weights.T if options.get("transB") else weights)
    bias = np.zeros(weights.shape[1]) + options.get("beta", 1.0) * node.constant(2, 0).ravel()
    return node.graph.add(kinds.Dense(node.name, weights, bias), node.value)


def _arithmetic(node: _Node) -> int:
    graph, name, (left, right) = node.graph, node.name, node.operands
    if isinstance(left, int) and isinstance(right, int):
        if node.operator == "Mul":
            return _silu(node, left, right)
        node.require(node.operator != "Div")
        return graph.sum(name, [left, graph.affine(name, right, -1 if node.operator == "Sub" else 1, 0)])
    value, constant = (left, right) if isinstance(left, int) else (right, left)
    node.require(constant.dtype.kind == "f")  # whole numbers wrap round, and their division rounds
    constant = constant.astype(float)
    if constant.ndim > len(graph.shapes[value]):
        node.require(constant.ndim == len(graph.shapes[value]) + 1 and len(constant) == 1)
        constant = constant[0]
    if node.operator == "Div":
        node.require(isinstance(left, int) and constant.all())
        return graph.affine(name, value, 1 / constant, 0)
    if node.operator == "Sub":
        sign = 1 if isinstance(left, int) else -1
        return graph.affine(name, value, sign, -sign * constant)
    return graph.affine(name, value, constant, 0) if node.operator == "Mul" else graph.affine(name, value, 1, constant)


def _silu(node: _Node, value: int, gate: int) -> int:
    """The only product of two values that is known is x × sigmoid(x), which is how PyTorch exports SiLU."""
    graph = node.graph

    def untransposed(one: int) -> tuple[int, list[int]]:
        layer, source = graph.origin(one)
        return (source, layer.axes) if isinstance(layer, kinds.Transpose) else (one, [])

    inner_gate, axes = untransposed(gate)
    layer, source = graph.origin(inner_gate)
    is_sigmoid = isinstance(layer, kinds.Activation) and layer.function == "sigmoid"
    node.require(is_sigmoid and untransposed(value) == (source, axes))
    return graph.activation(node.name, value, "silu")


def _scaler(node: _Node) -> int:
    scale, offset = np.array(node.options["scale"]), np.array(node.options["offset"])
    return node.graph.affine(node.name, node.value, scale, -offset * scale)


def _batch_normalisation(node: _Node) -> int:
    node.require(not node.options.get("training_mode") and node.options.get("spatial", 1))
    per_channel = (-1, *[1] * (len(node.shape) - 1))
    gain, shift, mean, variance = (node.constant(position).reshape(per_channel) for position in range(1, 5))
    return node.graph.normalise(node.name, node.value, mean, variance + node.options.get("epsilon", 1e-5), gain, shift)


def _activation(node: _Node) -> int:
    node.require(node.options.get("approximate", b"none") == b"none")
    function, alpha = _ACTIVATIONS[node.operator]
    return node.graph.activation(node.name, node.value, function, node.options.get("alpha", alpha))


def _clip(node: _Node) -> int:
    low = node.constant(1, node.options.get("min", -math.inf)).item()
    high = node.constant(2, node.options.get("max", math.inf)).item()
    node.require(low > -1e6)  # the clip is made of shifts, which so large a one would round away
    return node.graph.clip(node.name, node.value, low, high)


def _hard_sigmoid(node: _Node) -> int:
    line = node.graph.affine(node.name, node.value, node.options.get("alpha", 0.2), node.options.get("beta", 0.5))
    return node.graph.clip(node.name, line, 0, 1)


def _sum(node: _Node) -> int:
    node.require(all(isinstance(operand, int) for operand in node.operands))
    return node.graph.sum(node.name, node.operands)


def _concatenate(node: _Node) -> int:
    node.require(all(isinstance(operand, int) for operand in node.operands))
    return node.graph.concatenate(node.name, node.operands, node.options["axis"])


def _pad(node: _Node) -> int:
    rank, mode = len(node.shape) + 1, node.options.get("mode", b"constant").decode()
    axes = node.constant(3, range(rank)).astype(int)
    amounts = np.zeros((rank, 2), dtype=int)
    amounts[axes] = node.constant(1, node.options.get("pads")).reshape(2, -1).T
    node.require(not amounts[0].any() and amounts.min() >= 0 and mode in ("constant", "edge", "reflect", "wrap"))
    layer = kinds.Pad(node.name, amounts[1:].tolist(), mode)
    padded, fill = node.graph.add(layer, node.value), node.constant(2, node.options.get("value", 0)).item()
    is_border = 1 - layer(np.ones((1, *node.shape)))[0]
    return node.graph.affine(node.name, padded, 1, fill * is_border)


def _reduce(node: _Node) -> int:
    pool = kinds.MaxPool if "Max" in node.operator else kinds.AveragePool
    if node.operator.startswith("Global"):
        return node.graph.reduce(node.name, node.value, pool, range(2, len(node.shape) + 1), keep_axes=True)
    axes = node.constant(1, node.options.get("axes")).astype(int).ravel().tolist()
    node.require(axes)
    graph = node.graph
    result = graph.reduce(node.name, node.value, pool, axes, keep_axes=bool(node.options.get("keepdims", 1)))
    count = math.prod(node.shape) / math.prod(graph.shapes[result])
    return graph.affine(node.name, result, count, 0) if node.operator == "ReduceSum" else result


def _convolution(node: _Node) -> int:
    rank = len(node.shape) - 1
    kernel = node.constant(1).transpose(*range(2, rank + 2), 1, 0)
    kernel = dilated(kernel, node.options.get("dilations", [1] * rank))
    strides, padding = _strides_and_padding(node, list(kernel.shape[:-2]))
    bias = np.zeros(kernel.shape[-1]) + node.constant(2, 0)
    layer = kinds.Convolution(node.name, kernel, bias, strides, padding, node.options.get("group", 1))
    return _channels_first(node, node.graph.add(layer, _channels_last(node)))


def _pool(node: _Node) -> int:
    node.require(max(node.options.get("dilations", [1])) == 1)
    window, value = list(node.options["kernel_shape"]), _channels_last(node)
    strides, padding = _strides_and_padding(node, window)
    overhang = _overhang(node.shape[1:], window, strides, padding) if node.options.get("ceil_mode") else None
    if node.options.get("count_include_pad") and np.any(padding):
        value, padding = node.graph.add(kinds.Pad(node.name, [*padding, [0, 0]]), value), [[0, 0]] * len(window)
    if overhang:
        padding = [[before, after + more] for (before, after), more in zip(padding, overhang, strict=True)]
    pool = kinds.MaxPool if node.operator == "MaxPool" else kinds.AveragePool
    return _channels_first(node, node.graph.pool(pool(node.name, window, strides, padding), value))


def _overhang(space: tuple[int, ...], window: list[int], strides: list[int], padding: kinds.Padding) -> list[int]:
    """In `ceil_mode` a last window may reach past the padding, if it starts before it. This is how far, by axis."""
    found = []
    for size, width, stride, (before, after) in zip(space, window, strides, padding, strict=True):
        last_start = math.ceil((before + size + after - width) / stride) * stride
        found.append(last_start + width - (before + size + after) if last_start < before + size else 0)
    return found


def _strides_and_padding(node: _Node, window: list[int]) -> tuple[list[int], kinds.Padding]:
    rank, mode = len(window), node.options.get("auto_pad", b"NOTSET")
    strides, pads = list(node.options.get("strides", [1] * rank)), node.options.get("pads", [0] * 2 * rank)
    if mode in (b"SAME_UPPER", b"SAME_LOWER"):
        padding = kinds.same_padding(node.shape[1:], window, strides)
        return strides, padding if mode == b"SAME_UPPER" else [pair[::-1] for pair in padding]
    node.require(mode == b"NOTSET" or (mode == b"VALID" and not any(pads)))
    return strides, [list(pads[axis::rank]) for axis in range(rank)]


def _channels_last(node: _Node) -> int:
    """ONNX has channels first, so a layer with a window stands between two transpositions."""
    return node.graph.transpose(node.name, node.value, [0, *range(2, len(node.shape) + 1), 1])


def _channels_first(node: _Node, value: int) -> int:
    return node.graph.transpose(node.name, value, [0, len(node.shape), *range(1, len(node.shape))])


# operator: (its reader, the attributes that the reader takes into account or that change nothing)
_OPERATORS: dict[str, tuple[Callable[[_Node], int | Array], str]] = {
    **dict.fromkeys(("Relu", "Tanh", "Sigmoid", "Softplus", "Softsign", "Selu"), (_activation, "")),
    **dict.fromkeys(("LeakyRelu", "Elu"), (_activation, "alpha")),
    **dict.fromkeys(("Add", "Sub", "Mul", "Div"), (_arithmetic, "")),
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), (_reshape, "allowzero axis axes")),
    **dict.fromkeys(("ReduceMean", "ReduceMax", "ReduceSum"), (_reduce, "axes keepdims noop_with_empty_axes")),
    **dict.fromkeys(("GlobalAveragePool", "GlobalMaxPool"), (_reduce, "")),
    "AveragePool": (_pool, f"{_WINDOW} ceil_mode count_include_pad"),
    "BatchNormalization": (_batch_normalisation, "epsilon momentum spatial training_mode"),
    "Cast": (_cast, "to saturate"),
    "Clip": (_clip, "min max"),
    "Concat": (_concatenate, "axis"),
    "Conv": (_convolution, f"{_WINDOW} group"),
    "Dropout": (_dropout, "is_test ratio seed"),
    "Gelu": (_activation, "approximate"),
    "Gemm": (_dense, "alpha beta transA transB"),
    "HardSigmoid": (_hard_sigmoid, "alpha beta"),
    "Identity": (lambda node: node.value, ""),
    "MatMul": (_dense, ""),
    "MaxPool": (_pool, f"{_WINDOW} ceil_mode storage_order"),
    "Pad": (_pad, "mode pads value"),
    "Scaler": (_scaler, "offset scale"),
    "Shape": (_on_zeros, "start end"),
    "Sum": (_sum, ""),
    "Transpose": (_transpose, "perm"),
}
