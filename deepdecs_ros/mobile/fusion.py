"""One list of people from several sensors. Each is tracked apart, since each has its own timing and bias."""

import cmath
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.free_space import Hazard, Obstacles, Survey, View, detector_survey
from deepdecs_ros.mobile.input_checks.mounting import LidarMountingCheck
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.lidar.survey import Surveyor
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.tracker import SENSOR_SHIFT, Tracked, Tracker
from deepdecs_ros.mobile.world import World

_People = TypeVar("_People", bound=Any)  # Tracked, or a format 2 tracker's people

#: Two sensors' people who are nearer than this are one. A lidar sees shins and a camera a chest.
_SAME_METRES = 0.4
_STALE_SECONDS = 1.0
#: A lidar counts as live while its last scan is at most this many frames older than the lead's.
_LIVE_FRAMES = 2.5
#: A detector that is up to a tenth faster than the world's loses no frame.
_SHORTEST_MEAN_PERIOD = 0.9
_MICROSECOND = 1000


def merged(lead: _People, others: Iterable[tuple[float, _People]]) -> _People:
    """Everyone, as of the lead's frame. Each of `others` is a sensor's people, after their age in seconds.

    Of someone whom two sensors know, the one that saw them last is heard.
    """
    everyone = lead
    for number, (age, people) in enumerate(others, start=1):
        if abs(age) <= _STALE_SECONDS and len(people.ids):
            everyone = _joined(everyone, _extrapolated(people, age, number), slack=max(age, 0))
    return everyone


def _extrapolated(people: _People, seconds: float, number: int) -> _People:
    moved = {"ids": people.ids ^ (number << SENSOR_SHIFT), "positions": people.positions + people.velocities * seconds}
    if isinstance(people, Tracked):
        moved["recent_positions"] = people.recent_positions + people.recent_velocities * seconds
    return people._replace(**moved)


def _joined(first: _People, second: _People, slack: float) -> _People:
    """Each person is paired at most once, so two who are close together stay two if either sensor tells them apart."""
    distances = np.abs(first.positions[:, None] - second.positions)
    keeps_first, keeps_second = np.ones(len(first.ids), dtype=bool), np.ones(len(second.ids), dtype=bool)
    rows, columns = np.nonzero(distances <= _SAME_METRES)
    paired_rows, paired_columns = set(), set()
    for _, row, column in sorted(zip(distances[rows, columns].tolist(), rows.tolist(), columns.tolist(), strict=True)):
        if row not in paired_rows and column not in paired_columns:
            paired_rows.add(row)
            paired_columns.add(column)
            keeps_first[row] = first.missed[row] <= second.missed[column] + slack
            keeps_second[column] = not keeps_first[row]
    pairs = zip(first.only(keeps_first), second.only(keeps_second), strict=True)
    return type(first)(*(np.concatenate(pair) for pair in pairs))


#: After a longer gap in a sensor's frames, its tracker starts again.
_GAP_NANOSECONDS = 1_000_000_000


