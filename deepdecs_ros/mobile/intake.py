"""From detectors' messages to frames that can be trusted: joined with odometry, placed, and checked.

A *sensor* is a topic and a frame_id. Several may send at once. The first is the *lead*, whose frames are looked at;
`fusion` adds whom the others see.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.input_checks.frozen_frames import FrozenFrames
from deepdecs_ros.mobile.input_checks.odometry import OdometryChecks
from deepdecs_ros.mobile.odometry import Motion, Odometer, Pose
from deepdecs_ros.mobile.sources.base import Detections, Source
from deepdecs_ros.mobile.world import World
from deepdecs_ros.stamps import SECOND

#: In one message. Association takes time and memory by their square.
MAX_DETECTIONS = 1000
MAX_SENSORS = 8
_MAX_PENDING = 32
#: In frames that wait for their pose.
_MAX_BEHIND = 8
#: A simulator's clock and the odometry may both trail a frame's stamp, but not by this much when the next one comes.
_AHEAD_SECONDS = 0.15
_ABSURD_METRES = 100.0
#: A sensor is silent once another has sent for this long without it, and for three frames.
_SILENT_SECONDS = 0.55
#: A sensor that has taken turns with another this often is relied on. Until then it may only be handing over.
_TURNS = 3
_HANDED_OVER_SECONDS = 3.0
#: Two publishers are taken to share a topic for this long after the last sign of it.
_DUPLICATE_SECONDS = 1.5


class TransformPendingError(InputError):
    """A frame's pose is known, but not yet at that time."""


class Sender(NamedTuple):
    """What the middleware tells of a message's origin."""

    publishers: int = 1  # on its topic
    number: int | None = None  # its publisher's count of messages


class Placed(NamedTuple):
    """One sensor's frame."""

    sensor: str
    source: Source
    is_lead: bool
    robot: Motion  # at the frame's stamp
    detections: Detections
    pose: Pose  # of the detections' frame in the fixed one
    positions: Array  # (people,) in the fixed frame
    lateness: float  # seconds from its stamp to its arrival


class Recipient(Protocol):
    def on_frame(self, placed: Placed) -> None:
        """It may raise InputError, which is then a fault of that sensor."""

    def on_fault(self, cause: str) -> None: ...

    def forget(self, sensor: str) -> None:
        """What that sensor has shown so far no longer holds."""

    def on_time_back(self) -> None: ...


class _Sensor:
    def __init__(self, source: Source, frame: str, world: World) -> None:
        self.source, self.frame = source, frame
        self.pending: deque[tuple[int, Detections]] = deque(maxlen=_MAX_PENDING)
        self.frozen = FrozenFrames(is_noisy=world.sensor.noise > 0)
        self.fault = self.waiting_for = ""  # of its last frame
        self.lateness = 0  # of the last message that had a stamp, in nanoseconds
        self.heard: int | None = None  # the stamps of the last frame that came, and of the last that was used
        self.used: int | None = None
        self.number: int | None = None
        self.duplicated_at: int | None = None
        self.silence, self.turns = 0.0, 0

    @property
    def name(self) -> str:
        return f"{self.source.TOPIC} in '{self.frame}'"


def _failing(other: _Sensor, sensor: _Sensor) -> str:
    """Why `other` cannot be merged with a frame of `sensor`, if it cannot."""
    if other is sensor or other.fault:
        return other.fault
    if len(other.pending) > _MAX_BEHIND:
        return other.waiting_for
    later = (other.lateness - sensor.lateness) / SECOND
    return f"{other.name} is {later:.2g} s behind {sensor.name}" if later > _SILENT_SECONDS and other.turns else ""


