"""Opening a network file, and choosing what runs it. NumPy replaces the framework only where the two agree."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import softmax

from deepdecs.feedback import log
from deepdecs.io.files import check_file
from deepdecs.io.networks.keras_reader import KerasFile
from deepdecs.io.networks.network_file import (
    NetworkFile,
    Unreadable,
    refuse_folder,
    refuse_other_formats,
    score_form,
    with_logits,
)
from deepdecs.limits import MAX_NETWORK_BYTES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, MissingExtraError
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.engines import EngineNetwork
from deepdecs_ros.perception.layers import LOGITS, ONE_LOGIT, to_logits
from deepdecs_ros.perception.network import LayerNetwork, Network

# Well above the rounding of float32, and well below what a wrong layer does.
_TOLERANCE = 5e-4
_MOST_OTHER_PREDICTIONS = 0.1


@dataclass(frozen=True)
class NetworkOptions:
    """What a study says about its network: `network.engine`, `network.output`, and the kinds of its verifiers."""

    engine: str = "auto"
    output: str = "auto"
    verifiers: Collection[str] = ()


class ChosenNetwork:
    """`network` is the one to run, and `warnings` are for the user. `inputs` are scaled ones, (n, *shape)."""

    def __init__(self, file: NetworkFile, inputs: Array, options: NetworkOptions) -> None:
        self._file, self._inputs, self._options = file, inputs, options
        self.warnings: list[str] = []
        self.network = self._choose()

    def _choose(self) -> Network:
        layers, reason = self._numpy_layers()
        try:
            engine = self._file.engine(self._inputs.shape[1:])
        except (MissingExtraError, InputError) as error:
            at_fault = isinstance(error, InputError) and self._file.framework_is_authoritative
            if layers is None or at_fault or self._options.engine == "native":
                raise
            cause = str(error).splitlines()[0].removesuffix(" Install it with:")
            self.warnings.append(f"its NumPy layers could not be checked against its own framework: {cause}")
            return with_logits(layers, self._form_of(layers(self._inputs)))
        reference = self._logits_of(engine)
        if layers is None:
            return self._native(engine, reason)
        reason = self._reason_for(engine, layers)
        if reason:
            if engine.form in (LOGITS, ONE_LOGIT):  # probabilities near 1 have lost the digits that a proof needs
                engine.read_layers = lambda: self._checked(layers, engine, reference)
            return self._native(engine, reason)
        try:
            return self._checked(layers, engine, reference)
        except InputError as difference:
            self.warnings.append(f"{difference}, so that engine runs it")
            return self._native(engine, str(difference))

    def _numpy_layers(self) -> tuple[LayerNetwork | None, str]:
        """The layers, or else the reason why there are none."""
        try:
            return self._file.layers(self._inputs.shape[1:]), ""
        except Unreadable as reason:
            return None, str(reason)
        except (LookupError, TypeError, ValueError):
            return None, "its layers are described in a way that is not known"

    def _native(self, engine: EngineNetwork, reason: str) -> EngineNetwork:
        if self._options.engine == "numpy":
            raise InputError(f"network.engine is numpy, but {reason}")
        engine.reason = reason
        return engine

    def _reason_for(self, engine: EngineNetwork, layers: LayerNetwork) -> str:
        """Why the framework should run a network that NumPy could; empty if it should not."""
        options, work = self._options, multiplications(layers)
        if options.engine == "native":
            return "the study asks for its own framework"
        gives_logits = engine.form in (LOGITS, ONE_LOGIT)
        needs_layers = "local" in options.verifiers or ("gloro" in options.verifiers and not gives_logits)
        if options.engine == "numpy" or needs_layers or work < self._file.native_multiplications:
            return ""
        return f"NumPy would be slow at its {work / 1e6:,.0f} million multiplications"

    def _form_of(self, scores: Array) -> str:
        if not np.isfinite(scores).all():
            raise InputError("the network's output holds NaN or infinity")
        form, warning = score_form(scores, self._file.ending, self._options.output)
        self.warnings += [warning] if warning else []
        return form

    def _logits_of(self, engine: EngineNetwork) -> Array:
        """The framework's logits for the inputs. It learns the form of its scores on the way."""
        scores = engine.scores(self._inputs)
        engine.form = self._form_of(scores)
        if not np.allclose(engine.scores(self._inputs[:8]), scores[:8], rtol=1e-4, atol=1e-5):
            raise InputError(
                "it gives the same input other scores each time, as dropout does in training mode; "
                "export it in inference mode"
            )
        logits = to_logits(scores, engine.form)
        self._check_own_predictions(logits.argmax(axis=1))
        return logits

    def _check_own_predictions(self, largest: Array) -> None:
        """A support vector machine, for one, may predict another class than that of its largest score."""
        own = self._file.own_predictions(self._inputs)
        if own is None or (own == largest).all():
            return
        others = int((own != largest).sum())
        finding = f"its own label is not the class of its largest score for {others} of {len(own)} inputs"
        if others > _MOST_OTHER_PREDICTIONS * len(own):
            raise InputError(f"{finding}; export it with one probability for each class")
        self.warnings.append(f"{finding}; the counts and the robot go by the largest score")

    def _checked(self, layers: LayerNetwork, engine: EngineNetwork, reference: Array) -> LayerNetwork:
        """The NumPy layers, giving logits. Raises InputError unless those are the framework's."""
        scores = layers(self._inputs)
        form, _ = score_form(scores, self._file.ending, self._options.output)
        found = to_logits(scores, form)
        agree = found.shape == reference.shape
        if agree and engine.form in (LOGITS, ONE_LOGIT):
            allowed = _TOLERANCE * (1 + np.abs(reference).max(axis=1, keepdims=True))
            # A constant added to all of an input's logits changes nothing.
            agree = bool((np.ptp(found - reference, axis=1, keepdims=True) <= allowed).all())
        elif agree:
            agree = bool(np.abs(softmax(found, axis=1) - softmax(reference, axis=1)).max() <= _TOLERANCE)
        if not agree:
            raise InputError(f"its NumPy layers do not give the {engine.engine} engine's scores")
        return with_logits(layers, form)


