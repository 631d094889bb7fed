"""`.keras` and Keras 2 `.h5` files, read with h5py so that no TensorFlow is needed."""

import io
import json
import re
import tempfile
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from deepdecs.networks.stack import NotAChain, Stack, dilated
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.engines import KerasNetwork
from deepdecs_ros.perception.keras_models import load_keras_model, refuse_code
from deepdecs_ros.perception.network import Network

_IDLE = re.compile(r"InputLayer|Identity|\w*Dropout(\dD)?|GaussianNoise|ActivityRegularization")
_POOL = re.compile(r"(Global)?(Max|Average)Pooling\dD")
_ACTIVATIONS = {
    "swish": ("silu", 0.0),
    "relu6": ("capped_relu", 6.0),
    "elu": ("elu", 1.0),
    "leaky_relu": ("leaky_relu", 0.2),
}
_Config = dict[str, Any]


def read_keras(content: bytes, *, native: bool) -> Network:
    legacy = not zipfile.is_zipfile(io.BytesIO(content))
    config, weights = _open_legacy(content) if legacy else _open_archive(content)
    refuse_code(config)
    try:
        if native:
            raise NotAChain("the study asks for its own framework")
        return _chain(config, weights)
    except NotAChain as reason:
        if not legacy:
            return KerasNetwork(content, str(reason))
        with tempfile.TemporaryDirectory() as folder:
            load_keras_model(content, ".h5").save(Path(folder) / "network.keras")
            return KerasNetwork((Path(folder) / "network.keras").read_bytes(), str(reason))


def _open_legacy(content: bytes) -> tuple[_Config, Callable[[_Config], list[Array]]]:
    file = h5py.File(io.BytesIO(content))
    if "model_config" not in file.attrs:
        raise InputError("it holds weights but no layers; save the whole model")

    def weights(layer: _Config) -> list[Array]:
        group = file["model_weights"].get(layer["config"]["name"])
        return [] if group is None else [np.array(group[name], dtype=float) for name in group.attrs["weight_names"]]

    return json.loads(file.attrs["model_config"]), weights


