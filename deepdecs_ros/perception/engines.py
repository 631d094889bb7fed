"""Networks that their own framework runs: ONNX Runtime or Keras. No code from a model file is ever run."""

import functools
import io
import json
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require
from deepdecs_ros.perception.layers import LOGITS, to_logits
from deepdecs_ros.perception.network import LayerNetwork, MergedNetwork, Network
from deepdecs_ros.perception.primitive_network import Format3Network, PrimitiveNetwork

#: Keras 3 gave `hard_sigmoid` another slope. An upgraded Keras 2 file names this function instead.
KERAS2_HARD_SIGMOID = {"module": "builtins", "class_name": "function", "config": "deepdecs>keras2_hard_sigmoid"}
_LAYERS_THAT_RUN_CODE = ("Lambda", "TFSMLayer", "TorchModuleWrapper", "JaxLayer", "FlaxLayer", "__lambda__")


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


def load_keras_model(content: bytes, suffix: str) -> Any:
    """Keras's own reading of a file whose configuration has passed `refuse_code`."""
    keras = _keras()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"network{suffix}"
        path.write_bytes(content)
        try:
            return keras.saving.load_model(path, compile=False, safe_mode=True)
        except Exception as error:  # Keras raises whatever the failing layer does
            lines = str(error).strip().splitlines() or [type(error).__name__]
            cause = next((line for line in reversed(lines) if line.startswith("Exception encountered")), lines[0])
            raise InputError(f"Keras cannot load the network: {cause[:300]}") from None


@functools.cache
def _keras() -> Any:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    keras = require("keras")

    @keras.saving.register_keras_serializable("deepdecs")
    def keras2_hard_sigmoid(x: Any) -> Any:
        return keras.ops.clip(0.2 * x + 0.5, 0.0, 1.0)

    keras2_hard_sigmoid.__module__ = "builtins"  # so that a saved model names no module, which `refuse_code` forbids
    return keras


def scores_and_hidden(model: Any) -> Callable[[Any], tuple[Any, Any]]:
    """A compiled function from a batch to the model's scores, without a last softmax, and its last hidden layer."""
    keras, last = _keras(), model.layers[-1]
    if isinstance(last, keras.layers.Softmax):
        model = keras.Model(model.inputs[0], last.input)
    elif getattr(last, "activation", None) is keras.activations.softmax:
        last.activation = keras.activations.linear
    # Keras offers no way to a tensor inside a nested model, so the last layer with weights notes what it is given.
    given: list[Any] = []
    for head in [layer for layer in _leaves(model) if hasattr(layer, "kernel")][-1:]:

        def noting(inputs: Any, training: Any = None, call: Any = head.call) -> Any:
            given.append(inputs)
            return call(inputs)

        head.call = noting

    def run(batch: Any) -> tuple[Any, Any]:
        given[:] = [batch]
        scores = model(batch, training=False)
        return keras.tree.flatten(scores)[0], given[-1]

    return require("tensorflow").function(run, autograph=False)


def _leaves(model: Any) -> Iterator[Any]:
    for layer in model.layers:
        yield from _leaves(layer) if hasattr(layer, "layers") else [layer]


class EngineNetwork(Network):
    """A model file, with the reason why NumPy does not run it.

    `form` is that of the file's scores. `shape` is that of one input, where the file leaves it open.
    """

    engine: ClassVar[str]
    rounding = 1e-4  # frameworks compute in float32
    input_type: "np.dtype[Any]"  # NumPy 1.21 cannot subscript it

    def __init__(self, content: bytes, reason: str, form: str = LOGITS, shape: Sequence[int] | None = None) -> None:
        self.content, self.reason, self.form = content, reason, form
        #: Set by the toolkit where it can read the layers all the same. The robot needs only the bounds that they give.
        self.read_layers: Callable[[], LayerNetwork] | None = None
        declared = self._load()
        self.input_shape = tuple(shape or declared)
        self._width = self.scores(np.zeros((1, *self.input_shape))).shape[1]

    @property
    def outputs(self) -> int:  # type: ignore[override]
        return to_logits(np.zeros((1, self._width)), self.form).shape[1]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.content, self.reason, self.form, self.input_shape)

    def _load(self) -> Sequence[int]:
        """Open `content`, set `input_type`, and give the shape of one input."""
        raise NotImplementedError

    def _run(self, one: Array, *, hidden: bool) -> Array:
        """The scores, or the last hidden layer, for one input with no batch axis."""
        raise NotImplementedError

    def __call__(self, inputs: Array) -> Array:
        return to_logits(self.scores(inputs), self.form)

    def scores(self, inputs: Array) -> Array:
        """(n, width), in the file's own form."""
        rows = self._each(inputs, hidden=False)
        if rows[0].squeeze().ndim > 1:
            raise InputError(f"the network's output has shape {rows[0].shape}, not one score per class")
        return np.array(rows, dtype=float).reshape(len(rows), -1)

    def hidden(self, inputs: Array) -> Array:
        return self.second_output(inputs).astype(float)

    def second_output(self, inputs: Array) -> Array:
        """(n, width), in its own type. In a bundle, that output is the last hidden layer."""
        return np.array(self._each(inputs, hidden=True)).reshape(len(inputs), -1)

    def nearest_inputs(self, inputs: Array) -> Array:
        if self.input_type.kind not in "iu":
            return inputs
        limits = np.iinfo(self.input_type)
        return np.clip(np.rint(inputs), limits.min, limits.max)

    def _each(self, inputs: Array, *, hidden: bool) -> list[Array]:
        if self.input_type.kind in "iu":
            whole = self.nearest_inputs(inputs)
            if np.abs(whole - inputs).max() > 1e-3:
                raise InputError(
                    f"the network takes whole numbers ({self.input_type}), and got {inputs.min():g} to "
                    f"{inputs.max():g}; if it scales them itself, leave out network.scale and network.offset"
                )
            inputs = whole
        # One at a time, as on the robot: in float32 the batch size can change the last digits.
        try:
            return [self._run(one.astype(self.input_type), hidden=hidden) for one in inputs]
        except InputError:
            raise
        except Exception as error:  # the frameworks' errors share no base class
            raise InputError(f"the {self.engine} engine cannot run the network: {error}") from None

    def layers_for(self, purpose: str) -> LayerNetwork:
        try:
            if self.read_layers is None:
                raise InputError(self.reason)
            return self.read_layers()
        except InputError as cause:
            raise InputError(f"{purpose} has no known bound for this network: {cause}") from None

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        description = {"engine": self.engine, "reason": self.reason, "form": self.form, "shape": self.input_shape}
        return description, {f"network.{self.engine}": self.content}


