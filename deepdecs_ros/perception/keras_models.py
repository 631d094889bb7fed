"""Opening a Keras model without running code from its file. Keras is imported only when that is asked for."""

import functools
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require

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
