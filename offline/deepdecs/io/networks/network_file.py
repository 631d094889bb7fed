"""What the toolkit needs of a network file in any format: two ways to run it, and the form of its scores."""

import io
import zipfile
from collections.abc import Sequence
from enum import Enum
from pathlib import Path
from typing import ClassVar

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.engines import EngineNetwork
from deepdecs_ros.perception.layers import LOGITS, ONE_LOGIT, ONE_PROBABILITY, PROBABILITIES, STRAY
from deepdecs_ros.perception.network import LayerNetwork


class Unreadable(Exception):
    """Only the network's own framework can run it. The message names the layer."""


class LastLayer(Enum):
    """What the graph does last to the scores."""

    SOFTMAX = "softmax"  # it is cut off where that is possible, because the verifiers work on logits
    SIGMOID = "sigmoid"
    UNBOUNDED = "unbounded"  # a layer with weights, or a ReLU
    UNKNOWN = "unknown"


class NetworkFile:
    """A parsed file, which can be run in two ways. Both give the scores as they are: their form is judged later."""

    #: From this many multiplications for one input, the framework's speed is worth having it on the robot.
    native_multiplications: ClassVar[int]
    #: Whether a file that the framework refuses is surely at fault, rather than made by another of its versions.
    framework_is_authoritative: ClassVar[bool]

    declared_shape: tuple[int | None, ...]  # of one input; None where any size will do
    ending: LastLayer
    class_names: Sequence[str] | None = None  # of the outputs, if the graph says
    metadata_names: Sequence[str] | None = None  # likewise, if the metadata does

    def layers(self, shape: tuple[int, ...]) -> LayerNetwork:
        """As NumPy layers, for inputs of `shape`. Raises Unreadable for anything that would take a guess."""
        raise NotImplementedError

    def engine(self, shape: tuple[int, ...]) -> EngineNetwork:
        """As its own framework runs it."""
        raise NotImplementedError

    def own_predictions(self, inputs: Array) -> Array | None:
        """(n,) numbers of outputs, if the file also gives a predicted class beside its scores."""
        return None


# What probabilities add up to: as they are, in per cent, and quantised to eight bits.
_TOTALS = (1, 100, 255)
# Two decimals or eight bits leave each of them this far off, as a share of the total.
_ROUNDING = 0.005


def score_form(scores: Array, ending: LastLayer, stated: str = "auto") -> tuple[str, str]:
    """The form of scores (n, width), and a warning if it is in doubt.

    `stated` is `network.output`. A softmax of probabilities is never confident, so a mistake spoils every verifier.
    """
    single = scores.shape[1] == 1
    logits, probabilities = (ONE_LOGIT, ONE_PROBABILITY) if single else (LOGITS, PROBABILITIES)
    if ending is LastLayer.SOFTMAX:
        if single:
            raise InputError("it ends in a softmax over one output, which is always 1; a sigmoid belongs there")
        return probabilities if _add_up(scores) else logits, ""  # they still do if it could not be cut off
    if stated == "logits":
        return logits, ""
    low, high = float(scores.min()), float(scores.max())
    span = f"its scores lie from {low:.3g} to {high:.3g}"
    if _add_up(scores) or (single and ending is LastLayer.SIGMOID):
        return probabilities, ""
    if stated == "probabilities":
        if low < -STRAY or (single and high > 1 + STRAY):
            raise InputError(f"network.output says probabilities, and {span}")
        return probabilities, ""
    if ending is LastLayer.SIGMOID or (ending is LastLayer.UNKNOWN and low >= 0 and high <= 1):
        how = "the second class's probability" if single else "probabilities, each divided by their sum"
        return probabilities, f"{span}, so they are taken for {how}; network.output settles it"
    if low >= -STRAY and high <= 1 + STRAY and (single or ending is LastLayer.UNKNOWN):
        return logits, f"{span}, and are taken for logits; if they are probabilities, say so with network.output"
    if single and low >= 0:
        return logits, f"{span}; it is taken for a logit, so anything above 0 means the second class"
    return logits, ""


