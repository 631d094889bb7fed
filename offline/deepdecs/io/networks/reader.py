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
    giving_logits,
    judge_form,
    refuse_folder,
    refuse_other_formats,
)
from deepdecs.limits import MAX_NETWORK_BYTES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, MissingExtraError
from deepdecs_ros.installation import require
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.engines import EngineNetwork
from deepdecs_ros.perception.layers import LOGITS, ONE_LOGIT, to_logits
from deepdecs_ros.perception.network import LayerNetwork, Network

# Well above the rounding of float32, and well below what a wrong layer does.
_TOLERANCE = 5e-4
_MOST_OTHER_PREDICTIONS = 0.1


@dataclass(frozen=True)
class Wishes:
    """What a study says about its network: `network.engine`, `network.output`, and the kinds of its verifiers."""

    engine: str = "auto"
    output: str = "auto"
    verifiers: Collection[str] = ()


class ChosenNetwork:
    """`network` is the one to run, and `doubts` are for the user. `inputs` are scaled ones, (n, *shape)."""

    def __init__(self, file: NetworkFile, inputs: Array, wishes: Wishes) -> None:
        self._file, self._inputs, self._wishes = file, inputs, wishes
        self.doubts: list[str] = []
        self.network = self._choose()

    def _choose(self) -> Network:
        ours, reason = self._our_reading()
        try:
            engine = self._file.engine(self._inputs.shape[1:])
        except (MissingExtraError, InputError) as error:
            at_fault = isinstance(error, InputError) and self._file.framework_reads_all
            if ours is None or at_fault or self._wishes.engine == "native":
                raise
            cause = str(error).splitlines()[0].removesuffix(" Install it with:")
            self.doubts.append(f"our reading of it could not be compared with its own framework's: {cause}")
            return giving_logits(ours, self._form_of(ours(self._inputs)))
        theirs = self._logits_of(engine)
        if ours is None:
            return self._left_to(engine, reason)
        reason = self._reason_for(engine, ours)
        if reason:
            if engine.form in (LOGITS, ONE_LOGIT):  # probabilities near 1 have lost the digits that a proof needs
                engine.read_layers = lambda: self._checked(ours, engine, theirs)
            return self._left_to(engine, reason)
        try:
            return self._checked(ours, engine, theirs)
        except InputError as difference:
            self.doubts.append(f"{difference}, so that engine runs it")
            return self._left_to(engine, str(difference))

    def _our_reading(self) -> tuple[LayerNetwork | None, str]:
        """The layers, or else the reason why there are none."""
        try:
            return self._file.layers(self._inputs.shape[1:]), ""
        except Unreadable as reason:
            return None, str(reason)
        except (LookupError, TypeError, ValueError):
            return None, "its layers are described in a way that is not known"

    def _left_to(self, engine: EngineNetwork, reason: str) -> EngineNetwork:
        if self._wishes.engine == "numpy":
            raise InputError(f"network.engine is numpy, but {reason}")
        engine.reason = reason
        return engine

    def _reason_for(self, engine: EngineNetwork, ours: LayerNetwork) -> str:
        """Why the framework should run a network that NumPy could; empty if it should not."""
        wishes, work = self._wishes, multiplications(ours)
        if wishes.engine == "native":
            return "the study asks for its own framework"
        gives_logits = engine.form in (LOGITS, ONE_LOGIT)
        needs_layers = "local" in wishes.verifiers or ("gloro" in wishes.verifiers and not gives_logits)
        if wishes.engine == "numpy" or needs_layers or work < self._file.heavy:
            return ""
        return f"NumPy would be slow at its {work / 1e6:,.0f} million multiplications"

    def _form_of(self, scores: Array) -> str:
        if not np.isfinite(scores).all():
            raise InputError("the network's output holds NaN or infinity")
        form, doubt = judge_form(scores, self._file.ending, self._wishes.output)
        self.doubts += [doubt] if doubt else []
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
        self.doubts.append(f"{finding}; the counts and the robot go by the largest score")

    def _checked(self, ours: LayerNetwork, engine: EngineNetwork, theirs: Array) -> LayerNetwork:
        """Our layers, giving logits. Raises InputError unless those are the framework's."""
        scores = ours(self._inputs)
        form, _ = judge_form(scores, self._file.ending, self._wishes.output)
        found = to_logits(scores, form)
        agree = found.shape == theirs.shape
        if agree and engine.form in (LOGITS, ONE_LOGIT):
            allowed = _TOLERANCE * (1 + np.abs(theirs).max(axis=1, keepdims=True))
            # A constant added to all of an input's logits changes nothing.
            agree = bool((np.ptp(found - theirs, axis=1, keepdims=True) <= allowed).all())
        elif agree:
            agree = bool(np.abs(softmax(found, axis=1) - softmax(theirs, axis=1)).max() <= _TOLERANCE)
        if not agree:
            raise InputError(f"our reading of its layers does not give the {engine.engine} engine's scores")
        return giving_logits(ours, form)


