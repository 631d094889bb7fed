"""`.keras` and `.h5` files of Keras 2 and 3. Their layers and weights are read with h5py, without TensorFlow."""

import copy
import io
import json
import re
import tempfile
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from deepdecs.io.networks import keras2
from deepdecs.io.networks.exporting import FROM_KERAS
from deepdecs.io.networks.keras_config import Config, input_shape, is_model, is_operation, last_layer, layers_of
from deepdecs.io.networks.keras_layers import Weights, read_layers
from deepdecs.io.networks.network_file import LastLayer, NetworkFile, Unreadable
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.engines import KerasNetwork
from deepdecs_ros.perception.keras_models import load_keras_model, refuse_code
from deepdecs_ros.perception.network import LayerNetwork

_ENDINGS = {
    **dict.fromkeys(("softmax", "log_softmax"), LastLayer.SOFTMAX),
    **dict.fromkeys(("linear", "relu"), LastLayer.UNBOUNDED),
    "sigmoid": LastLayer.SIGMOID,
}


class KerasFile(NetworkFile):
    heavy = 100_000_000  # TensorFlow is a large thing to have on a robot
    framework_reads_all = False

    def __init__(self, content: bytes) -> None:
        self._content, self._is_h5 = content, not zipfile.is_zipfile(io.BytesIO(content))
        self._config, version = _h5_config(content) if self._is_h5 else _archive_config(content)
        self._is_keras2 = version.startswith(("1.", "2."))
        if self._is_keras2:
            self._config = keras2.upgraded(self._config)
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