class OnnxNetwork(EngineNetwork):
    """The file's first output is the scores. Its second, if it has one, is the last hidden layer."""

    engine = "onnx"

    def _load(self) -> Sequence[int]:
        runtime = require("onnxruntime")
        options = runtime.SessionOptions()
        options.log_severity_level = 4  # errors arrive as exceptions
        # Threads that spin between frames would take a core from the other nodes.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        try:
            self._session = runtime.InferenceSession(self.content, options, providers=["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise InputError(f"ONNX Runtime cannot load the network: {error}") from None
        entry = self._session.get_inputs()[0]
        self._input, self._outputs = entry.name, [output.name for output in self._session.get_outputs()]
        element = entry.type.removeprefix("tensor(").removesuffix(")")
        if not element.startswith(("float", "double", "int", "uint")) or element.startswith("float8"):
            raise InputError(f"the network's input is a {entry.type}, and only numbers can be given to it")
        self.input_type = np.dtype("float32" if element == "float" else element)
        self._batch = max(entry.shape[0], 1) if isinstance(entry.shape[0], int) else 1
        return entry.shape[1:]

    def _run(self, one: Array, *, hidden: bool) -> Array:
        if hidden and len(self._outputs) == 1:
            return one
        # A batch of a fixed size is filled with copies.
        batch = one[None] if self._batch == 1 else np.repeat(one[None], self._batch, axis=0)
        (output,) = self._session.run([self._outputs[1 if hidden else 0]], {self._input: batch})
        return output[0] if output.shape[:1] == (self._batch,) else output


class KerasNetwork(EngineNetwork):
    engine = "keras"

    def _load(self) -> Sequence[int]:
        with zipfile.ZipFile(io.BytesIO(self.content)) as archive:
            refuse_code(json.loads(archive.read("config.json")))
            if "model.weights.npz" in archive.namelist():
                raise InputError("the network's weights are in an .npz file, which can hold code; save it as .keras")
        model = load_keras_model(self.content, ".keras")
        if len(model.inputs) != 1 or len(model.outputs) != 1:
            raise InputError("the network must have one input and one output")
        self._function = scores_and_hidden(model)
        whole_numbers = "int" in str(model.inputs[0].dtype)
        self.input_type = np.dtype(model.inputs[0].dtype if whole_numbers else np.float32)
        return model.inputs[0].shape[1:]

    def _run(self, one: Array, *, hidden: bool) -> Array:
        return self._function(one[None])[1 if hidden else 0].numpy()[0]


def unpack_network(description: Mapping[str, Any], files: Mapping[str, bytes]) -> Network:
    """The inverse of `Network.pack`."""
    engine = description["engine"]
    if engine == "numpy":
        return LayerNetwork.unpack(description, files)
    if engine == "merged":
        return MergedNetwork(unpack_network(description["inner"], files), description["classes"])
    if weighing := {one.ENGINE: one for one in (PrimitiveNetwork, Format3Network)}.get(engine):
        rows = unpack_network(description["rows"], files)
        return weighing(rows, description["harms"], description["classes"], description["prices"])
    kind = {"onnx": OnnxNetwork, "keras": KerasNetwork}[engine]
    form, shape = description.get("form", LOGITS), description.get("shape")
    return kind(files[f"network.{engine}"], description["reason"], form, shape)