class Intake:
    """`locate` gives the pose of a named frame in the fixed one, with the robot at a frame's stamp."""

    def __init__(self, world: World, locate: Callable[[str, Motion], Pose], recipient: Recipient) -> None:
        self._world, self._locate, self._recipient = world, locate, recipient
        # Odometry that is a whole frame old is never used: that of the detections' own time is about to come.
        self._odometer = Odometer(lookahead=world.frame_seconds / 4)
        self._odometry_checks = OdometryChecks()
        self._sensors: list[_Sensor] = []  # the lead first
        self._last: _Sensor | None = None
        self._odom_went_back = False

    @property
    def waiting_for(self) -> str:
        """What keeps the detections that have come from being used; empty if none is waiting."""
        return next((sensor.waiting_for for sensor in self._sensors if sensor.pending), "")

    def on_odometry(self, motion: Motion, publishers: int = 1) -> None:
        newest = self._odometer.newest
        if newest is not None and motion.stamp < newest:
            # Whether time has gone back, or only this message is out of line, shows with the next detections.
            self._odom_went_back = True
            for sensor in self._sensors:
                sensor.pending.clear()
        self._odometer.add(self._odometry_checks.checked(motion, publishers))
        for sensor in self._sensors:
            self._use_pending(sensor)

    def on_new_fixed_frame(self) -> None:
        self._odometer.clear()
        self._forget_tracks()

    def on_detections(self, source: Source, detections: Detections, now: int, sender: Sender) -> None:
        sensor = self._sensor_of(source, detections.frame)
        if sensor is None:
            self._recipient.on_fault(f"people come from more than {MAX_SENSORS} topics and frames")
            return
        if detections.stamp is not None:
            sensor.lateness = now - detections.stamp
        # A message with no stamp is taken to be as late as the last that had one.
        stamp = detections.stamp or now - max(0, min(sensor.lateness, SECOND))
        self._note_turn(sensor, stamp)
        try:
            if len(detections.points) > MAX_DETECTIONS:
                raise InputError(f"{len(detections.points):,} detections at once, past the limit of {MAX_DETECTIONS:,}")
            self._check_publishers(sensor, now, sender)
        except InputError as error:
            self._fail(sensor, str(error))
            return
        self._drop_if_ahead(sensor, now)
        sensor.pending.append((stamp, detections))
        self._use_pending(sensor)

    def on_unreadable(self, source: Source, cause: str) -> None:
        """A message that names no sensor is a fault of all on its topic."""
        for sensor in self._sensors:
            if sensor.source is source:
                sensor.fault = cause
        self._recipient.on_fault(cause)

    def _sensor_of(self, source: Source, frame: str) -> _Sensor | None:
        """A message with nobody in it may name no frame. It is then from whichever sensor its topic has."""
        on_topic = [sensor for sensor in self._sensors if sensor.source is source]
        for sensor in on_topic:
            if frame in (sensor.frame, ""):
                return sensor
            if not sensor.frame:
                self._recipient.forget(sensor.name)
                sensor.frame = frame
                return sensor
        if len(self._sensors) == MAX_SENSORS:
            stray = next((sensor for sensor in self._sensors[1:] if sensor.turns < _TURNS), None)
            if stray is None:
                return None
            self._drop(stray)
        self._sensors.append(_Sensor(source, frame, self._world))
        return self._sensors[-1]

    def _note_turn(self, sensor: _Sensor, stamp: int) -> None:
        """Others' silence is timed by this sensor's frames, so that a pause or a jump in time silences nobody."""
        period = self._world.frame_seconds
        passed = period if sensor.heard is None else min(max((stamp - sensor.heard) / SECOND, 0), 2 * period)
        sensor.turns += sensor.heard is not None and self._last is not sensor
        sensor.heard, sensor.silence, self._last = stamp, 0.0, sensor
        for other in [one for one in self._sensors if one is not sensor]:
            other.silence += passed / (len(self._sensors) - 1)
            is_silent = other.silence > max(_SILENT_SECONDS, 3.5 * period)
            if other.turns < _TURNS and (is_silent or stamp - (other.heard or stamp) > _HANDED_OVER_SECONDS * SECOND):
                self._drop(other)
            elif is_silent:
                other.fault = f"{other.name} has fallen silent; to go on without it, deactivate and activate"

    def _drop(self, sensor: _Sensor) -> None:
        self._sensors.remove(sensor)
        self._recipient.forget(sensor.name)
        if len(self._sensors) == 1:
            self._sensors[0].turns = 0

    def _check_publishers(self, sensor: _Sensor, now: int, sender: Sender) -> None:
        """Two publishers under one topic and frame cannot be told apart, and a blind one would hide the other.

        Where messages are numbered, both must really send: a detector that crashed stays listed for a while.
        """
        last_number, sensor.number = sensor.number, sender.number
        sensors = sum(one.source is sensor.source for one in self._sensors)
        if sender.publishers <= 1:
            sensor.duplicated_at = None
        elif sender.number is None:
            sensor.duplicated_at = now if sender.publishers > sensors else None
        elif last_number is not None and sender.number <= last_number:
            sensor.duplicated_at = now
        if sensor.duplicated_at is not None and abs(now - sensor.duplicated_at) <= _DUPLICATE_SECONDS * SECOND:
            raise InputError(
                f"{sender.publishers} publishers send on {sensor.name}; stop one, or give each a frame_id of its own"
            )

    def _drop_if_ahead(self, sensor: _Sensor, now: int) -> None:
        """A frame from the future would wait for its odometry, and then pass for new when it is old.

        It is judged when the next one comes, since after a jump in time a frame may be here before the clock is.
        """
        if sensor.pending and self._odometer.newest is not None:
            ahead = (sensor.pending[-1][0] - max(now, self._odometer.newest)) / SECOND
            if ahead > _AHEAD_SECONDS:
                sensor.pending.clear()
                self._fail(sensor, f"the stamps of {sensor.name} are {ahead:.2g} s or more ahead of the clock")

    def _use_pending(self, sensor: _Sensor) -> None:
        """In order of arrival. A frame that is still waiting when a later one is used is given up."""
        waiting: list[tuple[int, Detections]] = []
        while sensor.pending:
            entry = sensor.pending.popleft()
            try:
                sensor.waiting_for = self._use(sensor, *entry)
            except InputError as error:
                sensor.waiting_for = ""
                self._fail(sensor, str(error))
            waiting = [*waiting, entry] if sensor.waiting_for else []
        sensor.pending.extend(waiting)

    def _use(self, sensor: _Sensor, stamp: int, detections: Detections) -> str:
        """Returns what the frame has to wait for, if anything."""
        if fault := self._odometry_checks.fault:
            raise InputError(fault)
        robot, newest = self._odometer.at(stamp), self._odometer.newest
        if newest is None:
            return "there are detections, but no odom"
        if robot is None:
            return f"the detections' stamps are {(stamp - newest) / SECOND:.3g} s ahead of the newest odom"
        self._follow_time_back(sensor, stamp)
        if not detections.frame and len(detections.points):
            raise InputError("the detections have no frame_id")
        try:
            pose = self._locate(detections.frame, robot)
        except TransformPendingError as error:
            return str(error)
        points = pose.apply(detections.points)
        positions = points[:, 0] + 1j * points[:, 1]
        self._check_plausible(sensor, robot, detections, positions, points[:, 2])

        sensor.fault, sensor.used = "", max(stamp, sensor.used or stamp)
        # The robot must not drive on one sensor's word while another is at fault.
        if fault := next(filter(None, (_failing(other, sensor) for other in self._sensors)), ""):
            self._recipient.on_fault(fault)
        else:
            is_lead = sensor is self._sensors[0]
            lateness = sensor.lateness / SECOND
            placed = Placed(sensor.name, sensor.source, is_lead, robot, detections, pose, positions, lateness)
            self._recipient.on_frame(placed)
        return ""

    def _check_plausible(
        self, sensor: _Sensor, robot: Motion, detections: Detections, positions: Array, heights: Array
    ) -> None:
        if sensor.frozen.is_frozen(robot, detections.points, positions):
            raise InputError(f"{sensor.name} is frozen: it repeats one frame while the robot moves")
        if len(positions) and not sensor.source.FAR_MEANS_NOBODY:
            nearest = np.hypot(np.abs(positions - robot.position), heights).min()
            if nearest > max(_ABSURD_METRES, 2 * self._world.sensor.range):
                raise InputError(
                    f"everyone on {sensor.name} is {nearest:,.0f} m away or more; is that in pixels or millimetres?"
                )

    def _follow_time_back(self, sensor: _Sensor, stamp: int) -> None:
        """Start afresh if both odometry and the detections have gone back. Tracks are too precious to drop for less."""
        if self._odom_went_back and (sensor.used is None or stamp <= sensor.used):
            self._forget_tracks()
            self._recipient.on_time_back()
        self._odom_went_back = False

    def _forget_tracks(self) -> None:
        for sensor in self._sensors:
            sensor.used = None
            self._recipient.forget(sensor.name)

    def _fail(self, sensor: _Sensor, cause: str) -> None:
        sensor.fault = cause
        self._recipient.on_fault(cause)
