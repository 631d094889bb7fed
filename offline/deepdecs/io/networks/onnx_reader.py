"""ONNX files: finding the scores among the outputs, and cutting the graph down to them."""

import ast
import graphlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from deepdecs.io.networks.network_file import LastLayer, NetworkFile
from deepdecs.io.networks.onnx_layers import attributes_of, name_of, read_layers
from deepdecs.limits import MAX_NETWORK_BYTES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.engines import OnnxNetwork
from deepdecs_ros.perception.network import LayerNetwork

_WITH_WEIGHTS = ("Gemm", "MatMul", "Conv", "QGemm", "QLinearMatMul", "QLinearConv", "MatMulInteger", "ConvInteger")
_ENDINGS = {
    **dict.fromkeys(("Softmax", "LogSoftmax"), LastLayer.SOFTMAX),
    **dict.fromkeys(("Gemm", "MatMul", "Conv", "BatchNormalization", "Relu"), LastLayer.UNBOUNDED),
    "Sigmoid": LastLayer.SIGMOID,
}
_LABEL_TYPES = (onnx.TensorProto.INT64, onnx.TensorProto.INT32, onnx.TensorProto.STRING, onnx.TensorProto.BOOL)


class OnnxFile(NetworkFile):
    """`classes` is how many the study has, which tells the scores from other outputs."""

    native_multiplications = 5_000_000
    framework_is_authoritative = True

    def __init__(self, content: bytes, folder: Path, classes: int | None) -> None:
        self._model = _parsed(content)
        _load_weights(self._model, folder)
        graph = self._model.graph
        _sort_nodes(graph)
        _remove_top_k(graph)
        self._producers = {output: node for node in graph.node for output in node.output}
        self._input = _only_input(graph)
        self.declared_shape = _with_channels(graph, self._input.name, _sizes(self._input)[1:])
        self._labels = next((output.name for output in graph.output if _is_label(output)), None)
        self._scores = self._find_scores(classes)
        self._refuse_training_mode()
        self.class_names = self._find_class_names()
        self.metadata_names = _names_in_metadata(self._model)
        last = self._last_step(self._scores)
        self.ending = _ENDINGS.get(last.op_type, LastLayer.UNKNOWN) if last else LastLayer.UNKNOWN

    def layers(self, shape: tuple[int, ...]) -> LayerNetwork:
        batch = _sizes(self._input)[0] or 1
        return read_layers(self._without_softmax([self._scores]), self._input, (batch, *shape))

    def engine(self, shape: tuple[int, ...]) -> OnnxNetwork:
        model = self._without_softmax([self._scores, *self._last_hidden_layer()])
        return OnnxNetwork(model.SerializeToString(), "", shape=shape)

    def own_predictions(self, inputs: Array) -> Array | None:
        if self._labels is None:
            return None
        content = _subgraph(self._model, [self._scores, self._labels]).SerializeToString()
        labels = np.ravel(OnnxNetwork(content, "", shape=inputs.shape[1:]).second_output(inputs))
        if len(labels) != len(inputs):
            return None
        numbers = {name: number for number, name in enumerate(self.class_names or [])}
        if all(str(label) in numbers for label in labels):
            return np.array([numbers[str(label)] for label in labels])
        return labels.astype(int) if labels.dtype.kind in "iub" else None

    def _find_scores(self, classes: int | None) -> str:
        graph = self._model.graph
        found = [output for output in graph.output if not _is_label(output)]
        # An output that a layer with weights goes on from is a hidden layer.
        weighted = [node for node in _needed(graph, [output.name for output in found]) if node.op_type in _WITH_WEIGHTS]
        found = [output for output in found if all(node.input[0] != output.name for node in weighted)]
        if len(found) > 1 and classes:
            widths = (None, classes, 1 if classes == 2 else None)
            found = [output for output in found if _width(output) in widths] or found
        # scikit-learn's exports wrap their probabilities in a dictionary for each input.
        names = [self._before(output.name, ("ZipMap",)) for output in found]
        if not names:
            raise InputError("it gives a class but no scores, which the verifiers need; export it with its scores")
        if len({self._before(name, (*_KEEP_VALUES, "Softmax", "LogSoftmax", "Sigmoid")) for name in names}) > 1:
            listed = ", ".join(f"'{output.name}'" for output in found)
            raise InputError(f"its outputs {listed} could each be the scores; export it with only one of them")
        return names[0]

    def _before(self, value: str, operators: tuple[str, ...]) -> str:
        """The value from which only those operators lead to this one."""
        for _ in self._producers:  # a damaged graph may run in a circle
            if value not in self._producers or self._producers[value].op_type not in operators:
                break
            value = self._producers[value].input[0]
        return value

    def _last_step(self, value: str) -> Any:
        return self._producers.get(self._before(value, _KEEP_VALUES))

    def _without_softmax(self, outputs: list[str]) -> Any:
        model = _subgraph(self._model, outputs)
        if self.ending is LastLayer.SOFTMAX:
            softmax = next(node for node in model.graph.node if node.output == self._last_step(self._scores).output)
            if attributes_of(softmax).get("axis") == 0:
                raise InputError(f"layer '{name_of(softmax)}' is a softmax over the batch, not over the classes")
            softmax.op_type = "Identity"
            del softmax.attribute[:]
        return model

    def _last_hidden_layer(self) -> list[str]:
        """The name of the last hidden layer, unless that is the input."""
        for node in _needed(self._model.graph, [self._scores]):
            if node.op_type in _WITH_WEIGHTS:
                # A quantised value is taken as it is stored, since asking for more would change how the runtime rounds.
                hidden = self._before(node.input[0], ("DequantizeLinear",))
                return [hidden] if hidden in self._producers else []
        return []

    def _refuse_training_mode(self) -> None:
        constants = {tensor.name: tensor for tensor in self._model.graph.initializer}
        constants |= {name: node.attribute[0].t for name, node in self._producers.items() if node.op_type == "Constant"}

        def is_set(name: str) -> bool:
            tensor = constants.get(self._before(name, ("Identity",)))
            return bool(tensor and tensor.data_type and onnx.numpy_helper.to_array(tensor).any())

        for node in _needed(self._model.graph, [self._scores]):
            drops = node.op_type == "Dropout" and len(node.input) == 3 and all(map(is_set, node.input[1:]))
            if drops or attributes_of(node).get("training_mode"):
                raise InputError(
                    f"layer '{name_of(node)}' is a {'dropout' if drops else 'batch normalisation'} in training mode, "
                    "so an input's class would be a matter of chance; call `model.eval()` before exporting"
                )

    def _find_class_names(self) -> list[str] | None:
        """Where scikit-learn's exports keep them: in an attribute, or in the array that the label is picked from."""
        graph = self._model.graph
        found = [
            value for node in graph.node for key, value in attributes_of(node).items() if key.startswith("classlabels")
        ]
        picking = _needed(graph, [self._labels] if self._labels else [])
        arrays = {node.input[0] for node in picking if node.op_type == "ArrayFeatureExtractor"}
        found += [onnx.numpy_helper.to_array(tensor).ravel() for tensor in graph.initializer if tensor.name in arrays]
        names: Any = next(filter(len, reversed(found)), [])
        return [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in names] or None


