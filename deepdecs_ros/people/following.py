"""Following people from frame to frame, for a robot that cannot see everyone. The study and the nodes both use this."""

import math
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.people.filters import QUICK, SETTLED, STEADY, FilterBank, Filters
from deepdecs_ros.robot.scenes import Points, Stances, Ways
from deepdecs_ros.robot.world import World

#: Someone who should be in view is given up sooner than someone whom the sensor no longer faces.
_COAST_SECONDS, _OUT_OF_VIEW_SECONDS = 1.05, 3.05


class Followed(NamedTuple):
    """Everyone whom the robots must reckon with, in no order. Each field is (people,)."""

    scenes: Array
    ids: Array
    positions: Array  # by the steady filter
    velocities: Array
    recent_positions: Array  # by the quick one
    recent_velocities: Array
    settled_positions: Array
    settled_velocities: Array
    watched: Array  # seconds since they were first seen
    missed: Array  # seconds since they were last seen

    @classmethod
    def of(cls, tracks: Filters) -> "Followed":
        motions = [
            values[:, one] for one in (STEADY, QUICK, SETTLED) for values in (tracks.positions, tracks.velocities)
        ]
        fields = (tracks.scenes, tracks.ids, *motions)
        return cls(*(field.copy() for field in (*fields, tracks.watched, tracks.missed)))

    def only(self, kept: Array) -> "Followed":
        return Followed(*(field[kept] for field in self))


class Follower:
    """Turns one kind of sensor's readings into people."""

    def update(self, seconds: float, robots: Stances, readings: Any) -> None:
        """Take a frame of every scene, which comes `seconds` after the last."""
        raise NotImplementedError

    def followed(self, ways: Ways) -> Followed:
        """As of the last frame. The ways matter to a sensor that cannot tell a table from someone who stands."""
        raise NotImplementedError

    def keep(self, scenes: Array) -> None:
        """Go on with only the scenes for which `scenes` is true, numbered anew."""
        raise NotImplementedError

    def furniture(self) -> Array:
        """The points of the last frame that were taken for no person, to be shown."""
        return np.zeros(0, dtype=complex)


class DetectionFollower(Follower):
    """For a people detector, whose readings are `Points`. It works out who is who by itself."""

    def __init__(self, world: World) -> None:
        self._world, self._bank = world, FilterBank(world.sensor.noise)

    def update(self, seconds: float, robots: Stances, readings: Points) -> None:
        in_range = np.abs(readings.positions - robots.positions[readings.scenes]) <= self._world.sensor.range
        self._bank.update(seconds, Points(readings.scenes[in_range], readings.positions[in_range]))
        self._bank.keep_tracks(worth_carrying(self._world, self._bank.tracks, robots))

    def followed(self, ways: Ways) -> Followed:
        return Followed.of(self._bank.tracks)

    def keep(self, scenes: Array) -> None:
        self._bank.keep_scenes(scenes)


def worth_carrying(world: World, tracks: Filters, robots: Stances) -> Array:
    """(tracks,): whether each is still carried on through a miss, or out of view."""
    carried = tracks.missed <= _COAST_SECONDS
    lost = np.flatnonzero(~carried & (tracks.missed <= _OUT_OF_VIEW_SECONDS))
    scenes = tracks.scenes[lost]
    bearings = np.angle((tracks.positions[lost, STEADY] - robots.positions[scenes]) / robots.headings[scenes])
    carried[lost] = np.abs(bearings) > math.radians(world.sensor.field_of_view / 2)
    return np.asarray(carried)