def multiplications(network: LayerNetwork) -> int:
    """For one input."""
    total = 0
    for layer, shape in zip(network.layers, network.shapes[1:], strict=True):
        if isinstance(layer, kinds.Dense | kinds.Convolution):
            weights = layer.weights if isinstance(layer, kinds.Dense) else layer.kernel
            total += weights.size * math.prod(shape[:-1])
    return total


_PROBES = 16


def read_network(path: Path, *, native: bool = False) -> Network:
    """As NumPy layers where that is possible, unless `native` asks for the file's own framework."""
    return checked_network(path, open_network(path), None, Wishes(engine="native" if native else "auto"))


def open_network(path: Path, classes: int | None = None) -> NetworkFile:
    """`classes` is how many the study has."""
    content = _content(path)
    with _naming(path):
        refuse_other_formats(path, content)
        if content.startswith((b"PK", b"\x89HDF")):
            return KerasFile(content)
        if _is_onnx(path, content):
            return require("deepdecs.io.networks.onnx_reader").OnnxFile(content, path.parent, classes)
        raise InputError("not a .keras, .h5 or ONNX network")


def checked_network(path: Path, file: NetworkFile, inputs: Array | None, wishes: Wishes) -> Network:
    """The network, once it has been tried on scaled inputs (n, *shape). With none, made-up ones have to do."""
    with _naming(path):
        choice = ChosenNetwork(file, _made_up_inputs(file) if inputs is None else inputs, wishes)
    for doubt in choice.doubts:
        log.warning(f"{path}: {doubt}")
    network = choice.network
    if isinstance(network, EngineNetwork):
        log.info(f"{path}: the robot will need the {network.engine} engine, because {network.reason}")
    return network


def companion_files(path: Path) -> list[Path]:
    """The other files that a network is read from."""
    content = _content(path)
    if not (_is_onnx(path, content) and b"location" in content):
        return []
    with _naming(path):
        return list(require("deepdecs.io.networks.onnx_reader").weight_files(content, path.parent))


def _content(path: Path) -> bytes:
    refuse_folder(path)
    check_file(path, MAX_NETWORK_BYTES)
    return path.read_bytes()


def _is_onnx(path: Path, content: bytes) -> bool:
    return content.startswith(b"\x08") or path.suffix.lower() == ".onnx"


def _made_up_inputs(file: NetworkFile) -> Array:
    """Zeros and ones, which a network takes whatever the type of its input."""
    shape = [size for size in file.declared_shape if size]
    if len(shape) < len(file.declared_shape):
        raise InputError(f"its input has the open shape {file.declared_shape}, and there is no data to settle it")
    return np.random.default_rng(0).integers(0, 2, (_PROBES, *shape)).astype(float)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Puts the file's name to an error, and our words to those of a parser that met damage."""
    damage = (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError, StopIteration, EOFError)
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (*damage, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a whole .keras, .h5 or ONNX network ({type(error).__name__}: {error})") from None
