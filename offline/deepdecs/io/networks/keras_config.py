"""Finding one's way in the JSON with which Keras describes a model.

A layer is `{"class_name": ..., "config": {its settings}}`, and a model is a layer whose settings hold more layers. In a
functional model each layer also has `inbound_nodes`, the arguments of each call of it.
"""

import re
from typing import Any

from deepdecs_ros.errors import InputError

Config = dict[str, Any]
#: Layers that do nothing outside training, whatever their settings.
IDLE_LAYERS = re.compile(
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
    """Looks into nested models."""
    last = layers_of(model)[-1] if model["class_name"] == "Sequential" else only_end(model, "output")
    return last_layer(last) if is_model(last) else last


def input_shape(model: Config) -> tuple[int | None, ...]:
    """That of one input."""
    first = layers_of(model)[0] if model["class_name"] == "Sequential" else only_end(model, "input")
    settings = first["config"]
    shape = settings.get("batch_shape") or model["config"].get("build_input_shape")
    if shape:
        return tuple(shape[1:])
    if is_model(first):
        return input_shape(first)
    raise InputError("the network was saved before it had an input shape; start it with `keras.Input`")
