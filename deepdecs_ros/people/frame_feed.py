"""Feeding a live detector's frames to the tracker as the study's were: in order, once each, and at the world's rate."""

from typing import NamedTuple

from deepdecs_ros.arrays import Array
from deepdecs_ros.people.tracking import Frame, People, Tracker
from deepdecs_ros.robot.odometry import Motion
from deepdecs_ros.robot.world import World

#: A detector that is up to a tenth faster than the world's loses no frame.
_SHORTEST_MEAN_PERIOD = 0.9
#: Added to a detector's ids, which keeps them apart from those that the tracker gives out.
_GIVEN_IDS = 1 << 62
_MICROSECOND = 1000


class Sight(NamedTuple):
    """What is known after one frame. `robot.stamp` is the frame's."""

    robot: Motion
    people: People
    frame: Frame


class Lookout:
    def __init__(self, world: World) -> None:
        self._tracker, self._trusts_ids = Tracker(world), world.sensor.ids
        self._period = round(world.frame_seconds * 1e9)
        self._first = self._due = 0
        self._was_empty = False
        self.newest: Sight | None = None

    def see(self, robot: Motion, positions: Array, ids: Array | None) -> Sight | None:
        """None if the frame is left out, and `newest` again if it is that one's frame again.

        `robot` is at the frame's stamp, and `positions` (n,) are in the fixed frame.
        """
        newest, stamp = self.newest, robot.stamp
        if newest is None:
            self._first = self._due = stamp
        elif stamp < self._due:
            return self._see_early(newest, robot, positions, ids)
        self._due = max(self._due + round(_SHORTEST_MEAN_PERIOD * self._period), stamp + self._period // 2)
        return self._track(robot, positions, ids)

    def _see_early(self, newest: Sight, robot: Motion, positions: Array, ids: Array | None) -> Sight | None:
        # Some detectors wipe their markers in a message of its own, just before each frame. That reads as an empty
        # frame, and must not take the real one's place.
        if self._was_empty and len(positions) and robot.stamp > newest.robot.stamp - self._period // 2:
            stamp = max(robot.stamp, newest.robot.stamp + _MICROSECOND)
            self._due = max(self._due, stamp + 1)
            return self._track(robot._replace(stamp=stamp), positions, ids)
        return newest if robot.stamp == newest.robot.stamp else None

    def _track(self, robot: Motion, positions: Array, ids: Array | None) -> Sight:
        # Seconds since 1970 would be too coarse as a float.
        seconds = (robot.stamp - self._first) / 1e9
        given = ids + _GIVEN_IDS if self._trusts_ids and ids is not None else None
        people = self._tracker.update(seconds, robot.position, positions, given)
        self.newest, self._was_empty = Sight(robot, people, self._tracker.newest_frame), not len(positions)
        return self.newest