def weight_files(content: bytes, folder: Path) -> list[Path]:
    """The files beside an ONNX file that hold its weights, as PyTorch writes them by default."""
    places = {_place_of(tensor) for tensor in _tensors(_parsed(content).graph) if tensor.external_data}
    files = [folder / place for place in sorted(places)]
    for place, file in zip(sorted(places), files, strict=True):
        if Path(place).is_absolute() or ".." in Path(place).parts:
            raise InputError(f"its weights are said to be in {place}, which is outside its folder")
        if not file.is_file():
            raise InputError(f"its weights are in {file}, which is missing; keep the two files together")
    return files


def _parsed(content: bytes) -> Any:
    try:
        return onnx.load_model_from_string(content)
    except DecodeError:
        raise InputError("not a .keras, .h5 or ONNX network") from None


def _place_of(tensor: Any) -> str:
    return str({entry.key: entry.value for entry in tensor.external_data}.get("location", ""))


def _tensors(graph: Any) -> Iterator[Any]:
    yield from graph.initializer
    for node in graph.node:
        for attribute in node.attribute:
            yield from (attribute.t, *attribute.tensors)
            yield from _tensors(attribute.g) if attribute.HasField("g") else ()


def _load_weights(model: Any, folder: Path) -> None:
    """Embeds external weights in the model, since a bundle carries one file."""
    outside = [tensor for tensor in _tensors(model.graph) if tensor.external_data]
    if not outside:
        return
    if sum(file.stat().st_size for file in weight_files(model.SerializeToString(), folder)) > MAX_NETWORK_BYTES:
        raise InputError(f"its weights are larger than the limit of {MAX_NETWORK_BYTES >> 20} MiB")
    for tensor in outside:
        entries, file = {entry.key: entry.value for entry in tensor.external_data}, folder / _place_of(tensor)
        start = int(entries.get("offset", 0))
        length = int(entries.get("length", file.stat().st_size - start))
        if not 0 <= start <= start + length <= file.stat().st_size:
            raise InputError(f"its weights are in {file}, which is cut short")
        tensor.raw_data = np.fromfile(file, np.uint8, length, offset=start).tobytes()
        tensor.data_location = onnx.TensorProto.DEFAULT
        del tensor.external_data[:]