def multiplications(network: LayerNetwork) -> int:
    """The number of multiplications for one input."""
    total = 0
    for layer, shape in zip(network.layers, network.shapes[1:], strict=True):
        if isinstance(layer, kinds.Dense | kinds.Convolution):
            weights = layer.weights if isinstance(layer, kinds.Dense) else layer.kernel
            total += weights.size * math.prod(shape[:-1])
    return total


_PROBES = 16


def read_network(path: Path, *, native: bool = False) -> Network:
    """As NumPy layers where that is possible, unless `native` asks for the file's own framework."""
    return checked_network(path, open_network(path), None, NetworkOptions(engine="native" if native else "auto"))


def open_network(path: Path, classes: int | None = None) -> NetworkFile:
    """Parses a Keras or ONNX file. `classes` is the study's number of classes."""
    content = _content(path)
    with _naming(path):
        refuse_other_formats(path, content)
        if content.startswith((b"PK", b"\x89HDF")):
            return KerasFile(content)
        if _is_onnx(path, content):
            with optional_imports():
                from deepdecs.io.networks.onnx_reader import OnnxFile
            return OnnxFile(content, path.parent, classes)
        raise InputError("not a .keras, .h5 or ONNX network")


def checked_network(path: Path, file: NetworkFile, inputs: Array | None, options: NetworkOptions) -> Network:
    """The network, once it has been tried on scaled inputs (n, *shape). With none, random ones are used."""
    with _naming(path):
        choice = ChosenNetwork(file, _random_inputs(file) if inputs is None else inputs, options)
    for warning in choice.warnings:
        log.warning(f"{path}: {warning}")
    network = choice.network
    if isinstance(network, EngineNetwork):
        log.info(f"{path}: the robot will need the {network.engine} engine, because {network.reason}")
    return network


def companion_files(path: Path) -> list[Path]:
    """The other files that a network is read from."""
    content = _content(path)
    if not (_is_onnx(path, content) and b"location" in content):
        return []
    with optional_imports():
        from deepdecs.io.networks.onnx_reader import weight_files
    with _naming(path):
        return weight_files(content, path.parent)


def _content(path: Path) -> bytes:
    refuse_folder(path)
    check_file(path, MAX_NETWORK_BYTES)
    return path.read_bytes()


def _is_onnx(path: Path, content: bytes) -> bool:
    return content.startswith(b"\x08") or path.suffix.lower() == ".onnx"


def _random_inputs(file: NetworkFile) -> Array:
    """Zeros and ones, which a network takes whatever the type of its input."""
    shape = [size for size in file.declared_shape if size]
    if len(shape) < len(file.declared_shape):
        raise InputError(f"its input has the open shape {file.declared_shape}, and there is no data to settle it")
    return np.random.default_rng(0).integers(0, 2, (_PROBES, *shape)).astype(float)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Prefixes errors with the file's name, and turns a parser's exceptions into an InputError."""
    damage = (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError, StopIteration, EOFError)
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (*damage, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a whole .keras, .h5 or ONNX network ({type(error).__name__}: {error})") from None
