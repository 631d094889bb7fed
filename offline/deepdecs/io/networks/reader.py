"""A network file of any supported kind, told apart by its content."""

import contextlib
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.networks.choosing import ChosenNetwork, Wishes
from deepdecs.io.networks.exporting import refuse_folder, refuse_other_formats
from deepdecs.io.networks.keras_reader import KerasFile
from deepdecs.io.networks.network_file import NetworkFile
from deepdecs.io.text import check_file
from deepdecs.limits import MAX_NETWORK_BYTES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require
from deepdecs_ros.perception.engines import EngineNetwork
from deepdecs_ros.perception.network import Network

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