def _add_up(scores: Array) -> bool:
    """Whether every row could be probabilities that were rounded."""
    if scores.shape[1] == 1:
        return False
    sums, slack = scores.sum(axis=1), min(0.01 + _ROUNDING * scores.shape[1], 0.2)
    return any(scores.min() >= -1e-3 and np.abs(sums / total - 1).max() <= slack for total in _TOTALS)


def with_logits(network: LayerNetwork, form: str) -> LayerNetwork:
    """The network, followed by what turns scores of that form into logits."""
    layers, sources = list(network.layers), list(network.sources)
    last = layers[-1] if layers else None
    if form == LOGITS:
        return network
    if form != ONE_LOGIT and isinstance(last, kinds.Activation) and last.function == "sigmoid":
        # Merged with the logarithm, a last sigmoid keeps its Lipschitz bound, and loses no digits near 1.
        merged = kinds.Activation(last.name, "log_sigmoid")
        layers[-1] = kinds.ToLogits(last.name, ONE_LOGIT) if form == ONE_PROBABILITY else merged
        return LayerNetwork(network.input_shape, layers, sources)
    return LayerNetwork(network.input_shape, [*layers, kinds.ToLogits(form, form)], [*sources, (len(layers),)])


FROM_KERAS = """Export it from the program that builds it, after `pip install tf2onnx`:
  model(example)  # one batch of inputs, so that the model is built
  model.export("network.onnx", format="onnx")
With Keras 2:
  model.save("saved_model")
  python -m tf2onnx.convert --saved-model saved_model --output network.onnx"""
_FROM_PYTORCH = """Export it from the program that builds it:
  model.eval()
  torch.onnx.export(model, (example,), "network.onnx")  # example: a batch of one input"""
_FROM_SCIKIT_LEARN = """For a scikit-learn model, after `pip install skl2onnx`:
  exported = skl2onnx.to_onnx(model, example.astype("float32"))  # example: a batch of inputs
  open("network.onnx", "wb").write(exported.SerializeToString())"""
_BY_TF2ONNX = """Export it, after `pip install tf2onnx`:
  python -m tf2onnx.convert {option} {source} --output network.onnx"""


def refuse_folder(path: Path) -> None:
    """Raises InputError for a TensorFlow SavedModel, whether the folder or its graph is named."""
    folder = path.parent if path.name == "saved_model.pb" else path
    if (folder / "saved_model.pb").is_file():
        lines = _BY_TF2ONNX.format(option="--saved-model", source="FOLDER")
        raise InputError(f"{path}: is a TensorFlow SavedModel, which cannot be used as it is. {lines}")


def refuse_other_formats(path: Path, content: bytes) -> None:
    """Raises InputError for a file that is known to be neither Keras's nor ONNX."""
    suffix = path.suffix.lower()
    if content[4:8] == b"TFL3":
        lines = _BY_TF2ONNX.format(option="--tflite", source="FILE")
        raise InputError(f"is a TensorFlow Lite model, which cannot be used as it is. {lines}")
    if _is_pytorch_archive(content) or (suffix in (".pt", ".pth", ".pt2") and not content.startswith(b"\x08")):
        raise InputError(f"is a PyTorch file, which needs its program's code and is never opened. {_FROM_PYTORCH}")
    if suffix == ".safetensors":
        raise InputError(f"holds weights but no layers. {_FROM_PYTORCH}")
    if content.startswith(b"\x80") or suffix in (".pkl", ".pickle", ".joblib"):
        raise InputError(f"is a pickle, which can hold code and is never opened. {_FROM_PYTORCH}\n{_FROM_SCIKIT_LEARN}")


def _is_pytorch_archive(content: bytes) -> bool:
    if not content.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(name.endswith(("data.pkl", "archive_format")) for name in archive.namelist())
