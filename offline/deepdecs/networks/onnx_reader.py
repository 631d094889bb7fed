"""ONNX files. A plain chain becomes NumPy layers, which are checked against ONNX Runtime."""

from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from deepdecs.networks.stack import NotAChain, Stack, dilated
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.engines import OnnxNetwork
from deepdecs_ros.perception.network import LayerNetwork, Network

# operator: (activation, default alpha)
_ACTIVATIONS = {
    **{name: (name.lower(), 0.0) for name in ("Relu", "Tanh", "Sigmoid", "Softplus", "Softsign", "Selu", "Gelu")},
    "LeakyRelu": ("leaky_relu", 0.01),
    "Elu": ("elu", 1.0),
}


def read_onnx(content: bytes, *, native: bool) -> Network:
    try:
        model = onnx.load_model_from_string(content)
    except DecodeError:
        raise InputError("not a .keras, .h5 or ONNX network") from None
    graph = model.graph
    constants = {tensor.name: tensor for tensor in graph.initializer}
    constants |= {
        n.output[0]: n.attribute[0].t for n in graph.node if n.op_type == "Constant" and n.attribute[0].name == "value"
    }
    inputs = [entry for entry in graph.input if entry.name not in constants]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise InputError("the network must be a .keras, .h5 or ONNX one with one input and one output")
    if any(tensor.external_data for tensor in constants.values()):
        raise InputError("its weights are in another file; save the network as one file")
    stack = Stack([size.dim_value or None for size in inputs[0].type.tensor_type.shape.dim[1:]])
    _drop_final_softmax(graph)
    content = model.SerializeToString()
    try:
        if native:
            raise NotAChain("the study asks for its own framework")
        network = _chain(stack, graph, inputs[0].name, constants)
        _compare(network, OnnxNetwork(content, ""))
    except NotAChain as reason:
        return OnnxNetwork(content, str(reason))
    return network


def _drop_final_softmax(graph: Any) -> None:
    wanted = graph.output[0].name
    for node in reversed(graph.node):
        if wanted in node.output and node.op_type in ("Identity", "Softmax", "LogSoftmax"):
            node.op_type, wanted = "Identity", node.input[0]
            del node.attribute[:]


def _chain(stack: Stack, graph: Any, current: str, constants: dict[str, Any]) -> LayerNetwork:
    for node in graph.node:
        if node.output[0] in constants:
            continue
        name = node.name or node.output[0]
        flowing = [source for source in node.input if source and source not in constants]
        if flowing != [current] or node.domain or (node.input[0] != current and node.op_type not in ("Add", "Mul")):
            raise NotAChain(f"layer '{name}' ({node.op_type}) is not in one chain of layers")
        arrays = [
            onnx.numpy_helper.to_array(constants[source]).astype(float) for source in node.input if source in constants
        ]
        _add_node(
            stack, node.op_type, name, arrays, {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
        )
        current = node.output[0]
    return stack.finish()


def _add_node(stack: Stack, operator: str, name: str, arrays: list[Array], options: dict[str, Any]) -> None:
    if operator in ("Gemm", "MatMul") and arrays[0].ndim == 2 and not options.get("transA"):
        weights = options.get("alpha", 1.0) * (arrays[0].T if options.get("transB") else arrays[0])
        stack.add(
            kinds.Dense(
                name, weights, np.zeros(weights.shape[1]) + options.get("beta", 1.0) * np.ravel(sum(arrays[1:]))
            )
        )
    elif operator in ("Add", "Sub", "Mul", "Div"):
        value = arrays[0][0] if arrays[0].ndim > len(stack.shape) else arrays[0]
        stack.affine(name, *{"Add": (1, value), "Sub": (1, -value), "Mul": (value, 0)}.get(operator) or (1 / value, 0))
    elif operator == "BatchNormalization":
        gain, shift, mean, variance = (array.reshape(-1, *[1] * (len(stack.shape) - 1)) for array in arrays)
        stack.normalise(name, gain, shift, mean, variance + options.get("epsilon", 1e-5))
    elif operator in ("Conv", "MaxPool", "AveragePool", "GlobalMaxPool", "GlobalAveragePool"):
        _add_spatial(stack, operator, name, arrays, options)
    elif operator in _ACTIVATIONS and options.get("approximate", b"none") == b"none":
        stack.add(kinds.Activation(name, _ACTIVATIONS[operator][0], options.get("alpha", _ACTIVATIONS[operator][1])))
    elif operator == "Clip" and len(arrays) == 2 and arrays[0] == 0:
        stack.add(kinds.Activation(name, "capped_relu", float(arrays[1])))
    elif operator == "Flatten" and options.get("axis", 1) == 1:
        stack.add(kinds.Reshape(name, [-1]))
    elif operator == "Reshape" and arrays[0][0] in (-1, 0, 1):
        stack.add(kinds.Reshape(name, [int(size) or stack.shape[axis] for axis, size in enumerate(arrays[0][1:])]))
    elif operator == "Transpose" and options.get("perm", [1])[0] == 0:
        stack.add(kinds.Transpose(name, options["perm"]))
    elif operator not in ("Identity", "Dropout"):
        raise NotAChain(f"layer '{name}' ({operator}) is not a known one")


def _add_spatial(stack: Stack, operator: str, name: str, arrays: list[Array], options: dict[str, Any]) -> None:
    """ONNX has channels first, so the layer stands between two transpositions."""
    space = stack.shape[1:]
    rank, mode = len(space), options.get("auto_pad", b"NOTSET")
    strides, rates, pads = (
        options.get(key, [n] * rank * times)
        for key, n, times in (("strides", 1, 1), ("dilations", 1, 1), ("pads", 0, 2))
    )
    unusual = options.get("ceil_mode") or (options.get("count_include_pad") and (any(pads) or mode == b"SAME_UPPER"))
    if unusual or options.get("group", 1) != 1 or mode == b"SAME_LOWER" or (operator != "Conv" and max(rates) > 1):
        raise NotAChain(f"layer '{name}' ({operator}) has settings that are not known")
    kernel = dilated(arrays[0].transpose(*range(2, rank + 2), 1, 0), rates) if arrays else None
    window = list(options.get("kernel_shape", space) if kernel is None else kernel.shape[:-2])
    padding = (
        kinds.same_padding(space, window, strides) if mode == b"SAME_UPPER" else [pads[i::rank] for i in range(rank)]
    )
    stack.add(kinds.Transpose(name, [0, *range(2, rank + 2), 1]))
    if kernel is None:
        stack.add((kinds.MaxPool if "Max" in operator else kinds.AveragePool)(name, window, strides, padding))
    else:
        stack.add(kinds.Convolution(name, kernel, np.zeros(kernel.shape[-1]) + sum(arrays[1:]), strides, padding))
    stack.add(kinds.Transpose(name, [0, rank + 1, *range(1, rank + 1)]))


def _compare(ours: LayerNetwork, reference: Network) -> None:
    inputs = np.random.default_rng(0).uniform(-1, 1, (4, *ours.input_shape))
    found, expected = ours(inputs), reference(inputs)
    if (ours.outputs, reference.outputs) == (2, 1):
        found = 0.5 * (1 + np.tanh(found[:, 1:] / 2))
    if found.shape != expected.shape or np.abs(found - expected).max() > 1e-4 * (1 + np.abs(expected).max()):
        raise NotAChain("its layers do not give ONNX Runtime's output in NumPy")
