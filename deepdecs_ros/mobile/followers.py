"""One robot's sensors, followed as one."""

import cmath
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.following import Followed, Follower
from deepdecs_ros.mobile.frame_feed import Cadence
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.merging import merged
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import Stances, Ways
from deepdecs_ros.mobile.world import World

#: After a longer gap in a sensor's frames, what it showed before is forgotten.
_GAP_NANOSECONDS = 1_000_000_000


@dataclass
class _Own:
    """Of one sensor."""

    follower: Follower
    cadence: Cadence


@dataclass
class Due:
    """A frame of the lead sensor that is to be looked at, as the arguments of `Followers.update`."""

    stamp: int
    seconds: float
    robot: Stances
    readings: Any
    is_first: bool  # since the start, or since a gap


class Followers(Follower):
    """Each sensor has the follower that its source names. `update` is for the lead's frames, which `take` returns."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._sensors: dict[str, _Own] = {}
        self._lead = ""

    def take(self, placed: Placed) -> Due | None:
        """Another sensor's frame is followed at once, and one that comes too soon is left out."""
        own, stamp = self._sensors.get(placed.sensor), placed.robot.stamp
        if own is None or stamp - (own.cadence.newest or 0) > _GAP_NANOSECONDS:
            own = _Own(placed.source.follower(self._world), Cadence(self._world))
        readings, last = placed.source.readings(placed.detections, placed.pose, placed.robot), own.cadence.newest
        taken = own.cadence.take(stamp, is_empty=placed.source.is_empty(placed.detections))
        self._sensors[placed.sensor] = own
        if taken is None:
            return None
        seconds = self._world.frame_seconds if last is None else (taken - last) / 1e9
        if not placed.is_lead:
            own.follower.update(seconds, _stance(placed.robot), readings)
            return None
        self._lead = placed.sensor
        return Due(taken, seconds, _stance(placed.robot), readings, last is None)

    def forget(self, sensor: str) -> None:
        self._sensors.pop(sensor, None)

    def of(self, sensor: str) -> Follower:
        return self._sensors[sensor].follower

    def update(self, seconds: float, robots: Stances, readings: Any) -> None:
        self.of(self._lead).update(seconds, robots, readings)

    def followed(self, ways: Ways) -> Followed:
        lead = self._sensors[self._lead]
        others = (
            (((lead.cadence.newest or 0) - (own.cadence.newest or 0)) / 1e9, own.follower.followed(ways))
            for own in self._sensors.values()
            if own is not lead
        )
        return merged(lead.follower.followed(ways), others)

    def furniture(self) -> Array:
        return np.concatenate([own.follower.furniture() for own in self._sensors.values()])


def _stance(robot: Motion) -> Stances:
    return Stances(np.array([robot.position]), np.array([cmath.rect(1.0, robot.heading)]))
