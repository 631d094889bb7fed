"""Keras files. A Keras 2 configuration is first rewritten as Keras 3 would write it, for both readers."""

import copy
import io
import json
import re
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from deepdecs.io.networks.keras_layers import (
    INFERENCE_NO_OPS,
    Config,
    Weights,
    input_shape,
    is_model,
    is_operation,
    last_layer,
    layers_of,
    read_layers,
    source_of,
)
from deepdecs.io.networks.network_file import FROM_KERAS, LastLayer, NetworkFile, Unreadable
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.engines import KERAS2_HARD_SIGMOID, KerasNetwork, load_keras_model, refuse_code
from deepdecs_ros.perception.network import LayerNetwork

_ENDINGS = {
    **dict.fromkeys(("softmax", "log_softmax"), LastLayer.SOFTMAX),
    **dict.fromkeys(("linear", "relu"), LastLayer.UNBOUNDED),
    "sigmoid": LastLayer.SIGMOID,
}


class KerasFile(NetworkFile):
    native_multiplications = 100_000_000  # TensorFlow is a large thing to have on a robot
    framework_is_authoritative = False

    def __init__(self, content: bytes) -> None:
        self._content, self._is_h5 = content, not zipfile.is_zipfile(io.BytesIO(content))
        self._config, version = _h5_config(content) if self._is_h5 else _archive_config(content)
        self._is_keras2 = version.startswith(("1.", "2."))
        if self._is_keras2:
            self._config = _upgraded(self._config)
        if not is_model(self._config):
            kind = self._config["class_name"]
            raise InputError(f"'{kind}' is a subclassed Keras model, whose code is not in the file. {FROM_KERAS}")
        try:
            refuse_code(self._config)
        except InputError as error:
            raise InputError(f"{error}. {FROM_KERAS}") from None
        self.declared_shape = input_shape(self._config)
        last = last_layer(self._config)
        activation = "softmax" if last["class_name"] == "Softmax" else last["config"].get("activation")
        self.ending = _ENDINGS.get(str(activation), LastLayer.UNKNOWN)

    def layers(self, shape: tuple[int, ...]) -> LayerNetwork:
        config = copy.deepcopy(self._config)
        if self.ending is LastLayer.SOFTMAX:
            last = last_layer(config)
            if last["class_name"] == "Softmax":
                last["class_name"] = "Activation"
                last["config"].pop("axis", None)
            last["config"]["activation"] = "linear"
        if self._is_h5:
            return read_layers(config, _H5Weights(h5py.File(io.BytesIO(self._content))["model_weights"]), shape)
        with zipfile.ZipFile(io.BytesIO(self._content)) as archive:
            weights = h5py.File(io.BytesIO(archive.read("model.weights.h5")))
        return read_layers(config, _ArchiveWeights(weights, config), shape)

    def engine(self, shape: tuple[int, ...]) -> KerasNetwork:
        try:
            return KerasNetwork(self._as_keras3_archive(), "", shape=shape)
        except InputError as error:
            raise InputError(f"{error}\n{FROM_KERAS}") from None

    def _as_keras3_archive(self) -> bytes:
        """The only kind of Keras file that a bundle carries."""
        if not (self._is_h5 or self._is_keras2):
            return self._content
        if self._is_h5:
            model = load_keras_model(_h5_with(self._content, self._config), ".h5")
        else:
            model = load_keras_model(_archive_with(self._content, self._config), ".keras")
        with tempfile.TemporaryDirectory() as folder:
            model.save(Path(folder) / "network.keras")
            return (Path(folder) / "network.keras").read_bytes()


def _h5_config(content: bytes) -> tuple[Config, str]:
    """The model's configuration, and the version of Keras that wrote it."""
    with h5py.File(io.BytesIO(content)) as file:
        if "model_config" not in file.attrs:
            raise InputError(f"it holds weights but no layers; save the whole model. {FROM_KERAS}")
        version = file.attrs.get("keras_version", "2.0")
        return json.loads(file.attrs["model_config"]), version.decode() if isinstance(version, bytes) else str(version)


def _archive_config(content: bytes) -> tuple[Config, str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "model.weights.npz" in archive.namelist():
            raise InputError("its weights are in an .npz file, which can hold code; save it with its weights in .h5")
        metadata = json.loads(archive.read("metadata.json")) if "metadata.json" in archive.namelist() else {}
        return json.loads(archive.read("config.json")), str(metadata.get("keras_version", "3.0"))


def _h5_with(content: bytes, config: Config) -> bytes:
    buffer = io.BytesIO(content)
    with h5py.File(buffer, "r+") as file:
        file.attrs["model_config"] = json.dumps(config)
    return buffer.getvalue()


def _archive_with(content: bytes, config: Config) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(config) if name == "config.json" else old.read(name))
    return buffer.getvalue()


