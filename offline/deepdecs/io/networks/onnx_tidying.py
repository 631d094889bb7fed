"""What exporters and editors leave in an ONNX file, put into the plain form that the reader expects."""

import ast
import graphlib
import re
from collections.abc import Iterator
from typing import Any

import onnx

from deepdecs.io.networks.onnx_layers import attributes_of, name_of
from deepdecs_ros.errors import InputError

KEEP_VALUES = ("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze")
_KEEP_LAYOUT = ("Identity", "Cast", "Add", "Sub", "Mul", "Div", "Clip", "Pad", "Resize", "BatchNormalization", "Relu")
_NAMES_KEY = re.compile(r"(class(es)?|label)?_?names|classes|(class_)?labels|categories|id2label|label2id|class_to_idx")
_MAX_NAMES_LENGTH = 100_000


def inputs_of(node: Any) -> Iterator[str]:
    """The branches of an `If` and the body of a `Loop` use values without listing them as inputs."""
    yield from filter(None, node.input)
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from inputs_of(inner)


def sort_nodes(graph: Any) -> None:
    """Each after those that it takes from. ONNX Runtime takes them in any order, so files come in any."""
    nodes = list(graph.node)
    maker = {output: number for number, node in enumerate(nodes) for output in node.output}
    needs = {number: [maker[name] for name in inputs_of(node) if name in maker] for number, node in enumerate(nodes)}
    if all(earlier < number for number, needed in needs.items() for earlier in needed):
        return
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError:
        raise InputError("its layers run in a circle") from None
    copies = [onnx.NodeProto.FromString(nodes[number].SerializeToString()) for number in order]
    del graph.node[:]
    graph.node.extend(copies)


def cut_off_ranking(graph: Any) -> None:
    """A head that gives the best scores first, or the best alone, loses which is whose. Its input takes its place."""
    makers = {output: node for node in graph.node for output in node.output}
    ranked = {node.input[0] for node in graph.node if node.op_type == "ArgMax"}
    outputs: dict[str, Any] = {}
    for output in graph.output:
        node = makers.get(output.name)
        while node and node.op_type in (*KEEP_VALUES, "Cast", "Softmax"):
            node = makers.get(node.input[0])
        if node and (node.op_type == "TopK" or (node.op_type == "ReduceMax" and node.input[0] in ranked)):
            if attributes_of(node).get("largest") == 0:
                raise InputError(f"layer '{name_of(node)}' sorts the least scores first; export it without that layer")
            outputs.setdefault(node.input[0], onnx.ValueInfoProto(name=node.input[0]))
        else:
            outputs[output.name] = onnx.ValueInfoProto.FromString(output.SerializeToString())
    del graph.output[:]
    graph.output.extend(outputs.values())


def with_channels(graph: Any, entry: str, shape: list[int | None]) -> tuple[int | None, ...]:
    """An input's shape, with the number of channels that the first convolution takes if the file leaves it open."""
    weights = {tensor.name: tensor.dims for tensor in graph.initializer}
    channel_axis = {entry: 0}  # of the input, for each value whose second axis it has become
    for node in graph.node:
        if not node.input or node.input[0] not in channel_axis:
            continue
        axis, attributes = channel_axis[node.input[0]], attributes_of(node)
        if node.op_type == "Conv" and node.input[1] in weights and 0 <= axis < len(shape):
            shape[axis] = shape[axis] or weights[node.input[1]][1] * attributes.get("group", 1)
        elif node.op_type == "Transpose" and axis == 0 and len(attributes.get("perm", ())) > 1:
            channel_axis[node.output[0]] = attributes["perm"][1] - 1
        elif node.op_type in _KEEP_LAYOUT:
            channel_axis[node.output[0]] = axis
    return tuple(shape)


def names_in_metadata(model: Any) -> list[str] | None:
    """The classes in the order of the outputs, as Ultralytics and others note them: a list, or a dictionary."""
    for entry in model.metadata_props:
        if _NAMES_KEY.fullmatch(entry.key.lower()) and len(entry.value) < _MAX_NAMES_LENGTH:
            try:
                names = ast.literal_eval(entry.value.strip())
            except (ValueError, SyntaxError):
                names = re.split(r"\s*[,;\n]\s*", entry.value.strip(" []\n"))
            if isinstance(names, dict):
                names = _by_number(names) or _by_number({number: name for name, number in names.items()})
            if isinstance(names, list | tuple) and len(names) > 1:
                return [str(name) for name in names]
    return None


def _by_number(names: dict[Any, Any]) -> list[Any] | None:
    by_text = {str(number): name for number, name in names.items()}
    numbers = [str(number) for number in range(len(names))]
    return [by_text[number] for number in numbers] if set(by_text) == set(numbers) else None
