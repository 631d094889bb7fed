"""Choosing a bundle's guarantee monitor, feeding it messages, and keeping its tally across restarts.

The tally's file is a line of JSON, and a line with its SHA-256.
"""

import hashlib
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.monitors.draws import DrawMonitor
from deepdecs_ros.monitors.guarantee import GuaranteeMonitor, MonitorOptions
from deepdecs_ros.monitors.legs import LegMonitor
from deepdecs_ros.monitors.messages import read_decision, read_label


def monitor_of(bundle: Bundle, **options: Any) -> GuaranteeMonitor:
    """`options` are the fields of `MonitorOptions`."""
    return _monitor_class(bundle)(bundle, MonitorOptions(**options))


def why_unmonitored(bundle: Bundle) -> str:
    """Why none of the bundle's promises can be monitored, or "" if some can."""
    promises, unmonitored = _monitor_class(bundle).monitored_promises(bundle)
    if promises:
        return ""
    reasons = [f"{name} cannot be monitored, because {reason}" for name, reason in unmonitored.items()]
    return reasons[0] if reasons else "the bundle makes no promise that could be monitored"


def _monitor_class(bundle: Bundle) -> type[LegMonitor] | type[DrawMonitor]:
    return LegMonitor if bundle.world else DrawMonitor


_FORMAT = 1
_REMEDY = "move it away to start a new tally"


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
        raise InputError(f"{path}: not a tally, or a damaged one; {_REMEDY}")
    tally = json.loads(line)
    if tally["format"] != _FORMAT:
        raise InputError(f"{path}: the tally has format {tally['format']}, and this release reads {_FORMAT}; {_REMEDY}")
    if tally["bundle"] != monitor.bundle.id:
        raise InputError(f"{path}: the tally is of bundle {tally['bundle']}, not {monitor.bundle.id}; {_REMEDY}")
    for name, value in tally["units"].items():
        if value != monitor.units[name]:
            raise InputError(
                f"{path}: the tally was kept with {name} {value:g}, not {monitor.units[name]:g}; {_REMEDY}"
            )
    monitor.restore(tally)


def _checksum(line: bytes) -> bytes:
    return hashlib.sha256(line).hexdigest().encode()


DECISION, TRUTH = "decision", "truth"
_READING_SECONDS = 1.0
_SAVING_SECONDS = 10.0
#: For how long a label that could not be used is reported.
_WARNING_SECONDS = 10.0


class Status(NamedTuple):
    fault: str  # a broken promise, or why the controller is not being monitored
    warns: bool  # by that, or by something that leaves the controller alone
    text: str


class MonitorRunner:
    """Goes on from the tally in `path`, if there is one. Times are seconds on a steady clock."""

    def __init__(self, monitor: GuaranteeMonitor, path: Path | None) -> None:
        self._monitor, self._path = monitor, path
        if path:
            load_tally(monitor, path)
        self._alarm, self._readings, self._readings_warn = monitor.alarm, "", False
        self._foreign = self._bad_label = self._cannot_save = ""
        self._read_at = self._saved_at = self._bad_label_at = -math.inf
        self._read_size, self._saved_labels, self._saved_draws = -1, monitor.labels, monitor.draws

    def work(self, messages: Iterable[tuple[str, Any]], now: float) -> Status:
        """Take in messages, each with its topic. Solving a chain and writing to disk can make this slow."""
        monitor = self._monitor
        for topic, message in messages:
            self._take(topic, message, now)
        alarm_changed, self._alarm = monitor.alarm != self._alarm, monitor.alarm
        # A restart must not undo a warning, so one is saved at once. Draws alone are not worth wearing out a disk for.
        if alarm_changed or (monitor.labels != self._saved_labels and now - self._saved_at >= _SAVING_SECONDS):
            self._saved_at = now
            self.save()
        if monitor.size != self._read_size and (alarm_changed or now - self._read_at >= _READING_SECONDS):
            self._read_at, self._read_size = now, monitor.size
            self._readings = "; ".join(monitor.describe())
            self._readings_warn = bool(monitor.violated_assumption or monitor.early_warning)

        bad_label = self._bad_label if now - self._bad_label_at < _WARNING_SECONDS else ""
        problems = list(filter(None, (self._alarm, self._foreign, self._cannot_save, bad_label)))
        warns = bool(problems) or self._readings_warn
        return Status(self._alarm or self._foreign, warns, ". ".join([*problems, self._readings]))

    def _take(self, topic: str, message: Any, now: float) -> None:
        monitor = self._monitor
        try:
            if topic == DECISION:
                monitor.on_decision(read_decision(message))
                self._foreign = ""
            else:
                monitor.on_label(read_label(message))
        except InputError as error:
            if topic == DECISION:
                self._foreign = str(error)
            else:
                self._bad_label, self._bad_label_at = f"a message on {TRUTH} was ignored: {error}", now

    def save(self) -> None:
        """If there is anything new. A system that never sends a label leaves no file behind."""
        monitor = self._monitor
        if self._path and monitor.labels and (monitor.labels, monitor.draws) != (self._saved_labels, self._saved_draws):
            try:
                save_tally(monitor, self._path)
                self._saved_labels, self._saved_draws, self._cannot_save = monitor.labels, monitor.draws, ""
            except InputError as error:
                self._cannot_save = str(error)