class _H5Weights(Weights):
    """An `.h5` file has a group for each outermost layer, with a list of weights named like `dense/kernel:0`."""

    def __init__(self, group: Any, *, nested: bool = False) -> None:
        self._group, self._nested = group, nested

    def of(self, layer: Config) -> list[Array]:
        name = layer["config"]["name"]
        group = self._group if self._nested else self._group.get(name)
        if group is None:
            return []
        paths = [path.decode() if isinstance(path, bytes) else path for path in group.attrs["weight_names"]]
        own = [path for path in paths if not self._nested or name in path.split("/")[-2:-1]]
        # A nested model lists its frozen weights last, which keeps each layer's own order.
        return [np.array(group[path], dtype=float) for path in own]

    def inside(self, model: Config) -> Weights:
        return self if self._nested else _H5Weights(self._group[model["config"]["name"]], nested=True)


class _ArchiveWeights(Weights):
    """A `.keras` file keeps a layer's weights under its class, numbered in order, and not under its name."""

    def __init__(self, group: Any, model: Config) -> None:
        self._layers = group.get("layers", group.get("_layer_checkpoint_dependencies"))
        if self._layers is None:
            raise Unreadable("its weights are laid out as only Keras knows")
        seen: Counter[str] = Counter()
        self._places = {}
        for layer in layers_of(model):
            if not is_operation(layer):
                kind = re.sub(r"(?<=.)([A-Z][a-z]+)|(?<=[a-z])([A-Z])", r"_\g<0>", layer["class_name"]).lower()
                self._places[layer["config"]["name"]] = f"{kind}_{seen[kind]}" if seen[kind] else kind
                seen[kind] += 1

    def of(self, layer: Config) -> list[Array]:
        group = self._layers.get(f"{self._places[layer['config']['name']]}/vars", {})
        return [np.array(group[str(index)], dtype=float) for index in range(len(group))]

    def inside(self, model: Config) -> Weights:
        return _ArchiveWeights(self._layers[self._places[model["config"]["name"]]], model)


# Settings that Keras 3 no longer takes, with the value at which they did nothing.
_DROPPED: dict[str, Config] = {
    r"(Depthwise|Separable)Conv\dD|Conv\dDTranspose": {"groups": 1},
    r"LSTM|GRU|SimpleRNN|RNN|ConvLSTM\dD": {"time_major": False},
    "BatchNormalization": {"renorm": False, "fused": None, "virtual_batch_size": None, "adjustment": None},
    "MultiHeadAttention": {"softmax_robust_masking": False},
    "Embedding": {"sparse": False},
    "InputLayer": {"ragged": False},
}
# Settings that change no output. How weights start and are held in check may name the user's own code.
_NO_EFFECT = re.compile(r".*_(initializer|regularizer|constraint)|implementation|input_length|(query|key|value)_shape")
_ACTIVATIONS = {"hard_sigmoid": KERAS2_HARD_SIGMOID, "softmax_v2": "softmax"}
# TensorFlow's function of a tensor and a constant c: the scale and the offset that do the same.
_WITH_A_CONSTANT = {
    "math.truediv": lambda c: (1 / c, 0.0),
    "math.multiply": lambda c: (c, 0.0),
    "math.subtract": lambda c: (1.0, -c),
    "math.add": lambda c: (1.0, c),
    "__operators__.add": lambda c: (1.0, c),
}
_WITH_A_TENSOR = {
    "math.add": "Add",
    "__operators__.add": "Add",
    "math.subtract": "Subtract",
    "math.multiply": "Multiply",
}


def _upgraded(config: Any) -> Any:
    """A copy. Layers are found at any depth, so also inside wrappers such as Bidirectional."""
    if isinstance(config, list):
        return [_upgraded(item) for item in config]
    if not isinstance(config, dict):
        return config
    layer = {key: _upgraded(value) for key, value in config.items() if key != "compile_config"}
    if layer.get("class_name") == "Sequential" and isinstance(layer["config"], list):
        layer["config"] = {"name": "sequential", "layers": layer["config"]}
    if isinstance(layer.get("class_name"), str) and isinstance(layer.get("config"), dict):
        _upgrade_layer(layer)
    return layer


def _upgrade_layer(layer: Config) -> None:
    kind = layer["class_name"]
    if "inbound_nodes" in layer:
        layer["inbound_nodes"] = [_upgraded_call(layer, node) for node in layer["inbound_nodes"]]
    if str(layer.get("module")).partition(".")[0] == "tf_keras":
        layer["module"] = layer["module"].removeprefix("tf_")
    if is_model(layer):
        _upgrade_sequential(layer) if kind == "Sequential" else _upgrade_functional(layer)
    elif kind == "TFOpLambda":
        _replace_operator(layer)
    elif kind.startswith("Random") and INFERENCE_NO_OPS.fullmatch(kind):
        kept = {key: value for key, value in layer["config"].items() if key in ("name", "batch_input_shape")}
        layer |= {"class_name": "Identity", "module": "keras.layers", "config": kept}
    else:
        _upgrade_settings(kind, layer["config"])
    if not is_model(layer):
        layer.pop("build_config", None)  # the layer is built when it is called
    if "axis" in layer["config"]:  # Keras 3 reads a layer with no module in a way that loses some kinds of axis
        layer.setdefault("module", "keras.layers")


