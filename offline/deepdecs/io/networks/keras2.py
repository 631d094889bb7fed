"""Rewriting a Keras 2 model's configuration as Keras 3 would write it, to compute what Keras 2 did.

Both our own reader and Keras 3 are then given the result.
"""

import re
from collections.abc import Iterator
from typing import Any

from deepdecs.io.networks.keras_config import IDLE_LAYERS, Config, is_model, layers_of, source_of
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.keras_models import KERAS2_HARD_SIGMOID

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


def upgraded(config: Any) -> Any:
    """A copy. Layers are found at any depth, so also inside wrappers such as Bidirectional."""
    if isinstance(config, list):
        return [upgraded(item) for item in config]
    if not isinstance(config, dict):
        return config
    layer = {key: upgraded(value) for key, value in config.items() if key != "compile_config"}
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
    elif kind.startswith("Random") and IDLE_LAYERS.fullmatch(kind):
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
