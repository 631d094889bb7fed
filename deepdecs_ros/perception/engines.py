"""Networks that are no plain chain of known layers, run by ONNX Runtime or by Keras."""

import io
import json
import os
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require
from deepdecs_ros.perception.network import LayerNetwork, Network

_LAYERS_THAT_RUN_CODE = {"Lambda", "TFSMLayer", "TorchModuleWrapper", "JaxLayer", "FlaxLayer", "__lambda__"}


class EngineNetwork(Network):
    """The model file as it came, with the reason why NumPy does not run it."""

    engine: ClassVar[str]

    def __init__(self, content: bytes, reason: str) -> None:
        self.content, self.reason = content, reason
        self._load()
        probe = self(np.zeros((1, *self.input_shape)))
        if probe.ndim != 2:
            raise InputError(f"the network's output has shape {probe.shape[1:]}, not one score per class")
        self.outputs = probe.shape[1]

    def __reduce__(self) -> tuple[type, tuple[bytes, str]]:
        return type(self), (self.content, self.reason)

    def _load(self) -> None:
        raise NotImplementedError

    def layers_for(self, purpose: str) -> LayerNetwork:
        raise InputError(f"{purpose} has no known bound for this network: {self.reason}")

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        return {"engine": self.engine, "reason": self.reason}, {f"network.{self.engine}": self.content}


class OnnxNetwork(EngineNetwork):
    engine = "onnx"

    def _load(self) -> None:
        runtime = require("onnxruntime")
        try:
            self._session = runtime.InferenceSession(self.content, providers=["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise InputError(f"ONNX Runtime cannot load the network: {error}") from None
        self._input = self._session.get_inputs()[0]
        self._type = np.float64 if self._input.type == "tensor(double)" else np.float32
        self.input_shape = tuple(self._input.shape[1:])

    def __call__(self, inputs: Array) -> Array:
        # One at a time, as on the robot: in float32 the batch size can change the last digits.
        rows = [self._session.run(None, {self._input.name: row[None].astype(self._type)})[0] for row in inputs]
        return np.concatenate(rows).astype(np.float64)


class KerasNetwork(EngineNetwork):
    engine = "keras"

    def _load(self) -> None:
        with zipfile.ZipFile(io.BytesIO(self.content)) as archive:
            refuse_code(json.loads(archive.read("config.json")))
            if "model.weights.npz" in archive.namelist():
                raise InputError("the network's weights are in an .npz file, which can hold code; save it as .keras")
        model = load_keras_model(self.content, ".keras")
        if len(model.inputs) != 1 or len(model.outputs) != 1 or None in model.inputs[0].shape[1:]:
            raise InputError("the network must have one input of a fixed shape and one output")
        keras = require("keras")
        last = model.layers[-1]
        if isinstance(last, keras.layers.Softmax):
            model = keras.Model(model.inputs[0], last.input)
        elif getattr(last, "activation", None) is keras.activations.softmax:
            last.activation = keras.activations.linear
        self._run = require("tensorflow").function(lambda x: model(x, training=False))
        self.input_shape = tuple(model.inputs[0].shape[1:])

    def __call__(self, inputs: Array) -> Array:
        return np.concatenate([self._run(row[None].astype(np.float32)).numpy() for row in inputs]).astype(np.float64)


def load_keras_model(content: bytes, suffix: str) -> Any:
    """Keras's own reading of a file whose configuration has passed `refuse_code`."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    keras = require("keras")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"network{suffix}"
        path.write_bytes(content)
        try:
            return keras.saving.load_model(path, compile=False, safe_mode=True)
        except Exception as error:  # Keras raises whatever the failing layer does
            raise InputError(f"Keras cannot load the network: {str(error).splitlines()[0]}") from None


def refuse_code(config: Any) -> None:
    """Raise if a Keras configuration holds code, or names a module that is not Keras's own."""
    if isinstance(config, dict):
        kind, module = config.get("class_name"), config.get("module") or "keras"
        # Keras 3 writes its own activation functions with the module "builtins".
        foreign = str(module).partition(".")[0] != "keras" and (module, kind) != ("builtins", "function")
        if kind in _LAYERS_THAT_RUN_CODE or foreign:
            inner = config.get("config")
            name = inner.get("name", kind) if isinstance(inner, dict) else inner
            raise InputError(f"layer '{name}' ({kind}) would run code from outside Keras, which is never done")
        config = [value for key, value in config.items() if key != "compile_config"]
    if isinstance(config, list):
        for value in config:
            refuse_code(value)


def unpack_network(description: Mapping[str, Any], files: Mapping[str, bytes]) -> Network:
    """The inverse of `Network.pack`."""
    engine = description["engine"]
    if engine == "numpy":
        return LayerNetwork.unpack(description, files)
    kind = {"onnx": OnnxNetwork, "keras": KerasNetwork}[engine]
    return kind(files[f"network.{engine}"], description["reason"])