def _open_archive(content: bytes) -> tuple[_Config, Callable[[_Config], list[Array]]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        config, file = json.loads(archive.read("config.json")), h5py.File(io.BytesIO(archive.read("model.weights.h5")))
    seen: Counter[str] = Counter()

    def weights(layer: _Config) -> list[Array]:
        """Keras files them under the layer's class, numbered in order, and not under its name."""
        kind = re.sub(r"(?<=.)([A-Z][a-z]+)|(?<=[a-z])([A-Z])", r"_\g<0>", layer["class_name"]).lower()
        name = f"{kind}_{seen[kind]}" if seen[kind] else kind
        seen[kind] += 1
        if "layers" not in file:
            raise NotAChain("its weights are laid out as only Keras knows")
        group = file["layers"].get(f"{name}/vars", {})
        return [np.array(group[str(index)], dtype=float) for index in range(len(group))]

    return config, weights


def _chain(model: _Config, weights: Callable[[_Config], list[Array]]) -> Network:
    settings = model["config"]
    layers = settings if isinstance(settings, list) else settings["layers"]
    first = layers[0]["config"]
    shape = first.get("batch_shape") or first.get("batch_input_shape") or settings["build_input_shape"]
    if model["class_name"] != "Sequential":
        names = [layer["config"]["name"] for layer in layers]
        for layer, before in zip([*layers[1:], None], names, strict=True):
            links = json.dumps(layer["inbound_nodes"] if layer else settings["output_layers"])
            if [name for name in re.findall(r'\["([^"]+)", \d', links) if name in names] != [before]:
                raise NotAChain(f"layer '{layer['config']['name'] if layer else before}' is not in one chain of layers")
    stack = Stack(shape[1:])
    for layer in layers:
        _add_layer(stack, layer["class_name"], layer["config"], weights(layer))
    return stack.finish()


def _add_layer(stack: Stack, kind: str, config: _Config, weights: list[Array]) -> None:
    name, rank = config["name"], len(stack.shape)
    plain = (
        config.get("data_format") != "channels_first" and config.get("groups", 1) == 1 and not config.get("lora_rank")
    )
    on_last_axis = np.ravel(config.get("axis", -1)).tolist() in ([-1], [rank])
    if _IDLE.fullmatch(kind):
        return
    if (
        not (plain and on_last_axis)
        or "Quantized" in json.dumps(config.get("dtype"))
        or config.get("padding") == "causal"
    ):
        raise NotAChain(f"layer '{name}' ({kind}) has settings that are not known")
    if kind in ("Dense", "Conv1D", "Conv2D", "Conv3D"):
        kernel, bias = weights[0], weights[1] if config["use_bias"] else np.zeros(weights[0].shape[-1])
        if kind == "Dense":
            stack.add(kinds.Dense(name, kernel, bias))
        else:
            kernel, strides = dilated(kernel, config["dilation_rate"]), list(config["strides"])
            stack.add(
                kinds.Convolution(name, kernel, bias, strides, _padding(stack, config, kernel.shape[:-2], strides))
            )
    elif pool := _POOL.fullmatch(kind):
        window = list(stack.shape[:-1] if pool[1] else config["pool_size"])
        strides = list(config.get("strides") or window)
        make = kinds.MaxPool if pool[2] == "Max" else kinds.AveragePool
        stack.add(make(name, window, strides, _padding(stack, config, window, strides)))
        if pool[1] and not config.get("keepdims"):
            stack.add(kinds.Reshape(name, [-1]))
    elif kind == "BatchNormalization" and not config.get("renorm"):
        *learnt, mean, variance = weights
        gain, shift = learnt[0] if config["scale"] else np.ones(()), learnt[-1] if config["center"] else np.zeros(())
        stack.normalise(name, gain, shift, mean, variance + config["epsilon"])
    elif kind == "Rescaling":
        stack.affine(name, config["scale"], config["offset"])
    elif kind in ("Flatten", "Reshape"):
        stack.add(kinds.Reshape(name, list(config.get("target_shape", [-1]))))
    elif kind == "Permute":
        stack.add(kinds.Transpose(name, [0, *config["dims"]]))
    elif kind == "Softmax":
        stack.softmax(name)
    elif kind in ("ReLU", "LeakyReLU", "ELU"):
        stack.add(_rectifier(kind, config))
    elif kind != "Activation":
        raise NotAChain(f"layer '{name}' ({kind}) is not a known one")
    _add_activation(stack, name, config.get("activation") or "linear")


def _padding(stack: Stack, config: _Config, window: Any, strides: list[int]) -> kinds.Padding:
    same = config.get("padding") == "same"
    return kinds.same_padding(stack.shape[:-1], list(window), strides) if same else [[0, 0] for _ in strides]


def _rectifier(kind: str, config: _Config) -> kinds.Activation:
    name, slope, cap = config["name"], config.get("negative_slope", config.get("alpha")), config.get("max_value")
    if config.get("threshold") or (slope and cap is not None):
        raise NotAChain(f"layer '{name}' ({kind}) has settings that are not known")
    if cap is not None:
        return kinds.Activation(name, "capped_relu", float(cap))
    return kinds.Activation(name, "elu" if kind == "ELU" else "leaky_relu" if slope else "relu", float(slope or 0))


def _add_activation(stack: Stack, name: str, activation: Any) -> None:
    if activation == "softmax":
        stack.softmax(name)
    elif isinstance(activation, str) and activation in {*_ACTIVATIONS, *kinds.ACTIVATIONS}:
        stack.add(kinds.Activation(name, *_ACTIVATIONS.get(activation, (activation, 0.0))))
    elif activation != "linear":
        raise NotAChain(f"layer '{name}' has an activation that is not a known one")
