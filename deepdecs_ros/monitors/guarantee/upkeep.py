"""Keeping a monitor running: feeding it messages, saving its tally, and wording its state."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from deepdecs_ros.errors import InputError
from deepdecs_ros.monitors.guarantee.monitor import GuaranteeMonitor
from deepdecs_ros.monitors.guarantee.reading import read_decision, read_label
from deepdecs_ros.monitors.guarantee.tally_file import load_tally, save_tally

DECISION, TRUTH = "decision", "truth"
_READING_SECONDS = 1.0
_SAVING_SECONDS = 10.0
#: For how long a label that could not be used is complained of.
_COMPLAINT_SECONDS = 10.0


class Status(NamedTuple):
    fault: str  # a broken promise, or why the controller is not being watched
    troubled: bool  # by that, or by something that leaves the controller alone
    text: str


class Keeper:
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
            self._readings_warn = bool(monitor.doubt or monitor.early_warning)

        bad_label = self._bad_label if now - self._bad_label_at < _COMPLAINT_SECONDS else ""
        problems = list(filter(None, (self._alarm, self._foreign, self._cannot_save, bad_label)))
        troubled = bool(problems) or self._readings_warn
        return Status(self._alarm or self._foreign, troubled, ". ".join([*problems, self._readings]))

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