def _upgrade_settings(kind: str, settings: Config) -> None:
    idle = {key: value for kinds, keys in _DROPPED.items() if re.fullmatch(kinds, kind) for key, value in keys.items()}
    for key, value in list(settings.items()):
        if _NO_EFFECT.fullmatch(key) or (key in idle and value == idle[key]):
            del settings[key]
        elif key.endswith("activation") and isinstance(value, str):
            settings[key] = _ACTIVATIONS.get(value, value)
    if kind == "BatchNormalization" and isinstance(settings["axis"], list) and len(settings["axis"]) == 1:
        (settings["axis"],) = settings["axis"]
    if kind == "InputLayer" and "batch_input_shape" in settings:
        settings["batch_shape"] = settings.pop("batch_input_shape")


def _upgrade_sequential(model: Config) -> None:
    """The input's shape moves from the first layer to a layer of its own."""
    layers = model["config"]["layers"]
    shapes = [layer["config"].pop("batch_input_shape", None) for layer in layers]
    if shapes[0]:
        settings = {"name": f"{layers[0]['config']['name']}_input", "batch_shape": shapes[0]}
        layers.insert(0, {"module": "keras.layers", "class_name": "InputLayer", "config": settings})


def _upgrade_functional(model: Config) -> None:
    settings = model["config"]
    if "module" in model:
        model |= {"module": "keras.src.models.functional", "class_name": "Functional", "registered_name": "Functional"}
    for layer in layers_of(model):
        layer["config"].pop("batch_input_shape", None)
    for side in ("input_layers", "output_layers"):
        if isinstance(settings[side], list) and len(settings[side]) == 1:
            (settings[side],) = settings[side]
    # Keras 2 counts a nested model's own making as its first call. Keras 3 does so only for a functional one that
    # gives the outer model's output.
    inner = list(_links([layer["inbound_nodes"] for layer in layers_of(model)]))
    outer = list(_links(settings["output_layers"]))
    for nested in filter(is_model, layers_of(model)):
        inner_links, outer_links = ([link for link in side if link[0] == nested["name"]] for side in (inner, outer))
        first = min((link[1] for link in inner_links + outer_links), default=0)
        for link in inner_links:
            link[1] -= first
        for link in outer_links:
            link[1] -= first - (nested["class_name"] != "Sequential")


def _is_link(value: Any) -> bool:
    """Whether it is [layer, call, output], with which a tensor is named. Keras 2 may add the call's keywords."""
    return isinstance(value, list) and len(value) in (3, 4) and isinstance(value[0], str) and type(value[1]) is int


def _links(value: Any) -> Iterator[list[Any]]:
    if _is_link(value):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _links(item)


def _upgraded_call(layer: Config, node: Any) -> Any:
    """Keras 2 lists the first argument's tensors, each with all the other arguments as keywords."""

    def converted(value: Any) -> Any:
        if not _is_link(value):
            return [converted(item) for item in value] if isinstance(value, list) else value
        if value[0] == "_CONSTANT_VALUE":
            return value[2]
        return {
            "class_name": "__keras_tensor__",
            "config": {"shape": [], "dtype": "float32", "keras_history": value[:3]},
        }

    links = list(_links(node))
    keywords = links[0][3] if links and len(links[0]) > 3 else {}
    if keywords.get("training") is True:
        raise InputError(
            f"layer '{layer['config']['name']}' ({layer['class_name']}) is called with training=True, which keeps "
            "dropout and batch statistics on, so an input's class would be a matter of chance; save it without that"
        )
    first = converted(links[0] if len(links) == 1 else node)
    return {"args": [first], "kwargs": {key: converted(value) for key, value in keywords.items()}}


def _replace_operator(layer: Config) -> None:
    """`x / 127.5` or `x + y` in a functional model. Any other is left for Keras to refuse by name."""
    function, calls = layer["config"]["function"], layer.get("inbound_nodes", [])
    if len(calls) != 1 or not source_of(calls[0]["args"][0]):
        return
    (first,), other = calls[0]["args"], calls[0]["kwargs"].get("y")
    if isinstance(other, int | float) and other and function in _WITH_A_CONSTANT:
        scale, offset = _WITH_A_CONSTANT[function](other)
        kind, settings, argument = "Rescaling", {"scale": scale, "offset": offset}, first
    elif source_of(other) and function in _WITH_A_TENSOR:
        kind, settings, argument = _WITH_A_TENSOR[function], {}, [first, other]
    else:
        return
    layer |= {"module": "keras.layers", "class_name": kind, "config": {"name": layer["config"]["name"], **settings}}
    layer |= {"inbound_nodes": [{"args": [argument], "kwargs": {}}], "registered_name": None}
