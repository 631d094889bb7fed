"""The detections on one topic of a bag, each in the frame that it came in."""

from array import array
from pathlib import Path

from deepdecs.feedback import log
from deepdecs.files.bags import Recorded
from deepdecs_ros.errors import InputError
from deepdecs_ros.people.sources.base import Source

NO_ID = -(2**63)
_STEP_BACK_SECONDS = 5.0


class Seen:
    """Every detection of one topic, packed as it is read. `in_frame` counts into `frames`."""

    def __init__(self, path: Path, topic: str, source: Source) -> None:
        self.where, self._source = f"{path}: {topic}", source
        self.times, self.points, self.ids, self.in_frame = array("d"), array("d"), array("q"), array("q")
        self.frames: dict[str, int] = {}
        self._obstacles: dict[str, int] = {}
        self._messages = self._unreadable = 0
        self._first_fault = ""

    def add(self, recorded: Recorded) -> None:
        self._messages += 1
        try:
            found = self._source.read(recorded.message)
        except InputError as error:
            self._unreadable += 1
            self._first_fault = self._first_fault or f"at time {recorded.time:.3f}, {error}"
            return
        count = len(found.points)
        if not count:
            return
        time = recorded.time if found.stamp is None else found.stamp / 1e9
        if self.times and time < self.times[-1] - _STEP_BACK_SECONDS:
            raise InputError(
                f"{self.where}: the stamps go back from {self.times[-1]:.3f} to {time:.3f}, as when a simulation "
                "restarts; cut the bag there with `ros2 bag convert`"
            )
        ids = [NO_ID] * count if found.ids is None else found.ids.tolist()
        if hasattr(recorded.message, "child_frame_id"):  # several obstacles may take turns on one topic
            ids = [self._obstacles.setdefault(recorded.message.child_frame_id, len(self._obstacles))]
        self.times.extend([time] * count)
        self.points.extend(found.points.ravel().tolist())
        self.ids.extend(ids)
        self.in_frame.extend([self.frames.setdefault(found.frame, len(self.frames))] * count)

    def check(self) -> None:
        """Raise if most messages could not be used, and warn if some could not."""
        unreadable = f"{self._unreadable:,} of {self._messages:,} messages"
        if 2 * self._unreadable > self._messages:
            raise InputError(f"{self.where}: {unreadable} cannot be used: {self._first_fault}")
        if self._unreadable:
            log.warning(f"{self.where}: left out {unreadable}: {self._first_fault}")
        if not self.times:
            raise InputError(f"{self.where}: nobody is detected in any message")
