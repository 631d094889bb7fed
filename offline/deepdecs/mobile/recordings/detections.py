"""The detections on one topic of a bag, each in its own frame, and when they were measured."""

from array import array
from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.bags import Bag, Recorded, stamp_seconds
from deepdecs.mobile.recordings.options import option
from deepdecs.mobile.recordings.samples import NoDetections
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.sources.base import Source

NO_ID = -(2**63)
_LEAST_EMPTY_SHARE = 0.05


class TopicDetections:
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
            raise NoDetections(f"{self.where}: nobody is detected in any message")
        self.times, self.points = times[kept], np.array(self._points).reshape(-1, 3)[kept]
        self.ids, self.in_frame = np.array(self._ids)[kept], np.array(self._in_frame)[kept]
        # Some detectors fall silent when they see nobody, at once or after one empty message.
        publishes_empty = ((counts[1:] == 0) & (counts[:-1] == 0)).sum() > _LEAST_EMPTY_SHARE * len(counts)
        self.outages = silences(sent) if publishes_empty else []


_STEP_BACK_SECONDS = 5.0
#: A topic is silent after this long, and this many of its usual periods.
_SILENT_SECONDS, _SILENT_PERIODS = 10.0, 20


class Stamps:
    """The stamp of each message of a topic, in bag order. `where` prefixes errors and warnings.

    A zero is the true time at the very start of a simulation. Otherwise the sender had not yet received /clock, or
    never fills in its stamps.
    """

    def __init__(self, where: str) -> None:
        self._where = where
        self._received, self._stamps = array("d"), array("d")

    def add(self, received: float, stamp: float) -> None:
        self._received.append(received)
        self._stamps.append(stamp)

    def times(self, bag: Bag, *, matter: Array | bool = True) -> Array:
        """(messages,) seconds, NaN where there is no telling. Warns of those that `matter` (messages,)."""
        received, stamps = np.array(self._received), np.array(self._stamps)
        stamped, matter = stamps != 0, np.broadcast_to(matter, stamps.shape)
        if stamped.any():
            times = np.where(stamped, stamps, _on_clock(received, received[stamped], stamps[stamped]))
            first = int(stamped.argmax())
            times[:first] = np.nan
            usual_period = np.median(np.diff(stamps[stamped])) if stamped.sum() > 1 else 0
            if first and stamps[first] <= 2 * usual_period:
                times[first - 1], stamped[first - 1] = 0, True
        else:
            times = _on_simulated_clock(bag, received)
        if lost := np.count_nonzero(np.isnan(times) & matter):
            log.warning(f"{self._where}: left out {lost:,} message(s) stamped 0, from before the sender had a clock")
        if guessed := np.count_nonzero(~np.isnan(times) & ~stamped & matter):
            log.warning(f"{self._where}: {guessed:,} message(s) are stamped 0, and count from when they were received")
        self._check_order(times[~np.isnan(times) & matter])
        return times

    def _check_order(self, times: Array) -> None:
        for at in np.flatnonzero(np.diff(times) < -_STEP_BACK_SECONDS)[:1]:
            raise InputError(
                f"{self._where}: the stamps go back from {times[at]:.3f} to {times[at + 1]:.3f}, as when a simulation "
                "restarts; cut the bag there with `ros2 bag convert`, and give both parts"
            )


def silences(times: Array) -> list[tuple[float, float]]:
    """From and to when a topic that sends all the time sent nothing."""
    times = np.unique(times[~np.isnan(times)])
    gaps = np.diff(times)
    longest = max(_SILENT_SECONDS, _SILENT_PERIODS * float(np.median(gaps))) if len(gaps) else 0
    return [(float(times[at]), float(times[at + 1])) for at in np.flatnonzero(gaps > longest)]


def _on_clock(received: Array, known_received: Array, known_times: Array) -> Array:
    """Times of receipt, carried over to a clock whose reading is known at some of them."""
    return np.asarray(received + np.interp(received, known_received, known_times - known_received))


def _on_simulated_clock(bag: Bag, received: Array) -> Array:
    """A simulation may run faster or slower than the recorder's clock. A receipt at 0 came before any clock."""
    topics = [topic for topic in bag.named("clock") if bag.topics[topic] == "rosgraph_msgs/msg/Clock"]
    ticks = np.array([(tick.time, stamp_seconds(tick.message.clock)) for tick in bag.messages(topics[:1])])
    times = _on_clock(received, *ticks.T) if len(ticks) else received
    return np.where(received > 0, times, np.nan)