class Cadence:
    """Thins one sensor's frames to the world's rate."""

    def __init__(self, world: World) -> None:
        self._period = round(world.frame_seconds * 1e9)
        self._due, self._was_empty = 0, False
        #: The stamp of the last frame that was taken.
        self.newest: int | None = None

    def take(self, stamp: int, *, is_empty: bool) -> int | None:
        """The stamp under which a frame is to be used, or None if it is left out."""
        if self.newest is None:
            self._due = stamp
        if self.newest is None or stamp >= self._due:
            self._due = max(self._due + round(_SHORTEST_MEAN_PERIOD * self._period), stamp + self._period // 2)
        elif self._was_empty and not is_empty and stamp > self.newest - self._period // 2:
            # Some detectors wipe their markers in a message of its own, just before each frame. That reads as an empty
            # frame, and must not take the real one's place.
            stamp = max(stamp, self.newest + _MICROSECOND)
            self._due = max(self._due, stamp + 1)
        else:
            return None
        self.newest, self._was_empty = stamp, is_empty
        return stamp


@dataclass
class _SensorTrack:
    """Of one sensor."""

    tracker: Tracker
    cadence: Cadence


@dataclass
class Due:
    """A frame of the lead sensor that is to be looked at, as the arguments of `FusedTracker.update`."""

    stamp: int
    seconds: float
    robot: Poses
    readings: Any
    is_first: bool  # since the start, or since a gap


class FusedTracker(Tracker):
    """Each sensor has the tracker that its source names. `update` is for the lead's frames, which `take` returns."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._sensors: dict[str, _SensorTrack] = {}
        self._lead = ""
        # These outlast a gap, since a lidar that went blind may still be so afterwards.
        self._lidars: dict[str, tuple[Surveyor, int, Survey]] = {}
        self._mountings: dict[str, LidarMountingCheck] = defaultdict(LidarMountingCheck)

    def take(self, placed: Placed) -> Due | None:
        """Another sensor's frame is tracked at once, and one that comes too soon is left out."""
        own, stamp = self._sensors.get(placed.sensor), placed.robot.stamp
        if own is None or stamp - (own.cadence.newest or 0) > _GAP_NANOSECONDS:
            earlier, own = own, _SensorTrack(placed.source.tracker(self._world), Cadence(self._world))
            if earlier:
                own.tracker.inherit(earlier.tracker)
        readings, last = placed.source.readings(placed.detections, placed.pose, placed.robot), own.cadence.newest
        taken = own.cadence.take(stamp, is_empty=placed.source.is_empty(placed.detections))
        self._sensors[placed.sensor] = own
        if taken is None:
            return None
        seconds = self._world.frame_seconds if last is None else (taken - last) / 1e9
        if isinstance(readings, Scans):
            if fault := self._mountings[placed.sensor].fault(readings):
                raise InputError(fault)
            self._survey_scans(placed, readings)
        if not placed.is_lead:
            own.tracker.update(seconds, _pose_of(placed.robot), readings)
            return None
        self._lead = placed.sensor
        return Due(taken, seconds, _pose_of(placed.robot), readings, last is None)

    def forget(self, sensor: str) -> None:
        self._sensors.pop(sensor, None)

    def of(self, sensor: str) -> Tracker:
        return self._sensors[sensor].tracker

    def update(self, seconds: float, robots: Poses, readings: Any) -> None:
        self.of(self._lead).update(seconds, robots, readings)

    def tracked(self) -> Tracked:
        lead = self._sensors[self._lead]
        others = (
            (((lead.cadence.newest or 0) - (own.cadence.newest or 0)) / 1e9, own.tracker.tracked())
            for own in self._sensors.values()
            if own is not lead
        )
        return merged(lead.tracker.tracked(), others)

    def survey(self, due: Due, people: Tracked) -> Survey:
        """What the live sensors together show of free space. Obstacles at a track are named after it."""
        if not self._world.sensor.scan:
            return detector_survey(self._world, due.robot, people.lingering)
        obstacles = Obstacles.joined([survey.obstacles for survey in self._live_surveys(due)])
        if len(people.ids) and len(obstacles.scenes):
            points, tracks = (np.abs(obstacles.positions[:, None] - people.positions) < _SAME_METRES).nonzero()
            obstacles.hazards[points] = Hazard.MOVING_OBJECT
            obstacles.hazards[points[~people.is_object[tracks]]] = Hazard.PERSON
        return Survey(self.views(due), obstacles)

    def views(self, due: Due) -> list[View]:
        """Of the live lidars."""
        return [view for survey in self._live_surveys(due) for view in survey.views]

    def _live_surveys(self, due: Due) -> list[Survey]:
        lag = _LIVE_FRAMES * self._world.frame_seconds * 1e9
        return [survey for _, stamp, survey in self._lidars.values() if abs(due.stamp - stamp) <= lag]

    def _survey_scans(self, placed: Placed, scans: Scans) -> None:
        surveyor, last = self._lidars.get(placed.sensor, (None, 0))[:2]
        surveyor, stamp = surveyor or Surveyor(self._world), placed.robot.stamp
        survey = surveyor.survey(abs(stamp - last) / 1e9, _pose_of(placed.robot), scans)
        self._lidars[placed.sensor] = surveyor, stamp, survey


def _pose_of(robot: Motion) -> Poses:
    return Poses(np.array([robot.position]), np.array([cmath.rect(1.0, robot.heading)]))
