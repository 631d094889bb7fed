"""The file in which a monitor's tally outlives its process: a line of JSON, and a line with its SHA-256."""

import hashlib
import json
from pathlib import Path

from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.errors import InputError
from deepdecs_ros.monitors.guarantee.monitor import GuaranteeMonitor

_FORMAT = 1
_CURE = "move it away to start a new tally"


def save_tally(monitor: GuaranteeMonitor, path: Path) -> None:
    tally = {"format": _FORMAT, "bundle": monitor.bundle.id, "units": monitor.units, **monitor.pack()}
    line = json.dumps(tally, separators=(",", ":")).encode()
    write_atomically(path, line + b"\n" + _checksum(line) + b"\n")


def load_tally(monitor: GuaranteeMonitor, path: Path) -> None:
    """Go on from the file, if there is one. A file that cannot be continued is an InputError, and is left as it is."""
    try:
        line, _, checksum = path.read_bytes().strip().rpartition(b"\n")
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{path}: the tally cannot be read: {error.strerror}") from None
    if checksum != _checksum(line.strip()):
        raise InputError(f"{path}: not a tally, or a damaged one; {_CURE}")
    tally = json.loads(line)
    if tally["format"] != _FORMAT:
        raise InputError(f"{path}: the tally has format {tally['format']}, and this release reads {_FORMAT}; {_CURE}")
    if tally["bundle"] != monitor.bundle.id:
        raise InputError(f"{path}: the tally is of bundle {tally['bundle']}, not {monitor.bundle.id}; {_CURE}")
    for name, value in tally["units"].items():
        if value != monitor.units[name]:
            raise InputError(f"{path}: the tally was kept with {name} {value:g}, not {monitor.units[name]:g}; {_CURE}")
    monitor.restore(tally)


def _checksum(line: bytes) -> bytes:
    return hashlib.sha256(line).hexdigest().encode()
