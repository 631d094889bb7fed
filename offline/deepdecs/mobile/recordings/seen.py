"""The detections on one topic of a bag, each in the frame that it came in."""

from array import array
from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.bags import Bag, Recorded
from deepdecs.mobile.recordings.options import option
from deepdecs.mobile.recordings.samples import NobodySeen
from deepdecs.mobile.recordings.stamps import Stamps, silences
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.sources.base import Source

NO_ID = -(2**63)
_LEAST_EMPTY_SHARE = 0.05


class Seen:
    """Every detection of one topic, packed as it is read. The arrays are there once it is finished."""

    times: Array  # (detections,)
    points: Array  # (detections, 3)
    ids: Array  # (detections,)
    in_frame: Array  # (detections,), counting into `frames`
    outages: list[tuple[float, float]]

    def __init__(self, path: Path, topic: str, source: Source) -> None:
        self.where, self._source = f"{path}: {topic}", source
        self.frames: dict[str, int] = {}
        self._stamps = Stamps(self.where)
        self._counts, self._points, self._ids, self._in_frame = array("q"), array("d"), array("q"), array("q")
        self._obstacles: dict[str, int] = {}
        self._unreadable = 0
        self._first_fault = ""

    def add(self, recorded: Recorded) -> None:
        try:
            found = self._source.read(recorded.message)
        except InputError as error:
            self._unreadable += 1
            self._first_fault = self._first_fault or f"at time {recorded.time:.3f}, {error}"
            return
        count = len(found.points)
        self._stamps.add(recorded.time, (found.stamp or 0) / 1e9)
        self._counts.append(count)
        if not count:
            return
        ids = [NO_ID] * count if found.ids is None else found.ids.tolist()
        if hasattr(recorded.message, "child_frame_id"):  # several obstacles may take turns on one topic
            ids = [self._obstacles.setdefault(recorded.message.child_frame_id, len(self._obstacles))]
        self._points.extend(found.points.ravel().tolist())
        self._ids.extend(ids)
        self._in_frame.extend([self.frames.setdefault(found.frame, len(self.frames))] * count)

    def finish(self, bag: Bag) -> None:
        """Raise if most messages could not be used, and warn if some could not."""
        counts = np.array(self._counts)
        messages = len(counts) + self._unreadable
        unreadable = f"{self._unreadable:,} of {messages:,} messages"
        if 2 * self._unreadable > messages:
            raise InputError(f"{self.where}: {unreadable} cannot be used: {self._first_fault}")
        if self._unreadable:
            log.warning(f"{self.where}: left out {unreadable}: {self._first_fault}")
        if left_out := sorted(self._source.selection.left_out):
            listed = ", ".join(f"'{name}'" for name in left_out)
            log.warning(f"{self.where}: left out detections of {listed}; {option('classes')} names those that count")
        sent = self._stamps.times(bag, matter=counts > 0)
        times = np.repeat(sent, counts)
        kept = ~np.isnan(times)
        if not kept.any():
            raise NobodySeen(f"{self.where}: nobody is detected in any message")
        self.times, self.points = times[kept], np.array(self._points).reshape(-1, 3)[kept]
        self.ids, self.in_frame = np.array(self._ids)[kept], np.array(self._in_frame)[kept]
        # Some detectors fall silent when they see nobody, at once or after one empty message.
        tells_of_nobody = ((counts[1:] == 0) & (counts[:-1] == 0)).sum() > _LEAST_EMPTY_SHARE * len(counts)
        self.outages = silences(sent) if tells_of_nobody else []
