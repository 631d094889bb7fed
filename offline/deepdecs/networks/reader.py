"""A network file of any supported kind, told apart by its content."""

import zipfile
import zlib
from pathlib import Path

from deepdecs.feedback import log
from deepdecs.files.text import check_file
from deepdecs.limits import MAX_NETWORK_BYTES
from deepdecs.networks.keras_reader import read_keras
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require
from deepdecs_ros.perception.engines import EngineNetwork
from deepdecs_ros.perception.network import Network


def read_network(path: Path, *, native: bool = False) -> Network:
    """As NumPy layers where that is possible, unless `native` asks for the file's own framework."""
    check_file(path, MAX_NETWORK_BYTES)
    content = path.read_bytes()
    try:
        if content.startswith((b"PK", b"\x89HDF")):
            network = read_keras(content, native=native)
        elif content.startswith(b"\x08") or path.suffix.lower() == ".onnx":
            network = require("deepdecs.networks.onnx_reader").read_onnx(content, native=native)
        else:
            raise InputError("not a .keras, .h5 or ONNX network")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, LookupError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a whole .keras, .h5 or ONNX network ({type(error).__name__}: {error})") from None
    if isinstance(network, EngineNetwork):
        log.info(f"{path}: the robot will need the {network.engine} engine, because {network.reason}")
    return network