def _only_input(graph: Any) -> Any:
    weights = {tensor.name for tensor in graph.initializer}
    inputs = [entry for entry in graph.input if entry.name not in weights]
    if not inputs or not graph.output:
        raise InputError("not a .keras, .h5 or ONNX network")
    if len(inputs) > 1:
        raise InputError(f"it has {len(inputs)} inputs, and an observation is one array; export it with one input")
    if len(_sizes(inputs[0])) < 2:
        raise InputError("its input has no axis for the batch; export it with an example of shape (1, …)")
    return inputs[0]


def _sizes(entry: Any) -> list[int | None]:
    return [size.dim_value if size.dim_value > 0 else None for size in entry.type.tensor_type.shape.dim]


def _width(output: Any) -> int | None:
    """How many values an output has for one input, if the file says."""
    sizes = _sizes(output)
    known = [size for size in sizes[1:] if size]
    return math.prod(known) if len(known) == len(sizes) - 1 else None


def _is_label(output: Any) -> bool:
    return output.type.tensor_type.elem_type in _LABEL_TYPES


def _needed(graph: Any, outputs: list[str]) -> list[Any]:
    """The nodes that those outputs depend on, the last first."""
    wanted, nodes = set(outputs), []
    for node in reversed(graph.node):
        if wanted.intersection(node.output):
            nodes.append(node)
            wanted.update(_inputs_of(node))
    return nodes


def _subgraph(model: Any, outputs: list[str]) -> Any:
    """A copy with only those outputs, and the nodes that lead to them."""
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    declared = {output.name: output for output in model.graph.output}
    del copy.graph.output[:], copy.graph.node[:]
    copy.graph.output.extend(declared.get(name, onnx.ValueInfoProto(name=name)) for name in outputs)
    copy.graph.node.extend(reversed(_needed(model.graph, outputs)))
    return copy


_KEEP_VALUES = ("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze")
_KEEP_LAYOUT = ("Identity", "Cast", "Add", "Sub", "Mul", "Div", "Clip", "Pad", "Resize", "BatchNormalization", "Relu")
_NAMES_KEY = re.compile(r"(class(es)?|label)?_?names|classes|(class_)?labels|categories|id2label|label2id|class_to_idx")
_MAX_NAMES_LENGTH = 100_000


def _inputs_of(node: Any) -> Iterator[str]:
    """The branches of an `If` and the body of a `Loop` use values without listing them as inputs."""
    yield from filter(None, node.input)
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _inputs_of(inner)


def _sort_nodes(graph: Any) -> None:
    """Sorts the nodes topologically. ONNX Runtime accepts any order, so files come in any."""
    nodes = list(graph.node)
    producer = {output: number for number, node in enumerate(nodes) for output in node.output}
    needs = {
        number: [producer[name] for name in _inputs_of(node) if name in producer] for number, node in enumerate(nodes)
    }
    if all(earlier < number for number, needed in needs.items() for earlier in needed):
        return
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError:
        raise InputError("its layers run in a circle") from None
    copies = [onnx.NodeProto.FromString(nodes[number].SerializeToString()) for number in order]
    del graph.node[:]
    graph.node.extend(copies)


def _remove_top_k(graph: Any) -> None:
    """Replaces a top-k head by its input, since sorted scores no longer identify their classes."""
    producers = {output: node for node in graph.node for output in node.output}
    ranked = {node.input[0] for node in graph.node if node.op_type == "ArgMax"}
    outputs: dict[str, Any] = {}
    for output in graph.output:
        node = producers.get(output.name)
        while node and node.op_type in (*_KEEP_VALUES, "Cast", "Softmax"):
            node = producers.get(node.input[0])
        if node and (node.op_type == "TopK" or (node.op_type == "ReduceMax" and node.input[0] in ranked)):
            if attributes_of(node).get("largest") == 0:
                raise InputError(f"layer '{name_of(node)}' sorts the least scores first; export it without that layer")
            outputs.setdefault(node.input[0], onnx.ValueInfoProto(name=node.input[0]))
        else:
            outputs[output.name] = onnx.ValueInfoProto.FromString(output.SerializeToString())
    del graph.output[:]
    graph.output.extend(outputs.values())


def _with_channels(graph: Any, entry: str, shape: list[int | None]) -> tuple[int | None, ...]:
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


def _names_in_metadata(model: Any) -> list[str] | None:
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
